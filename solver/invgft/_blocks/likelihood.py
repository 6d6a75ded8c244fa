"""The log-density of an observation under a correlation matrix with a block pattern."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from invgft._blocks.pattern import Groups, explain_table, read_groups
from invgft._blocks.run import block_seconds, run
from invgft._calculus.density import check_df
from invgft._calculus.likelihood import Likelihood
from invgft._calculus.pairing import common_batch
from invgft._core.arrays import Floats, as_floats, as_vectors
from invgft._core.errors import InvalidInput
from invgft._core.options import StoppingOptions, check_count, check_flag, option
from invgft._core.report import REPORT, Status
from invgft._core.result import plain, warn_failed
from invgft._core.threads import over_rows
from invgft._kernels.blocks.likelihood import score_each
from invgft._tables.labelled import label_fields

VARIABLE_SECONDS = 3e-9  # for each element of y
_BAD_Y = "y holds NaN or infinity. Pass finite numbers."


@dataclass(frozen=True, kw_only=True)
class BlockLikelihoodOptions(StoppingOptions):
    """The distribution, and when to stop."""

    df: float | None = option(None, "Degrees of freedom of a Student t; by default Gaussian.")
    grad: bool = option(True, "Compute the gradient in the values.")

    def __post_init__(self) -> None:
        super().__post_init__()
        check_df(self.df)
        check_flag("grad", self.grad)


def loglik_blocks(
    values: ArrayLike,
    y: ArrayLike,
    groups: ArrayLike,
    *,
    df: float | None = None,
    grad: bool = True,
    threads: int | None = None,
    **options: Any,
) -> Likelihood:
    """The log-density of `y` when log C has a block pattern, in O(K^3 + n) operations.

    The distribution has mean 0 and covariance C, as in `loglik`. The batch axes of `values` and
    `y` broadcast, and nothing is summed.

    Args:
        values: Shape (..., K, K). `values[..., k, l]` is the element of log C for a member of
            group k and another of group l. For a group of one, `values[k, k]` is ignored.
        y: Standardized observations, of shape (..., n).
        groups: The group of each of the n variables, in any order: a label of `values`, or its
            row there, counting from 0 or from 1. If `values` has no labels, other groups must first
            appear in their sorted order. A Series is matched to the columns of `y`.
        df: The degrees of freedom of a Student t, above 2. None is the Gaussian.
        grad: Compute the gradient.
        threads: The most cores to use for a batch. None means all that are useful.
        tol, max_iter: As in `inverse`.

    Returns:
        A Likelihood. Its `grad` has shape (..., K, K), and `grad[k, l]` is the derivative in the
        one parameter `values[k, l]` = `values[l, k]`.

    Raises:
        InvalidInput: For a wrong shape or option, or for a bad value in a single item. In a batch
            a bad item gets its status and NaN results, and a ConvergenceWarning is issued.
    """
    settings = BlockLikelihoodOptions.parse(options | {"df": df, "grad": grad}, also=("threads",))
    check_count("threads", threads, least=1)
    values, y, groups, names = read_groups(values, y, groups)
    values, y = as_floats(values, "values"), as_vectors(y, "y")
    _check_shapes(values, y, groups)
    result = score_blocks(values, y, groups, settings, threads)
    if names:
        label_fields(result, names, value="", grad="nn")
    warn_failed(result)
    return result


def _check_shapes(values: Floats, y: Floats, groups: Groups) -> None:
    K = int(groups.max()) + 1
    if values.shape[-2:] != (K, K):
        raise InvalidInput(
            f"values has shape {values.shape}, but groups has {K} different labels. "
            f"Pass shape {(K, K)}, after any batch axes."
        )
    if y.shape[-1] != len(groups):
        raise InvalidInput(
            f"y has shape {y.shape}, but groups has a label for {len(groups)} variables. "
            f"Pass shape {groups.shape}, after any batch axes."
        )


def score_blocks(
    values: Floats,
    y: Floats,
    groups: Groups,
    options: BlockLikelihoodOptions,
    threads: int | None = 1,
) -> Likelihood:
    """`loglik_blocks` for arguments that are checked. A failed item only gets its status."""
    K, n, sizes = values.shape[-1], len(groups), np.bincount(groups).astype(np.float64)
    batch, pairs = _pair(values.shape[:-2], y.shape[:-1])
    tables, rows, m = values.reshape(-1, K, K), y.reshape(-1, n), len(pairs)
    x, value, report = np.empty((m, K)), np.empty(m), np.zeros(m, REPORT)
    grad = np.empty((m if options.grad else 0, K, K))
    settings = groups, check_df(options.df), float(options.tol), options.iteration_cap

    def work(chunk: slice) -> int:
        results = x[chunk], value[chunk], grad[chunk], report[chunk]
        return run(score_each, sizes, tables, rows, pairs[chunk], *settings, *results)

    failed = any(over_rows(work, m, block_seconds(K) + n * VARIABLE_SECONDS, threads))
    reasons = np.full(batch, "", object) if failed else None
    if reasons is not None:
        for i in np.flatnonzero(report["status"] == Status.INVALID_INPUT):
            reasons.flat[i] = explain_table(tables[pairs[i, 0]], sizes) or _BAD_Y
    return Likelihood._of(
        report.reshape(batch),
        _surely_converged=not failed,
        _reasons=reasons,
        value=plain(value.reshape(batch)),
        grad=grad.reshape(*batch, K, K) if options.grad else None,
    )


def _pair(tables: tuple[int, ...], rows: tuple[int, ...]) -> tuple[tuple[int, ...], Any]:
    """The shape that two batches broadcast to, and for each of its items the place in either."""
    batch = common_batch({"values": tables, "y": rows})
    pairs = np.empty((*batch, 2), np.intp)
    for column, shape in enumerate((tables, rows)):
        pairs[..., column] = np.arange(math.prod(shape)).reshape(shape)
    return batch, pairs.reshape(-1, 2)
