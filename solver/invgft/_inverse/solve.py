"""Passing items down the list of kernels. Each solves those that it can, and leaves the rest."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from invgft._core import cost
from invgft._core.arrays import Floats
from invgft._core.options import Options
from invgft._core.report import Start, Status
from invgft._core.rows import Rows
from invgft._core.rules import LARGEST_IN_LANES
from invgft._core.solution import Solution
from invgft._core.threads import one_blas_thread, over_rows
from invgft._core.vecl import unvecl
from invgft._kernels.array import rows as array
from invgft._kernels.availability import NotCompiledYet, waiting
from invgft._kernels.lazy import Unavailable, eigen, squaring

if TYPE_CHECKING:
    from invgft._kernels.eigen import Point, Run


@dataclass(slots=True)
class KernelHints:
    """What the kernels are told besides the rows, and what they leave for a session's next step."""

    batch: bool  # of the call, not of the chunk, so that no result depends on how a batch is cut
    eigen_start: Callable[["Run", int], Floats] | None = None  # for a run and its row; else zeros
    repeated: bool = False  # the row's x is known to be its solution
    keeps_factor: bool = False
    factor: NDArray[np.uint8] | None = None  # of the panels' Hessian, which they overwrite
    point: "Point | None" = None  # the eigen kernel's last solution


class Kernel(NamedTuple):
    suits: Callable[[int, Options, bool], bool]  # given n, the options and `KernelHints.batch`
    solve: Callable[[Rows, Options, KernelHints], bool]  # True: all UNSOLVED rows have converged
    stand_in: "Kernel | None" = None  # while this one cannot be had


def _panels(rows: Rows, options: Options, hints: KernelHints) -> bool:
    if hints.keeps_factor and hints.factor is None:
        hints.factor = squaring.blank_factor(rows.x.shape[1])
    if squaring.solve_in_panels(rows, options, hints.factor, hints.repeated):
        return True
    status = rows.reports["status"]
    if options.kernel == "auto":
        status[status == Status.DIVERGED] = Status.UNSOLVED
        if options.max_iter is None:
            status[status == Status.MAX_ITERATIONS] = Status.UNSOLVED
    else:
        rows.erase(np.flatnonzero(np.isnan(rows.reports["residual"])))
    return False


def _array(rows: Rows, options: Options, hints: KernelHints) -> bool:
    hints.factor = None
    return array.solve(rows, options)


def _eigen(rows: Rows, options: Options, hints: KernelHints) -> bool:
    rows.refuse_bad_z()
    if left := rows.unsolved().tolist():
        with one_blas_thread():
            for i in left:
                run = eigen.Run(unvecl(rows.z[i], order=options.order), options)
                start = hints.eigen_start(run, i) if hints.eigen_start else np.zeros(len(run.Z))
                eigen.solve(run, start)
                run.write(rows.C[i], rows.x[i], rows.reports[i])
                hints.factor, hints.point = None, run.best
                if rows.histories is not None:
                    rows.histories[i][:] = run.history
    return False


def _compiled(options: Options) -> bool:
    return not options.needs_eigen and options.kernel != "array"


ARRAY = Kernel(lambda _, options, __: options.kernel == "array", _array)
LANES = Kernel(
    lambda n, options, batch: batch and n <= LARGEST_IN_LANES and _compiled(options),
    lambda rows, options, _: squaring.solve_in_lanes(rows, options),
)
PANELS = Kernel(lambda _, options, __: _compiled(options), _panels, stand_in=ARRAY)
EIGEN = Kernel(lambda *_: True, _eigen)  # it also refuses a bad z, which the others leave
KERNELS = LANES, PANELS, ARRAY, EIGEN  # the fastest first


def solve_rows(rows: Rows, options: Options, hints: KernelHints) -> bool:
    """Give each row a status. True promises that all the unsolved ones converged."""
    n, batch = rows.x.shape[1], hints.batch
    for suits, solve_unsolved, stand_in in KERNELS:
        try:
            if suits(n, options, batch) and solve_unsolved(rows, options, hints):
                return True
        except Unavailable as absence:
            if options.kernel == "squaring" and isinstance(absence, NotCompiledYet):
                with waiting():
                    return solve_rows(rows, options, hints)
            if stand_in and stand_in.solve(rows, options, hints):
                return True
    return False


def solve(z: Floats, x0: Floats | None, options: Options, threads: int | None = 1) -> Solution:
    """`inverse` for arguments that are already checked. A failed item only gets its status."""
    rows = Rows.of(z, options.history)
    (m, n), batch = rows.x.shape, z.ndim > 1
    starts = None if x0 is None else x0.reshape(m, n)
    if not batch and n < cost.SMALLEST_IN_TEAM:  # too quick to think of threads
        converged = _solve_from(rows, starts, options, batch)
    else:
        work = partial(_solve_chunk, rows, starts, options, batch)
        converged = all(over_rows(work, m, cost.seconds(n, options), threads))
    solution = rows.solution(z.shape[:-1])
    solution._surely_converged = converged
    return solution


def _solve_chunk(
    rows: Rows, starts: Floats | None, options: Options, batch: bool, chunk: slice
) -> bool:
    return _solve_from(rows.part(chunk), None if starts is None else starts[chunk], options, batch)


def _solve_from(rows: Rows, starts: Floats | None, options: Options, batch: bool) -> bool:
    if starts is None:
        return solve_rows(rows, options, KernelHints(batch))
    sound = rows.start_from(starts, Start.GIVEN)
    return solve_rows(rows, options, KernelHints(batch, lambda _, row: starts[row])) and sound
