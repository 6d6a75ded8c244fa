"""From the blocks of log C to those of C."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from invgft._blocks.pattern import Sizes, as_sizes, as_tables, symmetrize
from invgft._core.arrays import Floats, as_floats
from invgft._core.errors import InvalidInput
from invgft._core.options import BaseOptions, Options, check_count, option, same_option
from invgft._core.report import REPORT, KernelUsed, Move, Reports, Start, Status
from invgft._core.result import announce_failures
from invgft._core.rules import MAX_Z
from invgft._core.solution import Inversion, Iterate
from invgft._core.threads import one_blas_thread, over_rows

LONGEST_HISTORY = 10_000  # the compiled solver records into a buffer


@dataclass(frozen=True, kw_only=True)
class BlockOptions(BaseOptions):
    """The block pattern, and those of the solver's options that apply to one."""

    sizes: tuple[int, ...] = option((), "The number of variables in each group.")
    tol: float = same_option(Options, "tol")
    max_iter: int | None = same_option(Options, "max_iter")
    history: bool = same_option(Options, "history")

    def __post_init__(self) -> None:
        if isinstance(self.sizes, tuple) and not self.sizes:
            raise InvalidInput("The request has no sizes. Pass one number for each group.")
        object.__setattr__(self, "sizes", tuple(as_sizes(self.sizes).tolist()))
        _ = self.solver  # which checks the rest

    @cached_property
    def solver(self) -> Options:
        """The same, as the solver takes them."""
        return Options(tol=self.tol, max_iter=self.max_iter, history=self.history)


@dataclass(frozen=True, repr=False)
class BlockSolution(Inversion):
    """Correlation matrices with a block pattern. The diagnostics are those of a Solution."""

    values: Floats
    """The correlations within and between groups, (..., K, K). Within a group of one it is 1."""
    sizes: Sizes
    """The number of variables in each group."""
    x: Floats
    """The diagonal of log C, one value for each group."""
    logdet: Any
    status: Any
    converged: Any
    reason: Any
    residual: Any
    positive_definite: Any
    iterations: Any
    evaluations: Any
    eigendecompositions: Any
    hessian_products: Any
    matrix_products: Any
    kernel: Any
    warm_start: Any
    history: list[Any] | None

    def dense(self) -> Floats:
        """C itself, of shape (..., n, n), with the groups in order."""
        groups = np.repeat(np.arange(len(self.sizes)), self.sizes)
        C = self.values[..., groups[:, None], groups]
        np.einsum("...ii->...i", C)[...] = np.where(np.isnan(self.x[..., :1]), np.nan, 1)
        return C

    def __repr__(self) -> str:
        shape = f"groups={len(self.sizes)}, n={self.sizes.sum()}"
        if np.ndim(self.status) == 0:
            return f"BlockSolution({shape}, status={self.status!r})"
        done = np.count_nonzero(self.converged)
        return f"BlockSolution({shape}, batch={np.shape(self.status)}, converged={done})"


def inverse_blocks(
    values: ArrayLike,
    sizes: ArrayLike,
    *,
    x0: ArrayLike | None = None,
    threads: int | None = None,
    **options: Any,
) -> BlockSolution:
    """Find the correlation matrix whose logarithm has a block pattern, in O(K^3) operations.

    `values[..., k, l]` is the element of log C for a member of group k and another of group l, and
    `sizes[k]` is the size of group k. For a group of one, `values[k, k]` is ignored. `x0` has one
    value for each group. `tol`, `max_iter`, `history`, `threads` and failures are as in `inverse`.
    """
    settings = BlockOptions.parse(options | {"sizes": as_sizes(sizes)}, also=("x0", "threads"))
    check_count("threads", threads, least=1)
    sizes = np.array(settings.sizes)
    solution = solve_blocks(as_tables(values, sizes), sizes, x0, settings.solver, threads)
    announce_failures(solution)
    return solution


def solve_blocks(
    values: Floats, sizes: Sizes, x0: ArrayLike | None, options: Options, threads: int | None = 1
) -> BlockSolution:
    """`inverse_blocks` for arguments that are checked. A failed item only gets its status."""
    from invgft._kernels.compiled.blocks import solve_groups  # imports Numba

    batch, K = values.shape[:-2], len(sizes)
    tables, faults = symmetrize(values.reshape(-1, K, K), sizes, MAX_Z)
    m, counts = len(tables), sizes.astype(np.float64)
    report = np.zeros(m, REPORT)
    report["kernel"] = KernelUsed.EIGEN
    if x0 is None:
        x = _isolated_solutions(tables.diagonal(0, 1, 2), counts)
    else:
        x, report["warm_start"] = _starts(x0, batch, sizes, faults), Start.GIVEN
    # The kernel takes C order on trust.
    tables, x, cap = np.ascontiguousarray(tables), np.ascontiguousarray(x), options.iteration_cap
    trails = np.empty((m, min(cap + 1, LONGEST_HISTORY) if options.history else 0, 2))

    def work(rows: slice) -> None:
        solve_groups.run(
            tables[rows], counts, options.tol, cap, x[rows], report[rows], trails[rows]
        )

    with one_blas_thread():
        over_rows(work, m, block_seconds(K), threads)

    reasons = np.full(m, "", object)
    if bad := list(faults):
        report[bad], reasons[bad] = 0, list(faults.values())
        tables[bad] = x[bad] = report["logdet"][bad] = report["residual"][bad] = np.nan
        report["status"][bad], report["kernel"][bad] = Status.INVALID_INPUT, KernelUsed.NONE
    return BlockSolution._of(
        report.reshape(batch),
        _reasons=reasons.reshape(batch),
        values=tables.reshape(values.shape),
        sizes=sizes,
        x=x.reshape(*batch, K),
        history=_histories(trails, report, batch) if options.history else None,
    )


def block_seconds(K: int) -> float:
    """A rough time for one item on one core."""
    return 1e-5 + 8e-7 * K**2 + 3e-9 * K**3


def _isolated_solutions(within: Floats, counts: Floats) -> Floats:
    """The x* that each group would have if all values between groups were zero."""
    with np.errstate(divide="ignore"):
        log_trace = np.logaddexp((counts - 1) * within, np.log(counts - 1) - within)
    return np.asarray(np.log(counts) - log_trace)


def _starts(x0: ArrayLike, batch: tuple[int, ...], sizes: Sizes, faults: dict[int, str]) -> Floats:
    """`x0` as a new array with one row for each item. Adds the unusable rows to `faults`."""
    x0, shape = np.atleast_1d(as_floats(x0, "x0")), (*batch, len(sizes))
    if x0.shape not in (shape, shape[-1:]):
        raise InvalidInput(f"x0 has shape {x0.shape}. Pass one value a group, shape {shape}.")
    x = np.broadcast_to(x0, shape).reshape(-1, len(sizes)).copy()
    for i in np.flatnonzero(~(np.abs(x).max(axis=1) <= MAX_Z * sizes.sum())).tolist():
        faults.setdefault(i, f"x0 must be finite and within {MAX_Z:,.0f} n of zero. Pass no x0.")
        x[i] = 0
    return x


def _histories(trails: Floats, report: Reports, batch: tuple[int, ...]) -> Any:
    histories = np.empty(len(report), object)
    for i, points in enumerate(report["iterations"] + (report["evaluations"] > 0)):
        trail = trails[i, :points].tolist()
        histories[i] = [Iterate(residual, Move(move).name.lower()) for residual, move in trail]
    return histories.reshape(batch).tolist()
