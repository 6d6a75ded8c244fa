"""Maximizing a log-likelihood in a few parameters, each within bounds."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy.optimize import Bounds, minimize

from invgft._core.arrays import Floats

# A search has converged when no slope is above TOLERANCE, in log-likelihood per rough standard
# error. It aims lower, so that rounding in the last step does not decide the matter.
TOLERANCE, AIM = 0.02, 0.005
ATTEMPTS, MOST_PASSES = 3, 80  # L-BFGS can stall on what it remembers, and then starts afresh
STEP = 1e-5  # of differences, as a share of a parameter's distance from its pole
LARGEST_ERROR = 1.0  # so that a parameter which the days hardly determine moves in modest steps

# Functions of the parameters. Each gives None where the model breaks down.
DailyValues: TypeAlias = Callable[[Floats], Floats | None]
ValueAndGradient: TypeAlias = Callable[[Floats], tuple[float, Floats] | None]


class Unknown(NamedTuple):
    """A parameter. The search runs in log |parameter - pole|, where it meets nearly a parabola."""

    start: float
    low: float
    high: float
    pole: float


# The pole of a weight is a little below zero, so that the weight can reach zero.
WEIGHT = Unknown(start=0.01, low=0, high=0.9, pole=-3e-4)
PERSISTENCE = Unknown(start=0.99, low=0, high=0.9999, pole=1)
DEGREES_OF_FREEDOM = Unknown(start=8, low=2.1, high=500, pole=2)


class Found(NamedTuple):
    estimates: Floats
    steps: Floats  # that suit differences there
    free: Any  # whether each is off its bounds
    converged: bool


def maximize(
    unknowns: Sequence[Unknown], values: DailyValues, exact: ValueAndGradient | None = None
) -> Found:
    """Maximize the sum of `values` by differences, or else the `exact` function by its gradient.

    In the second case `values` only set the scale of each parameter.
    """
    start, low, high, pole = np.array(unknowns, float).T

    def daily_slopes(parameters: Floats) -> tuple[Floats, Floats] | None:
        """The values, and their slopes in the logarithms."""
        moves = np.diag(STEP * (parameters - pole))
        rows = [values(each) for each in (parameters, *(parameters + moves))]
        if any(row is None for row in rows):
            return None
        here, *moved = np.array(rows)
        return here, (np.array(moved) - here) / STEP

    # The search measures each logarithm from the start, in rough standard errors.
    errors = np.full(len(start), LARGEST_ERROR)
    if first := daily_slopes(start):
        errors = 1 / np.maximum(np.linalg.norm(first[1], axis=1), 1 / errors)
    limits = np.sort(np.log(np.array([low - pole, high - pole]) / (start - pole)) / errors, axis=0)

    def parameters_at(point: Floats) -> Floats:
        return np.asarray(np.clip(pole + (start - pole) * np.exp(errors * point), low, high))

    def evaluate(parameters: Floats) -> tuple[float, Floats] | None:
        if exact:
            found = exact(parameters)
            return found and (found[0], found[1] * (parameters - pole))
        daily = daily_slopes(parameters)
        return daily and (daily[0].sum(), daily[1].sum(axis=1))

    least, best, best_slope = np.inf, np.zeros(len(start)), np.full(len(start), np.nan)

    def objective(point: Floats) -> tuple[float, Floats]:
        nonlocal least, best, best_slope
        if (found := evaluate(parameters_at(point))) is None:
            # A parabola whose lowest point is a quarter of the way sends the line search there.
            away = point - best
            rise = abs(best_slope @ away)
            return least + rise, 3 * rise * away / max(away @ away, STEP)
        value, slope = -found[0], -found[1] * errors
        if value < least:
            least, best, best_slope = value, point.copy(), slope
        return value, slope

    options: Any = {"ftol": 0, "gtol": AIM, "maxcor": 30, "maxfun": MOST_PASSES}
    bounds = Bounds(limits[0], limits[1])
    for _ in range(ATTEMPTS):
        minimize(objective, best, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
        downhill = np.clip(best - best_slope, *limits) - best
        if converged := bool((abs(downhill) < TOLERANCE).all()):
            break
    estimates, free = parameters_at(best), (abs(best - limits) > TOLERANCE).all(axis=0)
    return Found(estimates, STEP * (estimates - pole), free, converged)
