"""One item's iteration: its counts, its best point so far and its stopping rule."""

import math
from collections.abc import Iterator
from typing import TypeAlias

import numpy as np

from invgft._core.arrays import Floats
from invgft._core.options import Options
from invgft._core.report import KernelUsed, Move, Status
from invgft._core.rules import STALL_BELOW, STALLS, definite_margin, rounding_floor
from invgft._core.solution import Iterate
from invgft._core.variant import Variant
from invgft._kernels.eigen.point import Point

Iterates: TypeAlias = Iterator[tuple[Point, Move]]

RUNAWAY = 1e4  # log C has at most a few times the norm of any start; this many times is divergence


class Breakdown(Exception):
    """The method has no next iterate."""


class Run:
    """The bookkeeping around an iteration for the off-diagonal matrix `Z`."""

    best: Point

    def __init__(self, Z: Floats, options: Options, iterations: int = 0) -> None:
        self.Z, self.options = Z, options
        self.variant = Variant.parse(options.method, options.variant)
        self.iterations = iterations
        self.evaluations = self.hessian_products = self.matrix_products = 0
        self.status: Status | None = None
        self.history: list[Iterate] = []
        self.terminal = False
        self._widest_norm = math.inf
        self._last_halving = math.inf  # the residual when it last halved
        self._stalls = 0  # iterations since then, once the residual is small
        self._usual_stalls = 0  # the most that a halving above the rounding floor has taken

    def evaluate(self, x: Floats) -> Point:
        if not np.isfinite(x).all():
            raise Breakdown
        self.evaluations += 1
        return Point.at(self.Z, x)

    def hessian_times(self, point: Point, v: Floats) -> Floats:
        self.hessian_products += 1
        self.matrix_products += 2
        return point.diagonal_derivative(v[:, None] * point.Q)

    def hessian(self, point: Point) -> Floats:
        self.matrix_products += (len(point.x) + 1) // 2
        return point.hessian()

    def goes_on_from(self, point: Point, move: Move) -> bool:
        """Record the iterate that `move` led to. False means that the run has its status."""
        if self.history:
            self.iterations += 1
        else:
            self._widest_norm = RUNAWAY * (1 + point.norm)
        if not self.history or point.residual < self.best.residual:
            self.best = point
        self.history.append(Iterate(point.residual, move.name.lower()))

        floor = rounding_floor(len(point.x), self.best.norm)
        if point.residual < self._last_halving / 2:
            if point.residual > floor:
                self._usual_stalls = max(self._usual_stalls, self._stalls)
            self._last_halving, self._stalls = point.residual, 0
        elif point.residual < STALL_BELOW:
            self._stalls += 1
        self.terminal |= self._stalls >= STALLS

        # A linearly convergent method halves its residual only now and then, so it gets the
        # more patience the slower it has been.
        stuck = point is not self.best and self._stalls >= STALLS * (2 + self._usual_stalls)
        if point.residual < self.options.tol:
            self.status = Status.CONVERGED
        elif stuck and self.best.residual <= floor:
            self.status = Status.ROUNDING_FLOOR
        elif point.norm > self._widest_norm:
            self.status = Status.DIVERGED
        elif self.iterations >= self.options.iteration_cap:
            self.status = Status.MAX_ITERATIONS
        return self.status is None

    def write(self, C: Floats, x: Floats, report: np.void) -> None:
        """Store the best point in `C` and `x`, and add the work done to that in `report`."""
        assert self.status is not None
        x[:] = self.best.x
        with np.errstate(under="ignore"):
            np.clip(self.best.correlation(), -1, 1, out=C)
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
