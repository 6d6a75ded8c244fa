"""Between a symmetric matrix and the vector of its below-diagonal elements."""

import math
from functools import lru_cache
from typing import Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from invgft._core.arrays import Floats, as_floats, as_vectors
from invgft._core.errors import InvalidInput

Order: TypeAlias = Literal["column", "row"]


@lru_cache
def matrix_size(length: int) -> int:
    """The n for which a vector has n (n - 1) / 2 = `length` elements."""
    n = (1 + math.isqrt(1 + 8 * length)) // 2
    below = n * (n - 1) // 2
    if below != length:
        raise InvalidInput(
            f"z has {length} elements, but an n x n matrix has n(n-1)/2 below its diagonal. "
            f"The nearest lengths are {below} (n = {n}) and {below + n} (n = {n + 1})."
        )
    return n


def pairs(n: int, order: Order) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """The row and the column of each element of z. The row is the larger of the two."""
    if order == "column":
        columns, rows = np.triu_indices(n, 1)
    elif order == "row":
        rows, columns = np.tril_indices(n, -1)
    else:
        raise InvalidInput(f"order must be 'column' or 'row', not {order!r}.")
    return rows, columns


def vecl(M: ArrayLike, *, order: Order = "column") -> Floats:
    """Stack the below-diagonal elements of `M`, shape (..., n, n), into (..., n(n-1)/2).

    `order="column"` gives (2,1), (3,1), ..., (n,1), (3,2), ...
    `order="row"` gives (2,1), (3,1), (3,2), (4,1), ...
    """
    M = as_floats(M, "M")
    if M.ndim < 2 or M.shape[-1] != M.shape[-2]:
        raise InvalidInput(f"M has shape {M.shape}. Pass square matrices, of shape (..., n, n).")
    n = M.shape[-1]
    rows, columns = pairs(n, order)
    return np.asarray(M.reshape(*M.shape[:-2], n * n).take(rows * n + columns, axis=-1))


def unvecl(z: ArrayLike, *, order: Order = "column") -> Floats:
    """The symmetric matrices with a zero diagonal whose `vecl` is `z`."""
    z = as_vectors(z, "z")
    n = matrix_size(z.shape[-1])
    rows, columns = pairs(n, order)
    M = np.zeros((*z.shape[:-1], n, n))
    M[..., rows, columns] = M[..., columns, rows] = z
    return M
