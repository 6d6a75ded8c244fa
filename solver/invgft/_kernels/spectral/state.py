"""The memory in which the formulas work on a group of items.

A formula sees three kinds of value, each for all the items of the group at once. A number has
the arithmetic of a float. A vector is read in pieces, `v[q]` for q < `s.columns`, and a matrix as
`M[i, q]` for i < `s.rows`. `algebra.down(s, v, i)` is the part of v that goes with the row index.
What a piece holds depends on the layout:

    NumPy   the whole vector or matrix of every item, so that each loop runs once
    lanes   one entry of as many items as a SIMD vector has lanes
    single  adjacent entries of one row of a single item
"""

from typing import Any, NamedTuple, TypeAlias

Number: TypeAlias = Any
Vector: TypeAlias = Any
Matrix: TypeAlias = Any
Table: TypeAlias = Any  # a caller's array, with a row for each item or one row for all

# The rows of `Spectrum.places`: for each item, its row in z, in two operands and in the results.
PLACES = 4
SOLUTION, FIRST, SECOND, TARGET = range(PLACES)

# The entries of `Spectrum.facts`.
FACTS = 4
LOWEST, SPREAD, LOG_DET_C, LOG_DET_H = range(FACTS)

SCRATCH_MATRICES, SCRATCH_VECTORS = 3, 3
SPARE_MATRICES, SPARE_VECTORS = 5, 6
MATRICES = 4 + SCRATCH_MATRICES + SPARE_MATRICES
VECTORS = 2 + SCRATCH_VECTORS + SPARE_VECTORS


class Spectrum(NamedTuple):
    """A = Q diag(lam) Q' for a group of items, what follows from it, and scratch memory."""

    n: int
    rows: int
    columns: int
    lanes: int  # the items in a group
    by_row: bool  # the order of z
    places: Any
    status: Any  # of every item of the call
    facts: Any
    lam: Vector
    ones: Vector
    Q: Matrix
    Qt: Matrix
    L: Matrix  # the divided differences of exp at lam
    H_inverse: Matrix
    S: Any  # scratch matrices and vectors, which any function that takes `s` may overwrite
    r: Any
    M: Any  # spare matrices and vectors, which belong to the formula
    v: Any
