"""Fit a dynamic correlation model to daily stock returns, by maximum likelihood.

    pip install ".[plot]" skfolio
    python examples/dynamic_correlation.py [OUT.png]

The standardized returns y_t are Student t with correlation matrix C(z_t), where

    z_t = mu + own * s_t + market * mean(s_t),      s_t = memory * s_{t-1} + (1 - memory) * u_{t-1}

and u_t says, for each pair of stocks, how much more than usual they moved together on day t.
Every z_t gives a valid correlation matrix, so mu, own and market need no constraint.

The prices are the sample of S&P 500 stocks that comes with skfolio.
"""

import sys
import time

import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import minimize
from scipy.signal import lfilter
from scipy.special import expit
from skfolio.datasets import load_sp500_dataset

import invgft

STOCKS = ["XOM", "CVX", "JPM", "BAC", "MSFT", "AAPL", "KO", "PEP"]
SHOWN = [("XOM", "CVX"), ("JPM", "BAC"), ("XOM", "MSFT")]
DF = 5
VOLATILITY_MEMORY = 0.96
BURN_IN = 100  # days before the volatility estimate is trusted


def standardized_returns():
    """Log returns over the volatility that was known the day before."""
    returns = np.log(load_sp500_dataset()[STOCKS]).diff()
    variance = returns.pow(2).ewm(alpha=1 - VOLATILITY_MEMORY).mean().shift()
    y = (returns / np.sqrt(variance)).iloc[BURN_IN:]
    return (y - y.mean()) / y.std()


def discounted_past(u, memory):
    """The sum over k >= 0 of memory**k * u[t - 1 - k]."""
    return lfilter([0, 1], [1, -memory], u, axis=0)


def path(parameters, u):
    """z_t, and its derivatives in the three parameters that come before mu."""
    own, market, memory, mu = *parameters[:2], expit(parameters[2]), parameters[3:]
    past = discounted_past(u, memory)
    s = (1 - memory) * past
    ds = memory * (1 - memory) * (discounted_past(s, memory) - past)
    mean_s, mean_ds = s.mean(axis=1, keepdims=True), ds.mean(axis=1, keepdims=True)
    return mu + own * s + market * mean_s, (s, mean_s, own * ds + market * mean_ds)


def objective(parameters, u, y):
    """Minus the mean log-likelihood, and its exact gradient."""
    z, slopes = path(parameters, u)
    days = invgft.loglik(z, y, df=DF)
    gradient = np.r_[[np.sum(days.grad * slope) for slope in slopes], days.grad.sum(axis=0)]
    return -days.value.mean(), -gradient / len(y)


def plot(dates, C, out):
    figure, axes = plt.subplots(figsize=(10, 4), layout="constrained")
    for first, second in SHOWN:
        series = C[:, STOCKS.index(first), STOCKS.index(second)]
        axes.plot(dates, series, linewidth=0.9, label=f"{first} and {second}")
    axes.set(title="Fitted correlations of daily returns", ylabel="correlation", xmargin=0)
    axes.grid(alpha=0.3)
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside lower center", ncols=len(SHOWN), frameon=False)
    figure.savefig(out, dpi=130)


def main(out="dynamic_correlation.png"):
    returns = standardized_returns()
    y = returns.to_numpy()
    bounded = np.tanh(y)  # so that no single day dominates
    u = invgft.vecl(bounded[:, :, None] * bounded[:, None, :])
    u -= u.mean(axis=0)

    start = np.r_[0, 0, 4, invgft.forward(np.corrcoef(y.T))]
    constant, _ = objective(start, u, y)
    began = time.perf_counter()
    fit = minimize(objective, start, args=(u, y), jac=True, method="BFGS")
    seconds = time.perf_counter() - began
    if not fit.success:
        sys.exit(f"The fit failed: {fit.message}")

    print(f"{len(y):,} days of {len(STOCKS)} stocks, {len(start)} parameters")
    print(f"{fit.nfev} likelihoods with gradients in {seconds:.1f} s")
    print(f"own {fit.x[0]:.3f}, market {fit.x[1]:.3f}, memory {expit(fit.x[2]):.4f}")
    print(f"log-likelihood {-fit.fun * len(y):,.1f}")
    print(f"with the sample correlation matrix on every day {-constant * len(y):,.1f}")
    plot(returns.index, invgft.inverse(path(fit.x, u)[0]).C, out)
    print(f"wrote {out}")


if __name__ == "__main__":
    main(*sys.argv[1:])
