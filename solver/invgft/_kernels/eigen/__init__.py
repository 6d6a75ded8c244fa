"""The paper's algorithms, which evaluate each point by an eigendecomposition.

A method is a generator of iterates that never ends by itself. The `Run` counts its work and
decides when it stops, so that all methods share one stopping rule.
"""

from collections.abc import Callable

import numpy as np

from invgft._core.arrays import Floats
from invgft._core.options import Method
from invgft._core.report import Status
from invgft._kernels.eigen.anderson import anderson
from invgft._kernels.eigen.broyden import broyden
from invgft._kernels.eigen.fixed_point import fixed_point
from invgft._kernels.eigen.fpn import fpn
from invgft._kernels.eigen.lbfgs import lbfgs
from invgft._kernels.eigen.newton import newton
from invgft._kernels.eigen.newton_armijo import newton_armijo
from invgft._kernels.eigen.point import Point
from invgft._kernels.eigen.predictor import predict
from invgft._kernels.eigen.quadrature import rule
from invgft._kernels.eigen.run import Breakdown, Iterates, Run

__all__ = ["Point", "Run", "predict", "rule", "solve"]

_METHODS: dict[Method, Callable[[Run, Floats], Iterates]] = {
    "fp+n": fpn,
    "fixed-point": fixed_point,
    "broyden": broyden,
    "newton": newton,
    "newton-armijo": newton_armijo,
    "anderson": anderson,
    "lbfgs": lbfgs,
}


def solve(run: Run, x0: Floats) -> None:
    """Iterate from the finite `x0` by the method of the run's options, until it has a status."""
    iterates = _METHODS[run.options.method](run, x0)
    # Overflow is expected far from the solution, and each method tests for what it leaves.
    with np.errstate(all="ignore"):
        try:
            while run.goes_on_from(*next(iterates)):
                pass
        except Breakdown:
            run.status = Status.DIVERGED
