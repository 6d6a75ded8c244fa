"""One item's iteration: its counts, its best point so far and its stopping rule."""

import math

import numpy as np

from invgft._arrays import Floats
from invgft._eigen.point import Point
from invgft._options import Options
from invgft._report import KernelUsed, Move, Status
from invgft._rules import STALL_BELOW, STALLS, definite_margin, rounding_floor
from invgft._solution import Iterate


class Run:
    """The bookkeeping around an iteration for the off-diagonal matrix `Z`."""

    best: Point

    def __init__(self, Z: Floats, options: Options, iterations: int = 0) -> None:
        self.Z, self.options = Z, options
        self.iterations = iterations
        self.evaluations = self.hessian_products = self.matrix_products = 0
        self.status: Status | None = None
        self.history: list[Iterate] = []
        self.terminal = False
        self._stalls = 0
        self._last_halving = math.inf

    def evaluate(self, x: Floats) -> Point:
        self.evaluations += 1
        return Point.normalized(self.Z, x)

    def hessian_times(self, point: Point, v: Floats) -> Floats:
        self.hessian_products += 1
        self.matrix_products += 2
        return point.diagonal_derivative(v[:, None] * point.Q)

    def goes_on_from(self, point: Point, move: Move) -> bool:
        """Record the iterate that `move` led to. False means that the run has its status."""
        if self.history:
            self.iterations += 1
        if not self.history or point.residual < self.best.residual:
            self.best = point
        self.history.append(Iterate(point.residual, move.name.lower()))

        if point.residual < self._last_halving / 2:
            self._last_halving, self._stalls = point.residual, 0
        elif point.residual < STALL_BELOW:
            self._stalls += 1
        self.terminal |= self._stalls >= STALLS

        floor = rounding_floor(len(point.x), np.abs(point.lam).max())
        if point.residual < self.options.tol:
            self.status = Status.CONVERGED
        elif self._stalls >= 2 * STALLS and self.best.residual <= floor:
            self.status = Status.ROUNDING_FLOOR
        elif self.iterations >= self.options.iteration_cap:
            self.status = Status.MAX_ITERATIONS
        return self.status is None

    def write(self, C: Floats, x: Floats, report: np.void) -> None:
        """Store the best point in `C` and `x`, and add the work done to that in `report`."""
        x[:] = self.best.x
        np.clip(self.best.power(1), -1, 1, out=C)
        np.fill_diagonal(C, 1)
        report["logdet"] = x.sum()
        report["residual"] = self.best.residual
        report["status"] = self.status
        report["kernel"] = KernelUsed.EIGEN
        report["positive_definite"] = _is_definite(C)
        report["iterations"] = self.iterations
        report["evaluations"] += self.evaluations
        report["eigendecompositions"] += self.evaluations
        report["hessian_products"] += self.hessian_products
        report["matrix_products"] += self.matrix_products + 1


def _is_definite(C: Floats) -> bool:
    try:
        np.linalg.cholesky(C - definite_margin(len(C)) * np.eye(len(C)))
    except np.linalg.LinAlgError:
        return False
    return True
