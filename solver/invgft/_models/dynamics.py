"""The model of z: its parameters, its path, and its log-likelihood with the exact gradient."""

from collections.abc import Callable
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from invgft._core.arrays import Floats
from invgft._kernels.recursion.days import Days, new_days
from invgft._kernels.recursion.steps import PARTS, Components
from invgft._models.passes import run_pass
from invgft._models.search import DEGREES_OF_FREEDOM, PERSISTENCE, WEIGHT, Found, maximize
from invgft._models.target import Target

# A vector of all parameters holds the three a, the three b and df. A part that the assets do not
# have keeps a = b = 0, and the Gaussian has an infinite df.
NAMES = (*(f"{letter}_{part}" for letter in "ab" for part in ("market", "groups", "rest")), "df")
A, B, DF = slice(PARTS), slice(PARTS, 2 * PARTS), 2 * PARTS
UNUSED = np.r_[np.zeros(2 * PARTS), np.inf]

# Where the search starts. In daily returns the market moves fastest, and forgets soonest.
FIRST_A, FIRST_B = (0.03, 0.005, 0.002), (0.95, 0.99, 0.99)
ROUGH_DAYS = 1000  # are enough to tell how closely each parameter is determined


def estimated(block: Any, heavy_tails: bool) -> Any:
    """Which of the parameters a model has."""
    blocks = block.max() + 1
    parts = [True, blocks > 1, len(block) > blocks]
    return np.array([*parts, *parts, heavy_tails])


def recursion_of(parameters: Floats, mu: Floats, fold: Any, block: Any) -> Components:
    """`mu` has a row for each fold."""
    sizes = np.bincount(block).astype(float)
    return Components(
        mu=np.ascontiguousarray(mu, np.float64),
        fold=np.ascontiguousarray(fold, np.intp),
        a=np.array(parameters[A], np.float64),
        b=np.array(parameters[B], np.float64),
        block=np.ascontiguousarray(block, np.intp),
        sizes=sizes,
        grad_mu=np.zeros(mu.shape),
        gradients=np.zeros((2, PARTS)),
        means=np.zeros((1, len(sizes))),
        parts=np.zeros((PARTS, len(block))),
    )


def filter_days(
    recursion: Components, y: Floats, df: float, grad_y: bool = False
) -> tuple[Days, int | None]:
    """The path from the first mu on, and the day on which it broke down, if any."""
    z = np.empty((len(y) + 1, len(recursion.block)))
    z[0] = recursion.mu[0]
    days = new_days(y, z, df, grad_y)
    with np.errstate(all="ignore"):  # the pass stops at what is not finite
        return days, run_pass(recursion, days)


class Gradients(NamedTuple):
    """The log-density of each day, and the gradients of their sum."""

    values: Floats
    in_estimates: Floats
    in_mu: Floats  # of each fold
    in_y: Floats


class Objective:
    """The cross-fitted log-likelihood in the estimated parameters. None stands for a breakdown."""

    def __init__(
        self, y: Floats, target: Target, heavy_tails: bool, tick: Callable[[], object]
    ) -> None:
        """`tick` is called for each evaluation."""
        self.y, self.target, self._tick = y, target, tick
        self.estimated = estimated(target.shrinker.block, heavy_tails)

    def all_parameters(self, estimates: Floats) -> Floats:
        parameters: Floats = UNUSED.copy()
        parameters[self.estimated] = estimates
        return parameters

    def values(self, estimates: Floats, every: int = 1) -> Floats | None:
        """The log-density of each day, in a series that keeps only one day of `every` so many."""
        _, days, failed = self._forward(estimates, False, every)
        return days.values[:, 0] if failed is None else None

    def gradients(self, estimates: Floats, in_y: bool = False) -> Gradients | None:
        recursion, days, failed = self._forward(estimates, in_y)
        with np.errstate(all="ignore"):
            if failed is not None or run_pass(recursion, days, backward=True) is not None:
                return None
        recursion.grad_mu[0] += days.later[0]
        gradient = np.r_[recursion.gradients.ravel(), days.slopes.sum()][self.estimated]
        found = Gradients(days.values[:, 0], gradient, recursion.grad_mu, days.grad_y)
        return found if np.isfinite(gradient).all() else None

    def _forward(
        self, estimates: Floats, in_y: bool, every: int = 1
    ) -> tuple[Components, Days, int | None]:
        self._tick()
        parameters, target = self.all_parameters(estimates), self.target
        fold = np.append(target.fold[:-1:every], target.fold[-1])
        recursion = recursion_of(parameters, target.fold_mu, fold, target.shrinker.block)
        return recursion, *filter_days(recursion, self.y[::every], parameters[DF], in_y)


def fit_dynamics(likelihood: Objective) -> Found:
    """The parameters of greatest likelihood."""
    # Nearly collinear assets have large scores, and need a smaller a. At a = 0 nothing moves.
    for factor in (1, 0.1, 0.01, 0):
        weights = [WEIGHT._replace(start=factor * a) for a in FIRST_A]
        persistences = [PERSISTENCE._replace(start=b) for b in FIRST_B]
        unknowns = list(
            compress([*weights, *persistences, DEGREES_OF_FREEDOM], likelihood.estimated)
        )
        if likelihood.values(np.array([each.start for each in unknowns])) is not None:
            break

    def rough(estimates: Floats) -> Floats | None:
        """Some of the days, weighted so that their slopes have the sum of squares of all."""
        every = max(1, len(likelihood.y) // ROUGH_DAYS)
        values = likelihood.values(estimates, every)
        return None if values is None else np.sqrt(every) * values

    def exact(estimates: Floats) -> tuple[float, Floats] | None:
        found = likelihood.gradients(estimates)
        return found and (found.values.sum(), found.in_estimates)

    return maximize(unknowns, rough, exact)
