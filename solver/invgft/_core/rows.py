"""Items of one size, with room for their results, as the kernels take them."""

import math
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from invgft._core.arrays import Floats
from invgft._core.report import REPORT, Fault, KernelUsed, Reports, Start, Status
from invgft._core.rules import MAX_Z
from invgft._core.solution import Iterate, Solution
from invgft._core.vecl import matrix_size

_BLANK = bytearray(REPORT.itemsize)  # repeating its bytes is the fastest way to new reports
np.frombuffer(_BLANK, REPORT)["status"] = Status.UNSOLVED


class Rows(NamedTuple):
    """Every array is C-ordered and has one row for each item."""

    z: Floats
    C: Floats
    x: Floats
    reports: Reports
    histories: list[list[Iterate]] | None

    @classmethod
    def of(cls, z: Floats, history: bool) -> Self:
        z = z[None] if z.ndim == 1 else z.reshape(math.prod(z.shape[:-1]), z.shape[-1])
        m, n = len(z), matrix_size(z.shape[1])
        results = np.empty((m, n, n)), np.empty((m, n)), np.ndarray(m, REPORT, _BLANK * m)
        histories: list[list[Iterate]] | None = [[] for _ in range(m)] if history else None
        return cls._make((np.ascontiguousarray(z, np.float64), *results, histories))

    def part(self, rows: slice) -> "Rows":
        """A view of some consecutive items."""
        histories = self.histories and self.histories[rows]
        return Rows(self.z[rows], self.C[rows], self.x[rows], self.reports[rows], histories)

    def unsolved(self) -> NDArray[np.intp]:
        return np.flatnonzero(self.reports["status"] == Status.UNSOLVED)

    def start_from(self, x0: Floats, start: Start) -> bool:
        """Set the first points. Refuses the items for which that is no good, and then is False."""
        self.x[:] = x0
        self.reports["warm_start"] = start
        limit = MAX_Z * self.x.shape[1]
        if not (sound := bool(np.abs(x0).max(initial=0) <= limit)):
            self._refuse(self.x, limit, Fault.X0_NOT_FINITE, Fault.X0_TOO_LARGE)
        return sound

    def refuse_bad_z(self) -> None:
        self._refuse(self.z, MAX_Z, Fault.Z_NOT_FINITE, Fault.Z_TOO_LARGE)

    def _refuse(self, values: Floats, limit: float, not_finite: Fault, too_large: Fault) -> None:
        suspects = self.unsolved()
        within = np.abs(values[suspects]) <= limit
        faulty = ~within.all(axis=1)
        if not faulty.any():
            return
        bad, places, reports = suspects[faulty], within[faulty].argmin(axis=1), self.reports
        reports["fault"][bad] = np.where(np.isfinite(values[bad, places]), too_large, not_finite)
        reports["place"][bad] = places
        reports["status"][bad], reports["kernel"][bad] = Status.INVALID_INPUT, KernelUsed.NONE
        self.erase(bad)

    def erase(self, items: NDArray[np.intp]) -> None:
        """Give NaN results to items that have none."""
        self.C[items] = self.x[items] = np.nan
        self.reports["logdet"][items] = self.reports["residual"][items] = np.nan

    def solution(self, batch: tuple[int, ...]) -> Solution:
        if not batch:
            history = self.histories and self.histories[0]
            return Solution(self.C[0], self.x[0], self.reports.reshape(()), history)
        n = self.x.shape[1]
        C, x = self.C.reshape(*batch, n, n), self.x.reshape(*batch, n)
        return Solution(C, x, self.reports.reshape(batch), _nested(self.histories, batch))


def _nested(items: list[Any] | None, shape: tuple[int, ...]) -> list[Any] | None:
    if items is None or len(shape) == 1:
        return items
    each = math.prod(shape[1:])
    return [_nested(items[k * each : (k + 1) * each], shape[1:]) for k in range(shape[0])]
