"""Routing each item to a kernel."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from invgft._core import cost
from invgft._core.arrays import Floats
from invgft._core.options import Options
from invgft._core.report import Start
from invgft._core.rows import Rows
from invgft._core.solution import Solution
from invgft._core.threads import one_blas_thread, over_rows
from invgft._core.vecl import unvecl
from invgft._kernels.lazy import eigen, squaring

if TYPE_CHECKING:
    from invgft._kernels.eigen import Point, Run


def solve(z: Floats, x0: Floats | None, options: Options, threads: int | None = 1) -> Solution:
    """`inverse` for arguments that are already checked. A failed item only gets its status."""
    rows = Rows.of(z, options.history)
    starts = None if x0 is None else x0.reshape(rows.x.shape)
    if z.ndim == 1:
        converged = _solve_rows(rows, starts, options, alone=True)
    else:
        converged = _solve_in_chunks(rows, starts, options, threads)
    solution = rows.solution(z.shape[:-1])
    solution._surely_converged = converged and x0 is None
    return solution


def _solve_in_chunks(
    rows: Rows, starts: Floats | None, options: Options, threads: int | None
) -> bool:
    def work(chunk: slice) -> bool:
        return _solve_rows(rows.part(chunk), None if starts is None else starts[chunk], options)

    m, n = rows.x.shape
    return all(over_rows(work, m, cost.seconds(n, options), threads))


def _solve_rows(rows: Rows, starts: Floats | None, options: Options, alone: bool = False) -> bool:
    """True means that the squaring kernel solved all that it was given."""
    if starts is not None:
        rows.start_from(starts, Start.GIVEN)
    if not options.needs_eigen and (
        squaring.solve_singly(rows, options) if alone else squaring.solve_batch(rows, options)
    ):
        return True
    solve_rest(rows, options, partial(_given_start, starts))
    return False


def _given_start(starts: Floats | None, run: "Run", row: int) -> Floats:
    return np.zeros(len(run.Z)) if starts is None else starts[row]


def solve_rest(
    rows: Rows, options: Options, start: Callable[["Run", int], Floats]
) -> "Point | None":
    """Refuse the unsolved items that are invalid, and give the others to the eigen kernel.

    `start` gives the first x for a run and its row. Returns the best point of the last run.
    """
    rows.refuse_bad_z()
    left, point = rows.unsolved(), None
    if options.kernel == "squaring":
        rows.erase(left[np.isnan(rows.reports["residual"][left])])
    elif left.size:
        with one_blas_thread():
            for i in left.tolist():
                run = eigen.Run(unvecl(rows.z[i], order=options.order), options)
                eigen.solve(run, start(run, i))
                run.write(rows.C[i], rows.x[i], rows.reports[i])
                point = run.best
                if rows.histories is not None:
                    rows.histories[i][:] = run.history
    return point
