"""Fit a score-driven correlation model to daily stock returns, and test it on later days.

    pip install ".[plot]" skfolio
    python examples/dynamic_correlation.py [OUT.png] [--stocks 20] [--days 4000]

The standardized returns y[t] are Student t with the correlation matrix C(z[t]), where

    z[t + 1] = mu + b (z[t] - mu) + a s[t]

and s[t] is the gradient of day t's log-density in z. Every z gives a valid correlation matrix, so
mu needs no constraint. The rivals are a constant matrix and Engle's DCC, each with a t of its own.

The prices are the sample of S&P 500 stocks that comes with skfolio.
"""

import argparse
import time
import warnings

import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import minimize
from scipy.signal import lfilter
from skfolio.datasets import load_sp500_dataset

import invgft

SHOWN = [("XOM", "CVX"), ("JPM", "BAC"), ("XOM", "MSFT")]
HELD_OUT = 1000  # the last days, which no fit sees
VOLATILITY_MEMORY = 0.96
STEP = 1e-6  # of the differences for the standard errors


def standardized_returns(stocks, days):
    """Log returns over the volatility that was known the day before."""
    prices = load_sp500_dataset()
    names = list(dict.fromkeys([*(name for pair in SHOWN for name in pair), *prices]))
    returns = np.log(prices[names[:stocks]]).diff()
    variance = returns.pow(2).ewm(alpha=1 - VOLATILITY_MEMORY).mean().shift()
    y = (returns / np.sqrt(variance)).iloc[-days - HELD_OUT :]
    return (y - y.iloc[:days].mean()) / y.iloc[:days].std()


def maximize(function, start, scales, bounds, exact=True):
    """The maximum of `function`, which gives a value and, if `exact`, its gradient too.

    The search moves in units of `scales`, which are rough standard errors. The first parameters
    stay within `bounds`.
    """

    def objective(steps):
        with warnings.catch_warnings(action="ignore", category=invgft.ConvergenceWarning):
            found = function(start + scales * steps)
        if not exact:
            return -found
        return (-found[0], -found[1] * scales) if np.isfinite(found[1]).all() else (1e12, 0 * steps)

    limits = np.tile([-np.inf, np.inf], (len(start), 1))
    limits[: len(bounds)] = bounds
    limits = (limits - start[:, None]) / scales[:, None]
    settings = {"ftol": 0, "gtol": 1e-2, "maxcor": 50} | ({} if exact else {"eps": 1e-5})
    fit = minimize(objective, 0 * start, jac=exact, bounds=limits, options=settings)
    if not fit.success:
        raise SystemExit(f"The fit failed: {fit.message}")
    return start + scales * fit.x, fit.nfev


def errors_of_z(z, df, days):
    return (days * invgft.information(z, df=df, diagonal=True)) ** -0.5


def fit_constant(y):
    """df and z."""

    def likelihood(p):
        found = invgft.loglik(p[1:], y, df=p[0], grad="all", reduce="sum")
        return found.value, np.r_[found.grad_df, found.grad]

    z = invgft.forward(np.corrcoef(y.T))
    return maximize(likelihood, np.r_[7, z], np.r_[0.2, errors_of_z(z, 7, len(y))], [(2.1, 100)])[0]


def run_filter(p, y, **options):
    """For the parameters df, a, b and mu, along the last axis of `p`."""
    return invgft.score_filter(y, p[..., 3:], p[..., 1:2], p[..., 2:3], df=p[..., 0], **options)


def fit_filter(y, constant):
    def likelihood(p):
        found = run_filter(p, y)
        return found.value, np.r_[found.grad_df, found.grad_a, found.grad_b, found.grad_mu]

    df, mu = constant[0], constant[1:]
    scales = np.r_[0.2, 3e-4, 1e-3, 1.5 * errors_of_z(mu, df, len(y))]
    bounds = [(2.1, 100), (0, 0.2), (0, 0.9999)]
    return maximize(likelihood, np.r_[df, 0.005, 0.98, mu], scales, bounds)


def standard_errors(p, y):
    """From the outer product of each day's gradient in all parameters. A batch uses all cores."""
    here, moved = run_filter(p, y, grad=False).values, p + STEP * np.eye(len(p))
    batches = np.array_split(moved, 1 + len(p) // 16)
    scores = np.vstack([run_filter(batch, y, grad=False).values - here for batch in batches]) / STEP
    return np.sqrt(np.linalg.inv(scores @ scores.T).diagonal())


def dcc_values(p, y, target):
    """Each day's log-density under Q[t + 1] = S + alpha (y y' - S) + beta (Q[t] - S), rescaled."""
    df, alpha, beta = p[0], p[1], p[2] - p[1]
    Q = target + lfilter([0, alpha], [1, -beta], y[:, :, None] * y[:, None, :] - target, axis=0)
    return invgft.loglik(invgft.forward(Q, standardize=True), y, df=df, grad=False).value


def fit_dcc(y, target):
    """df, alpha and alpha + beta."""
    start, scales = np.array([7, 0.005, 0.98]), np.array([0.2, 3e-4, 1e-3])
    bounds = [(2.1, 100), (0, 0.2), (0.5, 0.9999)]
    return maximize(lambda p: dcc_values(p, y, target).sum(), start, scales, bounds, exact=False)[0]


def plot(returns, C, out):
    figure, axes = plt.subplots(figsize=(10, 4), layout="constrained")
    names, dates = list(returns), returns.index
    for first, second in SHOWN:
        series = C[:, names.index(first), names.index(second)]
        axes.plot(dates, series, linewidth=0.9, label=f"{first} and {second}")
    axes.axvspan(dates[-HELD_OUT], dates[-1], color="0.92", zorder=0, label="held out")
    axes.set(title="Filtered correlations of daily returns", ylabel="correlation", xmargin=0)
    axes.grid(alpha=0.3)
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside lower center", ncols=len(SHOWN) + 1, frameon=False)
    figure.savefig(out, dpi=130)


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("out", nargs="?", default="dynamic_correlation.png")
    parser.add_argument("--stocks", type=int, default=20, choices=range(5, 21), metavar="5..20")
    parser.add_argument("--days", type=int, default=4000, help="to fit on, up to 7000")
    arguments = parser.parse_args()
    returns = standardized_returns(arguments.stocks, min(arguments.days, 7000))
    y = returns.to_numpy()
    seen, target = y[:-HELD_OUT], np.corrcoef(y[:-HELD_OUT].T)

    constant = fit_constant(seen)
    run_filter(np.r_[constant[0], 0, 0, constant[1:]], seen[:1])  # loads the kernels
    began = time.process_time()
    p, passes = fit_filter(seen, constant)
    print(f"{len(seen):,} days of {y.shape[1]} stocks, {len(p)} parameters")
    print(f"{passes} likelihoods with gradients in {time.process_time() - began:.1f} s on one core")
    errors = standard_errors(p, seen)
    for name, estimate, error in zip(("df", "a", "b"), p, errors, strict=False):
        print(f"{name:>2} {estimate:.4f} ({error:.4f})")
    print(f"mu has standard errors from {errors[3:].min():.3f} to {errors[3:].max():.3f}")

    path = run_filter(p, y, grad=False)
    print(f"{'log-likelihood':14}{'fitted days':>14}{'held out':>12}")
    for name, values in {
        "score-driven": path.values,
        "DCC": dcc_values(fit_dcc(seen, target), y, target),
        "constant": invgft.loglik(constant[1:], y, df=constant[0], grad=False).value,
    }.items():
        print(f"{name:14}{values[:-HELD_OUT].sum():14,.1f}{values[-HELD_OUT:].sum():12,.1f}")
    plot(returns, invgft.inverse(path.z[:-1]).C, arguments.out)
    print(f"wrote {arguments.out}")


if __name__ == "__main__":
    main()
