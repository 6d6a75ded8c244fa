"""Each asset's mean and variance, from a GARCH(1,1) or GJR model that `arch` fits.

    variance[t + 1] = omega + (alpha + gamma 1(e[t] < 0)) e[t]^2 + beta variance[t]

for e = return - mean. A day without a return leaves the variance as it is.
"""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.signal import lfilter

from invgft._core.arrays import Floats
from invgft._models.density import log_density
from invgft._models.options import FitOptions

# In log-likelihood. The first makes the result the same in any unit, but rounding can keep it out
# of reach where alpha + beta = 1. The last is the default of arch.
TOLERANCES = 1e-9, 1e-6
STEP = 1e-4  # of central differences, relative to a parameter or to SMALL
SMALL = 0.01
AT_ZERO = 1e-6  # a smaller omega, alpha or beta lies on its bound, for returns of variance 1
NEARLY_NORMAL = 100  # a larger df hardly moves the likelihood


class Margins(NamedTuple):
    """The parameters of one asset, or vectors of them for all assets."""

    mean: Any
    omega: Any
    alpha: Any
    gamma: Any
    beta: Any
    df: Any  # of the asset's own t, which only serves to estimate the others
    backcast: Any  # the variance before the first day

    def of(self, asset: int) -> "Margins":
        return Margins._make(each[asset] for each in self)

    def times(self, unit: float) -> "Margins":
        """The parameters for returns that are `unit` times as large."""
        return self._replace(
            mean=self.mean * unit, omega=self.omega * unit**2, backcast=self.backcast * unit**2
        )

    def news(self, e: Floats) -> Floats:
        """What the next variance has besides beta times this one."""
        return np.asarray(self.omega + (self.alpha + self.gamma * (e < 0)) * e**2)

    def expected(self, variance: Any) -> Any:
        """The mean of the next variance."""
        return self.omega + (self.alpha + self.gamma / 2 + self.beta) * variance


STANDARDIZED = Margins(mean=0.0, omega=1.0, alpha=0.0, gamma=0.0, beta=0.0, df=np.inf, backcast=1.0)


def fit_asset(returns: Floats, options: FitOptions) -> tuple[Margins, bool]:
    """The parameters of one asset, and whether the search for them converged."""
    if options.volatility == "none":
        return STANDARDIZED, True
    returns = returns[~np.isnan(returns)]
    unit = returns.std()  # the search is reliable only for a variance near 1
    with warnings.catch_warnings():  # arch changes the filters
        from arch import arch_model

        asymmetry = int(options.volatility == "gjr")
        model = arch_model(returns / unit, o=asymmetry, dist=options.dist, rescale=False)
        for tol in TOLERANCES:
            found = model.fit(disp="off", show_warning=False, backcast=1.0, tol=tol)
            if found.convergence_flag == 0:
                break
    p = found.params
    weights = p["alpha[1]"], p.get("gamma[1]", 0.0), p["beta[1]"]
    margins = Margins(p["mu"], p["omega"], *weights, df=p.get("nu", np.inf), backcast=1.0)
    return margins.times(unit), found.convergence_flag == 0


def variances(margins: Margins, returns: Floats) -> Floats:
    """Of each asset on each day and on the day after the last, from earlier returns alone."""
    found = np.empty((len(returns) + 1, returns.shape[1]))
    for asset, column in enumerate(returns.T):
        seen = ~np.isnan(column)
        found[:, asset] = _variances(margins.of(asset), column[seen])[np.r_[0, seen.cumsum()]]
    return found


def standardize(margins: Margins, returns: Floats) -> tuple[Floats, Floats]:
    """y, and the volatilities, which have one more row."""
    sigma = np.sqrt(variances(margins, returns))
    return (returns - margins.mean) / sigma[:-1], sigma


def _variances(own: Margins, returns: Floats) -> Floats:
    news = np.r_[own.expected(own.backcast), own.news(returns - own.mean)]
    return np.asarray(lfilter([1], [1, -own.beta], news))


def volatility_influence(own: Margins, returns: Floats, slopes: Floats) -> Floats:
    """How much each day moves k statistics, through the estimates of one asset's parameters.

    `slopes` has the gradient of each statistic in that asset's y. It and the result are (k, days).
    """
    seen, found = ~np.isnan(returns), np.zeros_like(slopes)
    unit = np.sqrt(own.backcast)
    returns, own = returns[seen] / unit, own.times(1 / unit)
    names = ["mean", *(name for name in own._fields[1:5] if abs(getattr(own, name)) > AT_ZERO)]
    names += ["df"] * bool(own.df < NEARLY_NORMAL)

    def y_and_values(point: Floats) -> Floats:
        moved = own._replace(**dict(zip(names, point, strict=True)))
        variance = _variances(moved, returns)[:-1]
        y = (returns - moved.mean) / np.sqrt(variance)
        return np.array([y, log_density(y**2, np.log(variance), 1, moved.df)])

    point = np.array([getattr(own, name) for name in names])
    steps = STEP * np.maximum(abs(point), SMALL)
    dy, scores = _slopes(y_and_values, point, steps).swapaxes(0, 1)
    hessian = _slopes(lambda p: _slopes(y_and_values, p, steps)[:, 1].sum(axis=1), point, steps)
    found[:, seen] = slopes[:, seen] @ dy.T @ np.linalg.pinv(-hessian) @ scores
    return found


def _slopes(function: Callable[[Floats], Floats], point: Floats, steps: Floats) -> Floats:
    """Central differences, with a first axis for the elements of `point`."""
    moves = zip(np.diag(steps), steps, strict=True)
    return np.array([(function(point + e) - function(point - e)) / (2 * h) for e, h in moves])
