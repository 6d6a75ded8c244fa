"""From C to z: checking each matrix, repairing it if asked, and taking its logarithm."""

import math
import numbers
import warnings
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, TypeAlias, get_args

import numpy as np
from numpy.typing import ArrayLike, NDArray

from invgft._core.arrays import Floats, as_floats
from invgft._core.errors import InvalidInput, RepairWarning
from invgft._core.options import (
    BaseOptions,
    Options,
    check_choice,
    check_count,
    check_flag,
    check_names,
    option,
    same_option,
)
from invgft._core.threads import one_blas_thread, over_rows
from invgft._core.vecl import Order
from invgft._forward import checks
from invgft._forward.checks import Flags, Labels
from invgft._forward.logm import logarithm
from invgft._forward.nearest import nearest_correlation

Repair: TypeAlias = Literal["nearest"]

FLOOR = 1e-8
_STATUSES = ("ok", "repaired", "invalid_input")
_CHUNK_ENTRIES = 1 << 16  # the temporaries of the checks stay in the cache


@dataclass(frozen=True, kw_only=True)
class ForwardOptions(BaseOptions):
    """How to treat each matrix."""

    order: Order = same_option(Options, "order")
    standardize: bool = option(False, "Take covariance matrices, and scale them first.")
    repair: Repair | None = option(
        None, "Replace a matrix that is not positive definite by a valid one."
    )
    floor: float = option(FLOOR, "The smallest eigenvalue that a repair leaves.")

    def __post_init__(self) -> None:
        check_choice("order", self.order, get_args(Order))
        check_flag("standardize", self.standardize)
        if self.repair is not None:
            check_choice("repair", self.repair, get_args(Repair))
        floor: Any = self.floor
        if not isinstance(floor, numbers.Real) or not 0 < self.floor < 1:
            raise InvalidInput(f"floor must be a number between 0 and 1, not {floor!r:.60}.")
        if self.repair is None and floor != FLOOR:
            raise InvalidInput("floor applies only to a repair. Set repair to 'nearest' as well.")


class Transformed(NamedTuple):
    """The forward map of m matrices, item by item. A refused item has NaN results."""

    z: Floats
    x: Floats
    logdet: Floats
    status: NDArray[np.str_]  # ok, repaired or invalid_input
    reason: NDArray[np.str_]  # why the item was refused; empty if it was not
    distance: Floats  # how far a repair moved the matrix, in the Frobenius norm


def forward(
    C: ArrayLike,
    *,
    order: Order = "column",
    standardize: bool = False,
    repair: Repair | None = None,
    floor: float = FLOOR,
    threads: int | None = None,
    **unknown: Any,
) -> Floats:
    """The generalized Fisher transformation: z, the below-diagonal elements of log C.

    Rounding noise is forgiven: a diagonal within 1e-4 of 1 is rescaled, and of a matrix that is
    symmetric within 1e-5 the symmetric part is used. One triangle may be NaN throughout.

    Args:
        C: Correlation matrices, of shape (..., n, n). A DataFrame's labels are used in messages.
        order: "column" lists (2,1), (3,1), ..., (n,1), (3,2), ...; "row" goes row by row.
        standardize: Take covariance matrices, and scale them to a unit diagonal first.
        repair: "nearest" replaces a matrix with an eigenvalue below `floor` by the nearest
            correlation matrix without one, in the Frobenius norm.
        floor: The smallest eigenvalue that a repair leaves.
        threads: Cores for a batch. None means all that are useful.

    Returns:
        z, of shape (..., n(n-1)/2).

    Raises:
        InvalidInput: Naming the first matrix at fault, and its cell, variable or eigenvalue.

    Warns:
        RepairWarning: If a matrix was repaired. Its `distance` tells how far each one moved.
    """
    check_names(unknown, (*ForwardOptions.names(), "threads"))
    check_count("threads", threads, least=1)
    options = ForwardOptions(order=order, standardize=standardize, repair=repair, floor=floor)
    matrices, labels = labelled(C)
    batch, n = matrices.shape[:-2], matrices.shape[-1]
    z, _, distance = _logarithms(matrices.reshape(math.prod(batch), n, n), options, threads)
    announce(matrices, labels, distance.reshape(batch), options)
    return z.reshape(*batch, z.shape[-1])


def announce(
    C: Floats, labels: Labels, distance: Floats, options: ForwardOptions, stacklevel: int = 3
) -> None:
    """Raise for the first matrix that was refused, whose distance is NaN, or warn of repairs."""
    if np.isnan(distance).any():
        first = tuple(np.argwhere(np.isnan(distance))[0].tolist())
        reason, index = explain(C[first], options, labels), ", ".join(map(str, first))
        raise InvalidInput(f"Matrix {index} of the batch: {reason}" if first else reason)
    if distance.any():
        warning = RepairWarning(describe_repair(distance, options.floor))
        warning.distance = distance[()]
        warnings.warn(warning, stacklevel=stacklevel)


def labelled(C: Any) -> tuple[Floats, Labels]:
    """The matrices in `C`, and if it is a DataFrame its labels, with the rows in their order."""
    matrix = as_floats(C, "C")
    check_square(matrix.shape)
    if not (hasattr(C, "index") and hasattr(C, "columns")):
        return matrix, None
    rows, columns = [str(label) for label in C.index], [str(label) for label in C.columns]
    if len(set(rows)) == len(rows) and sorted(rows) == sorted(columns):
        matrix = matrix[[rows.index(label) for label in columns]]
    return matrix, columns


def check_square(
    shape: tuple[int, ...], remedy: str = "Move the batch axis first.", name: str = "C"
) -> None:
    """Refuse a shape other than (..., n, n). The `remedy` is for a batch that comes last."""
    if len(shape) >= 2 and shape[-1] == shape[-2] > 0:
        return
    if len(shape) == 3 and shape[0] == shape[1] > 0:
        n, _, m = shape
        raise InvalidInput(
            f"{name} has shape {shape}, with the batch last as R and MATLAB keep it, "
            f"but shape {(m, n, n)} is expected. {remedy}"
        )
    raise InvalidInput(
        f"{name} has shape {shape}. Pass square matrices, of shape (n, n) or (m, n, n)."
    )


def transform(
    C: Floats, options: ForwardOptions, labels: Labels = None, threads: int | None = 1
) -> Transformed:
    """`forward` for a batch of shape (m, n, n). A refused item only gets its status and reason."""
    z, x, distance = _logarithms(C, options, threads)
    refused = np.isnan(distance)
    sentences = np.array([explain(C[i], options, labels) for i in np.flatnonzero(refused)], str)
    reason = np.zeros(len(C), sentences.dtype)
    reason[refused] = sentences
    codes = np.where(refused, 2, distance > 0)
    status = np.array(_STATUSES[: codes.max(initial=0) + 1]).take(codes)
    return Transformed(z, x, x.sum(axis=1), status, reason, distance)


def describe_repair(distance: Floats, floor: float) -> str:
    """A sentence on how far the matrices of a batch were moved."""
    nearest = f"the nearest correlation matrix with no eigenvalue below {floor:g}"
    moved = f"{np.nanmax(distance):.4g} in the Frobenius norm"
    if distance.size == 1:
        return f"Repaired the matrix to {nearest}, which moved it by {moved}."
    count = f"{np.count_nonzero(distance > 0):,} of {distance.size:,} matrices"
    return f"Repaired {count}, each to {nearest}, which moved them by at most {moved}."


def seconds(n: int, options: ForwardOptions) -> float:
    """The time for one n x n matrix within a factor of about three, if a repair is needed too."""
    logarithm = 5e-7 + 6e-8 * n**2 + 2e-10 * n**3
    return logarithm if options.repair is None else 2e-3 + 15 * logarithm


def _logarithms(
    C: Floats, options: ForwardOptions, threads: int | None
) -> tuple[Floats, Floats, Floats]:
    """z, x and the distance moved for each matrix. All three are NaN for one that is refused."""
    m, n, _ = C.shape
    z, x, distance = np.empty((m, n * (n - 1) // 2)), np.empty((m, n)), np.zeros(m)
    step = max(1, _CHUNK_ENTRIES // n**2)

    def work(rows: slice) -> None:
        for start in range(rows.start, rows.stop, step):
            chunk = slice(start, min(start + step, rows.stop))
            refused = _fill(C[chunk], options, z[chunk], x[chunk], distance[chunk])
            z[chunk][refused] = x[chunk][refused] = distance[chunk][refused] = np.nan

    with one_blas_thread():
        over_rows(work, m, seconds(n, ForwardOptions()), threads)
    return z, x, distance


def _fill(C: Floats, options: ForwardOptions, z: Floats, x: Floats, distance: Floats) -> Flags:
    """Write the results for a chunk of matrices, and tell which of them to refuse."""
    C = checks.completed(C)
    R, fit = checks.normalized(C, options.standardize)
    z[:], x[:], smallest, largest = logarithm(R, options.order)
    if options.repair is None:
        return ~fit | (smallest <= checks.noise(C, smallest, largest))
    for i in np.flatnonzero(fit & (smallest < options.floor)):
        if (X := nearest_correlation(R[i], options.floor)) is not None:
            distance[i] = np.linalg.norm(X - R[i])
            z[i], x[i], smallest[i], largest[i] = (a[0] for a in logarithm(X[None], options.order))
    return ~fit | (smallest <= checks.float64_noise(C.shape[-1], largest))


def explain(C: Floats, options: ForwardOptions, labels: Labels) -> str:
    """Why one matrix was refused, and the remedy."""
    C = checks.completed(C[None])
    if options.repair and checks.normalized(C, options.standardize)[1][0]:
        return f"float64 cannot hold a repair with the floor {options.floor:g}. Raise floor."
    return checks.explain_refusal(C[0], options.standardize, labels)
