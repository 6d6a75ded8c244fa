"""The array kernel in NumPy, as one of the kernels that `inverse` passes its rows to."""

from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from invgft._core.arrays import Floats
from invgft._core.options import Options
from invgft._core.report import KernelUsed, Move, Start, Status
from invgft._core.rows import Rows
from invgft._core.rules import definite_margin
from invgft._core.solution import Iterate
from invgft._core.vecl import Order
from invgft._kernels.array import iteration
from invgft._kernels.array.arrays import Arrays
from invgft._kernels.eigenbasis import GROUP_ENTRIES, repeatable


@lru_cache(maxsize=4)
def numpy_arrays(n: int, order: Order) -> Arrays:
    return Arrays(n, order, np.dtype(np.float64))


def solve(rows: Rows, options: Options) -> bool:
    """Solve what it can of the unsolved items, and tell whether all of those converged."""
    items, n = rows.unsolved(), rows.x.shape[1]
    size = max(1, GROUP_ENTRIES // n**2)
    with repeatable(n), np.errstate(all="ignore"):  # a breakdown shows in the status
        for first in range(0, len(items), size):
            _solve_group(rows, items[first : first + size], options)
    return bool((rows.reports["status"][items] == Status.CONVERGED).all())


def _solve_group(rows: Rows, items: NDArray[np.intp], options: Options) -> None:
    arrays, reports = numpy_arrays(rows.x.shape[1], options.order), rows.reports
    histories: list[list[Iterate]] = [[] for _ in items] if rows.histories else []

    def watch(places: Any, moved: Any, residuals: Any, moves: Any) -> None:
        for k in np.flatnonzero(moved):
            histories[places[k]].append(Iterate(float(residuals[k]), Move(moves[k]).name.lower()))

    x0 = None if reports["warm_start"][items[0]] == Start.COLD else rows.x[items]
    settings = options.tol, options.iteration_cap, watch if histories else None
    ended = iteration.solve(arrays, rows.z[items], x0, *settings)
    reports["evaluations"][items] += ended.evaluations.astype(np.int32)
    reports["matrix_products"][items] += (ended.products * (ended.evaluations > 0)).astype(np.int32)

    # A cap that the caller has set is final. All other failures are left to the next kernel.
    last = Status.ROUNDING_FLOOR if options.max_iter is None else Status.MAX_ITERATIONS
    done = ended.status <= last
    C = (arrays.symmetric(iteration.correlations(arrays, ended)) + arrays.eye)[done]
    solved = items[done]
    rows.C[solved], rows.x[solved] = C, ended.x[done]
    for name, column in (
        ("status", ended.status),
        ("iterations", ended.iterations),
        ("residual", ended.progress.best),
        ("logdet", ended.x.sum(axis=1)),
    ):
        reports[name][solved] = column[done]
    reports["kernel"][solved] = KernelUsed.ARRAY
    reports["positive_definite"][solved] = _factorize(C - definite_margin(arrays.n) * arrays.eye)
    if rows.histories:
        for k in np.flatnonzero(done):
            rows.histories[items[k]][:] = histories[k]


def _factorize(C: Floats) -> list[bool]:
    """Which matrices have a Cholesky factor. NumPy only tells whether all of a batch have."""
    try:
        np.linalg.cholesky(C)
    except np.linalg.LinAlgError:
        middle = len(C) // 2
        return _factorize(C[:middle]) + _factorize(C[middle:]) if middle else [False]
    return [True] * len(C)
