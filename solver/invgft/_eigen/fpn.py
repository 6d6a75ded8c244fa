"""GFT-FP+N. The step numbers are those of the paper's boxed algorithm."""

import numpy as np

from invgft._arrays import Floats
from invgft._eigen.cg import solve_hessian
from invgft._eigen.point import Point
from invgft._eigen.run import Run
from invgft._report import Move
from invgft._rules import ARMIJO, NEAR, SHORTEST_STEP, UNCERTIFIABLE

UNDERFLOW = -700.0  # below it exp(ell) is about to leave the range of float64


def fpn(run: Run, x0: Floats) -> None:
    point, move, t = run.evaluate(x0), Move.START, 1.0  # step 1
    while run.goes_on_from(point, move):  # step 3
        found = None
        if not run.terminal and point.ell.min() >= UNDERFLOW:  # step 2
            forcing = min(0.5, float(np.linalg.norm(point.ell)))
            delta = solve_hessian(run, point, -np.exp(point.ell) * point.ell, forcing)  # step 4
            found = _search(run, point, delta, min(1.0, 2 * t))  # step 5
        if found is None:
            point, move, t = run.evaluate(point.x - point.ell), Move.FIXED_POINT, 1.0
        else:
            point, t = found
            move = Move.NEWTON if t == 1 else Move.DAMPED_NEWTON


def _search(run: Run, point: Point, delta: Floats, t: float) -> tuple[Point, float] | None:
    """The point that a Newton step along `delta` reaches and the step's length, if any."""
    slope = point.g @ delta
    if not (np.isfinite(delta).all() and slope < 0):
        return None
    if -slope <= UNCERTIFIABLE * (1 + abs(point.f)) and np.abs(point.ell).max() < NEAR:
        return run.evaluate(point.x + delta), 1.0
    while t >= SHORTEST_STEP:
        trial = run.evaluate(point.x + t * delta)
        if trial.f <= point.f + ARMIJO * t * slope:
            return trial, t
        t /= 2
    return None
