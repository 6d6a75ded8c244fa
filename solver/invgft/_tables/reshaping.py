"""`vecl` and `unvecl` for callers, whose arguments may carry labels."""

from numpy.typing import ArrayLike

from invgft._core import vecl as plain
from invgft._core.arrays import Floats
from invgft._core.vecl import Order
from invgft._tables.arguments import unlabel
from invgft._tables.labelled import with_labels


def vecl(M: ArrayLike, *, order: Order = "column") -> Floats:
    """Stack the below-diagonal elements of square matrices.

    Args:
        M: Shape (..., n, n). The rows of a DataFrame are first put in the order of its columns.
        order: "column" gives (2,1), (3,1), ..., (n,1), (3,2), ...; "row" gives (2,1), (3,1),
            (3,2), (4,1), ...

    Returns:
        Shape (..., n(n-1)/2).

    Raises:
        InvalidInput: If `M` is not square, or its rows and columns have different labels.
    """
    M, names = unlabel(M, "M", "nn")
    return with_labels(plain.vecl(M, order=order), "d", names, order)


def unvecl(z: ArrayLike, *, order: Order = "column") -> Floats:
    """The symmetric matrices with a zero diagonal whose `vecl` is `z`.

    Args:
        z: Shape (..., n(n-1)/2).
        order: As in `vecl`.

    Returns:
        Shape (..., n, n).

    Raises:
        InvalidInput: If no n gives that length, or names of pairs contradict `order`.
    """
    z, names = unlabel(z, "z", "d", order=order)
    return with_labels(plain.unvecl(z, order=order), "nn", names)
