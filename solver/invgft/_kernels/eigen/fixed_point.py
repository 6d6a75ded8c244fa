"""GFT-FP, the fixed-point iteration of Archakov and Hansen (2021)."""

import math
from collections.abc import Callable, Generator

from invgft._core.arrays import Floats
from invgft._core.report import Move
from invgft._kernels.eigen.point import Point
from invgft._kernels.eigen.run import Iterates, Run

PHASE_ENDS = math.log(2)  # an initial fixed-point phase lasts while max ell is above this


def fixed_point(run: Run, x0: Floats) -> Iterates:
    """x <- x - ell(x)."""
    return opening(run, x0, lambda point, steps: True)


def opening(
    run: Run, x0: Floats, goes_on: Callable[[Point, int], bool]
) -> Generator[tuple[Point, Move], None, Point]:
    """The start, and fixed-point steps while `goes_on(point, steps so far)`. Returns the last."""
    point, steps = run.evaluate(x0), 0
    yield point, Move.START
    while goes_on(point, steps):
        point, steps = run.evaluate(point.x - point.ell), steps + 1
        yield point, Move.FIXED_POINT
    return point
