"""One item's iteration: its counts, its best point so far and its status."""

import math
from collections.abc import Iterator
from typing import TypeAlias

import numpy as np

from invgft._core.arrays import Floats
from invgft._core.options import Options
from invgft._core.report import KernelUsed, Move, Status
from invgft._core.rules import NO_PROGRESS, definite_margin, record, rounding_floor, verdict
from invgft._core.solution import Iterate
from invgft._core.threads import check_interrupt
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
        self.status = Status.UNSOLVED
        self.history: list[Iterate] = []
        self.progress = NO_PROGRESS
        self._widest_norm = math.inf

    def evaluate(self, x: Floats) -> Point:
        if not np.isfinite(x).all():
            raise Breakdown
        check_interrupt()
        self.evaluations += 1
        return Point.at(self.Z, x)

    def hessian_times(self, point: Point, v: Floats) -> Floats:
        check_interrupt()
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

        residual, floor = point.residual, rounding_floor(len(point.x), self.best.norm)
        self.progress = record(self.progress, residual, floor)
        tol, cap = self.options.tol, self.options.iteration_cap
        self.status = Status(verdict(self.progress, residual, floor, tol, self.iterations, cap))
        if self.status > Status.ROUNDING_FLOOR and point.norm > self._widest_norm:
            self.status = Status.DIVERGED
        return self.status == Status.UNSOLVED

    def write(self, C: Floats, x: Floats, report: np.void) -> None:
        """Store the best point in `C` and `x`, and add the work done to that in `report`."""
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
