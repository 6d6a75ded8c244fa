"""Newton's method in the form of Chen, Fei and Yu (2025), with the paper's added line search."""

import numpy as np

from invgft._core.arrays import Floats
from invgft._core.report import Move
from invgft._kernels.eigen.fixed_point import opening
from invgft._kernels.eigen.linear import System, exactly
from invgft._kernels.eigen.run import Breakdown, Iterates, Run
from invgft._kernels.eigen.search import backtrack, descends


def newton_armijo(run: Run, x0: Floats) -> Iterates:
    """One fixed-point step, then exact steps for H delta = -g.

    It lacks the safeguards of GFT-FP+N on purpose, so its search can stagnate where f is flat.
    """
    point = yield from opening(run, x0, lambda point, steps: steps < 1)
    while True:
        delta = exactly(run, point, System(-point.g / point.unit, forcing=0))
        found = backtrack(run.evaluate, point, delta) if descends(point, delta) else None
        if found is None:
            point, move = run.evaluate(point.x - point.ell), Move.FIXED_POINT
        elif np.array_equal(found[0].x, point.x):
            raise Breakdown  # the step is lost to rounding, and every later one would repeat it
        else:
            point, t = found
            move = Move.NEWTON if t == 1 else Move.DAMPED_NEWTON
        yield point, move
