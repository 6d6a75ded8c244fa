"""From C to z: checking the call, and reporting what was refused or repaired."""

import warnings
from collections.abc import Callable
from typing import Any, Literal, TypeAlias, get_args

import numpy as np
from numpy.typing import ArrayLike

from invgft._core.arrays import Floats, as_floats
from invgft._core.errors import ConvergenceWarning, InvalidInput, RepairWarning
from invgft._core.options import check_choice, check_count, check_names
from invgft._core.report import Status
from invgft._core.rules import LARGEST_IN_LANES
from invgft._core.vecl import Order
from invgft._forward.logm import ordinary_z
from invgft._forward.options import FLOOR, ForwardOptions, Repair
from invgft._forward.transform import Transformed, transform
from invgft._tables.arguments import unlabel
from invgft._tables.labelled import Names, with_labels

Errors: TypeAlias = Literal["raise", "nan"]


def forward(
    C: ArrayLike,
    *,
    order: Order = "column",
    standardize: bool = False,
    shrinkage: float | None = None,
    repair: Repair | None = None,
    floor: float = FLOOR,
    errors: Errors = "raise",
    threads: int | None = None,
    **unknown: Any,
) -> Floats:
    """The generalized Fisher transformation: z, the below-diagonal elements of log C.

    Rounding noise is forgiven: a diagonal within 1e-4 of 1 is rescaled, and of a matrix that is
    symmetric within 1e-5 the symmetric part is used. One triangle may be NaN throughout.

    Args:
        C: Correlation matrices, of shape (..., n, n). The rows of a DataFrame are matched to its
            columns by their labels, and each DataFrame of a list to the first.
        order: "column" lists (2,1), (3,1), ..., (n,1), (3,2), ...; "row" goes row by row.
        standardize: Take covariance matrices, and scale them to a unit diagonal first.
        shrinkage: A share s from 0 to 1. (1 - s) C + s I is mapped in place of C, which is the
            remedy for a matrix from fewer observations than variables.
        repair: "nearest" replaces a matrix with an eigenvalue below `floor` by the nearest
            correlation matrix without one, in the Frobenius norm.
        floor: The smallest eigenvalue that a repair leaves.
        errors: "raise" refuses the whole call for one bad matrix. "nan" gives that matrix a row
            of NaN, and warns.
        threads: The most cores to use. None means all that are useful.

    Returns:
        z, of shape (..., n(n-1)/2), with the labels of `C`.

    Raises:
        InvalidInput: For a wrong shape or option. Also for the first matrix at fault, naming its
            cell, variable or eigenvalue, unless `errors` is "nan".

    Warns:
        ConvergenceWarning: If a row is NaN, or a matrix is so near singular that its z is noise.
        RepairWarning: If a matrix was repaired. Its `distance` tells how far each one moved.
    """
    if unknown:
        check_names(unknown, (*ForwardOptions.names(), "errors", "threads"))
    check_errors(errors)
    check_count("threads", threads, least=1)
    options = ForwardOptions.parse(
        {
            "order": order,
            "standardize": standardize,
            "shrinkage": shrinkage,
            "repair": repair,
            "floor": floor,
        }
    )
    matrices, names = read_matrices(C)
    small = matrices.ndim == 2 and len(matrices) <= LARGEST_IN_LANES
    if small and not (shrinkage or repair) and (z := ordinary_z(matrices, order)) is not None:
        return with_labels(z, "d", names, order) if names else z
    result = transform(matrices, options, names and names.variables, threads)
    warn_of_statuses(result, errors, stacklevel=3)
    return with_labels(result.z, "d", names, order)


def check_errors(errors: object) -> None:
    """Refuse a value that the keyword `errors` does not have."""
    if errors != "raise":
        check_choice("errors", errors, get_args(Errors))


def warn_of_statuses(
    result: Transformed, errors: Errors, stacklevel: int, name: Callable[[int], str] | None = None
) -> None:
    """Raise or warn for the matrices that were not simply mapped. `name` words a flat index."""
    statuses = result._report["status"]
    if (statuses == Status.OK.value).all():
        return

    def first(status: Status) -> str:
        index = int(np.argmax(statuses == status))
        axes = np.unravel_index(index, statuses.shape)
        place = name(index) if name else ", ".join(map(str, axes))
        return (f"Matrix {place} of the batch: " if place else "") + result._explain(index)

    def warn(status: Status, outcome: str) -> None:
        if count := np.count_nonzero(statuses == status):
            which = f"{count:,} of {statuses.size:,} matrices" if statuses.ndim else "The matrix"
            message = f"{which} got {outcome}. {first(status)}"
            warnings.warn(message, ConvergenceWarning, stacklevel=stacklevel + 1)

    if errors == "raise" and (statuses == Status.INVALID_INPUT).any():
        raise InvalidInput(first(Status.INVALID_INPUT))
    warn(Status.INVALID_INPUT, "a z of NaN")
    warn(Status.ILL_CONDITIONED, "an unreliable z")
    if (statuses == Status.REPAIRED).any():
        distance = np.asarray(result.distance)
        warning = RepairWarning(describe_repair(distance, result._input[1].floor))
        warning.distance = distance[()]
        warnings.warn(warning, stacklevel=stacklevel)


def describe_repair(distance: Floats, floor: float) -> str:
    """How far the matrices of a batch were moved, and what that means for z."""
    nearest = f"the nearest correlation matrix with no eigenvalue below {floor:g}"
    moved = f"{np.nanmax(distance):.4g} in the Frobenius norm"
    if distance.size == 1:
        done = f"Repaired the matrix to {nearest}, which moved it by {moved}."
    else:
        count = f"{np.count_nonzero(distance > 0):,} of {distance.size:,} matrices"
        done = f"Repaired {count}, each to {nearest}, which moved them by at most {moved}."
    return (
        f"{done} However small the move, z depends strongly on floor. "
        "For a matrix from too few observations, use shrinkage instead."
    )


def read_matrices(C: Any) -> tuple[Floats, Names | None]:
    """`unlabel` for square matrices, as float64."""
    C, names = unlabel(C, "C", "nn")
    matrices = as_floats(C, "C")
    check_square(matrices.shape)
    return matrices, names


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
