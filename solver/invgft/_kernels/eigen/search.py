"""The line search on f: the rules of the paper's section S2, applied to Points."""

from collections.abc import Callable

import numpy as np

from invgft._core import rules
from invgft._core.arrays import Floats
from invgft._kernels.eigen.point import Point


def descends(point: Point, delta: Floats) -> bool:
    """Whether `delta` is a finite direction in which a finite f falls."""
    return rules.descends(point.f, float(point.g @ delta))


def uncertifiable(point: Point, decrease: float) -> bool:
    """Whether a comparison of values of f could miss this `decrease` through rounding."""
    return decrease <= rules.UNCERTIFIABLE * (1 + abs(point.f))


def goes_untested(point: Point, delta: Floats) -> bool:
    """Whether the full step is taken without a test: near the solution f is too flat for one."""
    return rules.goes_untested(point.f, float(point.g @ delta), np.abs(point.ell).max())


def backtrack(
    evaluate: Callable[[Floats], Point], point: Point, delta: Floats, t: float = 1.0
) -> tuple[Point, float] | None:
    """Halve `t` until x + t delta passes Armijo's test. Return that point and `t`, if any does."""
    slope = float(point.g @ delta)
    while t >= rules.SHORTEST_STEP:
        trial = evaluate(point.x + t * delta)
        if rules.accepts(point.f, trial.f, t, slope, noise=0.0):
            return trial, t
        t /= 2
    return None
