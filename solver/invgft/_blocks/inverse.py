"""From the blocks of log C to those of C."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from invgft._blocks.pattern import Sizes, as_sizes, as_tables, explain_table, read_blocks
from invgft._blocks.run import block_seconds, run
from invgft._core.arrays import Floats, as_vectors
from invgft._core.errors import InvalidInput
from invgft._core.options import (
    Options,
    StoppingOptions,
    check_count,
    check_flag,
    option,
    same_option,
)
from invgft._core.report import REPORT, Move, Reports, Start, Status
from invgft._core.result import warn_failed
from invgft._core.rules import MAX_Z
from invgft._core.solution import Inversion, Iterate
from invgft._core.threads import over_rows
from invgft._kernels.blocks.iteration import invert_each
from invgft._tables.arguments import unlabel
from invgft._tables.labelled import label_fields

LONGEST_HISTORY = 10_000  # the compiled solver records into a buffer
_BAD_START = f"x0 must be finite and within {MAX_Z:,.0f} n of zero. Pass no x0."


@dataclass(frozen=True, kw_only=True)
class BlockOptions(StoppingOptions):
    """The block pattern, and those of the solver's options that apply to one."""

    sizes: tuple[int, ...] = option((), "The number of variables in each group.")
    history: bool = same_option(Options, "history")

    def __post_init__(self) -> None:
        if isinstance(self.sizes, tuple) and not self.sizes:
            raise InvalidInput("The request has no sizes. Pass one number for each group.")
        object.__setattr__(self, "sizes", tuple(as_sizes(self.sizes).tolist()))
        super().__post_init__()
        check_flag("history", self.history)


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

    Args:
        values: Shape (..., K, K). `values[..., k, l]` is the element of log C for a member of
            group k and another of group l. For a group of one, `values[k, k]` is ignored.
        sizes: The number of variables in each of the K groups. If both have labels, they are
            matched by them, and the results follow the columns of `values`.
        x0: Where to start, with one value for each group: shape (..., K), or (K,) for all items.
        threads: The most cores to use for a batch. None means all that are useful.
        tol, max_iter, history: As in `inverse`.

    Returns:
        A BlockSolution, with the correlations in the shape of `values`, and with its labels.

    Raises:
        InvalidInput: For a wrong shape or option, or for a bad value in a single item. In a batch
            a bad item gets its status and NaN results, and a ConvergenceWarning is issued.
    """
    values, sizes, names = read_blocks(values, sizes)
    x0 = None if x0 is None else unlabel(x0, "x0", "n", names)[0]
    settings = BlockOptions.parse(options | {"sizes": _hashable(sizes)}, also=("x0", "threads"))
    check_count("threads", threads, least=1)
    solution = solve_blocks(as_tables(values, settings.sizes), x0, settings, threads)
    if names:
        label_fields(solution, names, values="nn", x="n")
    warn_failed(solution)
    return solution


def _hashable(sizes: Any) -> Any:
    """`sizes` in a form whose check is remembered, as that takes as long as a small inversion."""
    listed = sizes.tolist() if type(sizes) is np.ndarray else sizes
    return tuple(listed) if type(listed) in (list, tuple) and listed else as_sizes(sizes)


def solve_blocks(
    values: Floats, x0: ArrayLike | None, options: BlockOptions, threads: int | None = 1
) -> BlockSolution:
    """`inverse_blocks` for arguments that are checked. A failed item only gets its status."""
    batch, K, sizes = values.shape[:-2], values.shape[-1], np.array(options.sizes, np.float64)
    tables, tol, cap = values.reshape(-1, K, K), float(options.tol), options.iteration_cap
    m, points = len(tables), min(cap + 1, LONGEST_HISTORY) if options.history else 0
    C, x, report = np.empty((m, K, K)), np.empty((m, K)), np.zeros(m, REPORT)
    trails = np.empty((m, points, 2))
    if x0 is not None:
        x.reshape(*batch, K)[...], report["warm_start"] = _starts(x0, (*batch, K)), Start.GIVEN

    def work(rows: slice) -> int:
        results = C[rows], x[rows], report[rows], trails[rows]
        return run(invert_each, sizes, tables[rows], tol, cap, *results)

    failed = any(over_rows(work, m, block_seconds(K), threads))
    reasons = np.full(batch, "", object) if failed else None
    if reasons is not None:
        for i in np.flatnonzero(report["status"] == Status.INVALID_INPUT):
            reasons.flat[i] = explain_table(tables[i], sizes) or _BAD_START
    return BlockSolution._of(
        report.reshape(batch),
        _surely_converged=not failed,
        _reasons=reasons,
        values=C.reshape(values.shape),
        sizes=sizes.astype(np.int64),
        x=x.reshape(*batch, K),
        history=_histories(trails, report, batch) if points else None,
    )


def _starts(x0: ArrayLike, shape: tuple[int, ...]) -> Floats:
    x0 = as_vectors(x0, "x0")
    if x0.shape not in (shape, shape[-1:]):
        raise InvalidInput(f"x0 has shape {x0.shape}. Pass one value a group, shape {shape}.")
    return x0


def _histories(trails: Floats, report: Reports, batch: tuple[int, ...]) -> Any:
    histories = np.empty(len(report), object)
    for i, points in enumerate(report["iterations"] + (report["evaluations"] > 0)):
        trail = trails[i, :points].tolist()
        histories[i] = [Iterate(residual, Move(move).name.lower()) for residual, move in trail]
    return histories.reshape(batch).tolist()
