"""Broyden's method for ell(x) = 0, as Chen, Fei and Yu (2025) publish it, and globalized."""

import numpy as np

from invgft._core.arrays import Floats
from invgft._core.report import Move
from invgft._kernels.eigen.fixed_point import PHASE_ENDS, opening
from invgft._kernels.eigen.run import Breakdown, Iterates, Run


def broyden(run: Run, x0: Floats) -> Iterates:
    """Form the Jacobian D^-1 H once, then take full steps and update its inverse by rank one."""
    if run.variant.globalized:
        point = yield from opening(run, x0, lambda point, steps: point.ell.max() > PHASE_ENDS)
    else:  # the published single step serves a cold start; a warm one is near enough already
        point = yield from opening(run, x0, lambda point, steps: steps < 1 and not x0.any())
    try:
        inverse = np.linalg.inv(run.hessian(point) / point.d[:, None])
    except np.linalg.LinAlgError:
        raise Breakdown from None
    while True:
        s = -inverse @ point.ell
        previous, point = point, run.evaluate(point.x + s)
        yield point, Move.QUASI_NEWTON
        predicted = inverse @ (point.ell - previous.ell)
        if overlap := s @ predicted:
            inverse += np.outer(s - predicted, s @ inverse) / overlap
