"""The line search on f, with the constants of the paper's section S2."""

import math
from collections.abc import Callable

import numpy as np

from invgft._core.arrays import Floats
from invgft._core.rules import ARMIJO, NEAR, SHORTEST_STEP, UNCERTIFIABLE
from invgft._kernels.eigen.point import Point


def descends(point: Point, delta: Floats) -> bool:
    """Whether `delta` is a finite direction in which a finite f falls."""
    return math.isfinite(point.f) and -math.inf < float(point.g @ delta) < 0


def uncertifiable(point: Point, decrease: float) -> bool:
    """Whether a comparison of values of f could miss this `decrease` through rounding."""
    return decrease <= UNCERTIFIABLE * (1 + abs(point.f))


def goes_untested(point: Point, delta: Floats) -> bool:
    """Whether the full step is taken without a test: near the solution f is too flat for one."""
    return uncertifiable(point, -float(point.g @ delta)) and np.abs(point.ell).max() < NEAR


def backtrack(
    evaluate: Callable[[Floats], Point], point: Point, delta: Floats, t: float = 1.0
) -> tuple[Point, float] | None:
    """Halve `t` until x + t delta passes Armijo's test. Return that point and `t`, if any does."""
    slope = point.g @ delta
    while t >= SHORTEST_STEP:
        trial = evaluate(point.x + t * delta)
        if trial.f <= point.f + ARMIJO * t * slope:
            return trial, t
        t /= 2
    return None
