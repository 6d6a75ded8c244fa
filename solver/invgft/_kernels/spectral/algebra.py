"""What the formulas are made of, in NumPy. `compiled.spectral.algebra` has each name again.

For a group of m items, a number has shape (m, 1, 1), a vector (1, m, 1, n) and a matrix
(1, 1, m, n, n). For one item a number is a scalar, whose arithmetic is ten times as fast. No result
may share memory with an operand, unless a function says so.
"""

from functools import lru_cache
from typing import Any

import numpy as np

from invgft._core.report import Status
from invgft._core.threads import check_interrupt
from invgft._kernels.spectral.state import (
    FACTS,
    MATRICES,
    PLACES,
    SCRATCH_MATRICES,
    SCRATCH_VECTORS,
    SOLUTION,
    TARGET,
    VECTORS,
    Matrix,
    Number,
    Spectrum,
    Table,
    Vector,
)


def new_spectrum(n: int, items: int, by_row: bool, status: Any) -> Spectrum:
    """The memory for groups of so many items."""
    M, v = np.zeros((MATRICES, 1, 1, items, n, n)), np.ones((VECTORS, 1, items, 1, n))
    places = np.zeros((PLACES, items), np.intp)
    facts = np.zeros(FACTS if items == 1 else (FACTS, items, 1, 1))
    S, r = M[4 : 4 + SCRATCH_MATRICES], v[2 : 2 + SCRATCH_VECTORS]
    spare = S, r, M[4 + len(S) :], v[2 + len(r) :]
    return Spectrum(
        n, 1, 1, items, by_row, places, status, facts, v[0], v[1], M[0], M[1], M[2], M[3], *spare
    )


# Numbers


def exp(x: Number) -> Number:
    return np.exp(x)


def log(x: Number) -> Number:
    return np.log(x)


def sqrt(x: Number) -> Number:
    return np.sqrt(x)


def where(mask: Number, a: Number, b: Number) -> Number:
    """`a` where `mask` holds, and else `b`. At most one of the two may be a plain float."""
    return np.where(mask, a, b) if type(mask) is np.ndarray else np.float64(a if mask else b)


def any_item(mask: Number) -> bool:
    return bool(np.count_nonzero(mask) if type(mask) is np.ndarray else mask)


def number(s: Spectrum, value: float) -> Number:
    """`value` for every item."""
    return np.float64(value) if s.lanes == 1 else np.full((s.lanes, 1, 1), value)


def _numbers(values: Any) -> Number:
    """From a vector with a value for each item."""
    return values[0] if len(values) == 1 else values[:, None, None]


# Vectors and matrices


def down(s: Spectrum, v: Vector, i: int) -> Any:
    """The piece at row `i` of the matrix whose every column is v."""
    return v[i].mT


def on_diagonal(s: Spectrum, i: int, q: int) -> Any:
    """Which entries of the piece [i, q] of a matrix are on the diagonal."""
    return _masks(s.n)[0]


@lru_cache(maxsize=4)
def _masks(n: int) -> tuple[Any, Any]:
    """The diagonal, and what is below it."""
    return np.eye(n, dtype=bool), np.tri(n, k=-1, dtype=bool)


def total(s: Spectrum, v: Vector) -> Number:
    return _numbers(v[0, :, 0].sum(axis=-1))


def maximum(s: Spectrum, v: Vector) -> Number:
    return _numbers(v[0, :, 0].max(axis=-1))


def column_maxima(s: Spectrum, out: Vector, A: Matrix) -> None:
    """The largest absolute value in each column."""
    out[0] = np.abs(A[0, 0]).max(axis=-2, keepdims=True)


def vector_times(s: Spectrum, out: Vector, v: Vector, A: Matrix) -> None:
    """out = v' A."""
    np.matmul(v[0], A[0, 0], out=out[0])


def product(s: Spectrum, out: Matrix, A: Matrix, B: Matrix, symmetric: bool) -> None:
    """out = A' B. If that is known to be `symmetric`, half of the work may be saved."""
    check_interrupt()
    np.matmul(A[0, 0].mT, B[0, 0], out=out[0, 0])


def transpose(s: Spectrum, out: Matrix, A: Matrix) -> None:
    out[0, 0] = A[0, 0].mT


def sum_hessian(s: Spectrum, H: Matrix) -> None:
    """H_ij = p' L p, where p is the product of the rows i and j of Q, entry by entry."""
    Q = s.Q[0, 0]
    p = Q[:, :, None] * Q[:, None]
    H[0, 0] = ((p @ s.L[0, 0][:, None]) * p).sum(axis=-1)


def invert(s: Spectrum, H: Matrix) -> Number:
    """Invert a positive definite matrix in place, and give its log-determinant."""
    usable, lost = _stand_in(s, H)
    H[0, 0] = np.linalg.inv(usable) + lost
    return _numbers(np.linalg.slogdet(usable).logabsdet) + lost


def diagonalize(s: Spectrum, A: Matrix) -> None:
    """Set lam, Q and Qt from a symmetric matrix, which is lost."""
    usable, lost = _stand_in(s, A)
    lam, s.Q[0, 0] = np.linalg.eigh(usable)
    s.lam[0], s.Qt[0, 0] = lam[:, None, :] + lost, s.Q[0, 0].mT


def _stand_in(s: Spectrum, A: Matrix) -> tuple[Any, Number]:
    """A with the identity for each item that LAPACK would raise for, and NaN for those, else 0."""
    finite = _numbers(np.isfinite(A[0, 0]).all(axis=(1, 2)))
    return np.where(finite, A[0, 0], _masks(s.n)[0]), where(finite, 0.0, np.nan)


# The caller's arrays. `place` is a row of `s.places`. What is not finite marks its item.


def locate(s: Spectrum, index: Table, first: int, items: int, solutions: int) -> bool:
    """Take the items from `first` on into the group, and tell whether any z differs from before.

    The last of all items fills the group up. `index` has the places of each item, or has no rows
    where item k is in row k of everything.
    """
    before = s.places[SOLUTION].copy()
    chosen = np.minimum(first + np.arange(s.lanes), items - 1)
    s.places[:] = index[chosen].T if len(index) else chosen
    s.places[SOLUTION] = np.minimum(s.places[SOLUTION], solutions - 1)
    return not first or bool((before != s.places[SOLUTION]).any())


def mark(s: Spectrum, mask: Number, status: int) -> None:
    """Give `status` to the items of `mask` that have none yet."""
    if any_item(mask):
        items = s.places[TARGET][np.ravel(mask)]
        s.status[items[s.status[items] == 0]] = status


def _read(s: Spectrum, table: Table, place: int) -> Any:
    rows = table.take(s.places[place], axis=0, mode="clip")
    mark(s, ~np.isfinite(rows).all(axis=1), Status.INVALID_INPUT)
    return rows


def _write(s: Spectrum, table: Table, rows: Any) -> None:
    if table.shape[1]:
        table[s.places[TARGET]] = rows = rows.reshape(s.lanes, -1)
        mark(s, ~np.isfinite(rows).all(axis=1), Status.OVERFLOW)


def _below_diagonal(s: Spectrum, M: Matrix) -> tuple[Any, Any]:
    """A view of M, and the mask in it that reads the lower triangle in the order of z."""
    lower = _masks(s.n)[1]
    return (M[0, 0], lower) if s.by_row else (M[0, 0].mT, lower.T)


def load_number(s: Spectrum, table: Table, place: int) -> Number:
    """The only column of `table`, or zero if it has none. This alone marks no item."""
    if not table.shape[1]:
        return number(s, 0.0)
    return _numbers(table[:, 0].take(s.places[place], mode="clip"))


def load_vector(s: Spectrum, out: Vector, table: Table, place: int) -> None:
    """A table without columns gives zeros."""
    out[0, :, 0] = _read(s, table, place) if table.shape[1] else 0


def load_vecl(s: Spectrum, out: Matrix, table: Table, place: int) -> None:
    """The symmetric matrix with a zero diagonal that has these entries below it."""
    out[0, 0] = 0
    view, mask = _below_diagonal(s, out)
    view[:, mask] = _read(s, table, place)
    out[0, 0] += out[0, 0].mT.copy()


def load_matrix(s: Spectrum, out: Matrix, table: Table, place: int) -> None:
    out[0, 0] = _read(s, table, place).reshape(-1, s.n, s.n)


def store_number(s: Spectrum, table: Table, value: Number) -> None:
    """This and the next two do nothing to a table without columns."""
    _write(s, table, value)


def store_vector(s: Spectrum, table: Table, v: Vector) -> None:
    _write(s, table, v[0])


def store_vecl(s: Spectrum, table: Table, M: Matrix) -> None:
    view, mask = _below_diagonal(s, M)
    _write(s, table, view[:, mask])


def store_hollow(s: Spectrum, table: Table, M: Matrix) -> None:
    """The symmetric matrix with a zero diagonal that agrees with M below it."""
    lower = np.tril(M[0, 0], -1)
    _write(s, table, lower + lower.mT)
