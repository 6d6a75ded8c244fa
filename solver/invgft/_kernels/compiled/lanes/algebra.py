"""Linear algebra on as many symmetric matrices as a vector has lanes.

A matrix is one row of vectors: its diagonal, and then its other entries in the order of z. The
table `at` gives the place of each entry. No lane ever reads another.
"""

import math
from typing import Any, TypeAlias

from numba import types

from invgft._kernels.compiled.cpu import REGISTER_BITS
from invgft._kernels.compiled.jit import inline, kernel
from invgft._kernels.compiled.simd import Block, Vector, VectorType, like, registers, view

LANES = REGISTER_BITS // 32  # one register of float32, two of float64
SINGLE, DOUBLE = VectorType(types.float32, LANES), VectorType(types.float64, LANES)

Three: TypeAlias = tuple[Vector, Vector, Vector]


@kernel
def place_table(memory: Any, n: int, by_row: bool) -> Block:
    """The table `at`. Two more rows and columns repeat the last, so that any n fills its blocks."""
    at, place = view(memory, types.int32, (n + 2, n + 2)), n
    for i in range(n):
        at[i, i] = i
        for j in range(0 if by_row else i + 1, i if by_row else n):
            at[i, j] = at[j, i] = place
            place += 1
    for i in range(n + 2):
        for j in range(n, n + 2):
            at[i, j] = at[j, i] = at[min(i, n - 1), n - 1]
    return at


@kernel
def fill_lanes(block: Block, offset: int, rows: Any) -> None:
    """Put a row in each lane of `block`, from `offset` on. The last fills the spare lanes."""
    for lane in range(LANES):
        row = rows[min(lane, len(rows) - 1)]
        for k in range(len(row)):
            block[offset + k, lane] = row[k]


@inline
def _three(M: Block, places: Block, j: int, part: int) -> Three:
    return M[places[j], part], M[places[j + 1], part], M[places[j + 2], part]


@inline
def _plus(sums: Three, a: Vector, b: Three) -> Three:
    return sums[0] + a * b[0], sums[1] + a * b[1], sums[2] + a * b[2]


@inline
def _block(
    out: Block, A: Block, B: Block, at: Block, i: int, j: int, part: int, add: bool
) -> tuple[Three, Three, Three]:
    """Rows i to i + 2 and columns j to j + 2 of A B, or of `out` + A B."""
    zero = like(out, 0.0)
    top = middle = bottom = (zero, zero, zero)
    if add:
        top = _three(out, at[i], j, part)
        middle = _three(out, at[i + 1], j, part)
        bottom = _three(out, at[i + 2], j, part)
    for k in range(at.shape[0] - 2):
        a, b = _three(A, at[k], i, part), _three(B, at[k], j, part)
        top, middle, bottom = _plus(top, a[0], b), _plus(middle, a[1], b), _plus(bottom, a[2], b)
    return top, middle, bottom


@inline
def _store(M: Block, places: Block, j: int, part: int, values: Three) -> None:
    M[places[j], part], M[places[j + 1], part], M[places[j + 2], part] = values


@kernel
def multiply(out: Block, A: Block, B: Block, at: Block, add: bool) -> None:
    """The lower triangle of out = A B, or with `add`, of out += A B."""
    out, A, B = registers(out), registers(A), registers(B)  # nine sums fit, but not eighteen
    for part in range(out.shape[1]):
        for i in range(0, at.shape[0] - 2, 3):
            for j in range(0, i, 3):
                top, middle, bottom = _block(out, A, B, at, i, j, part, add)
                _store(out, at[i], j, part, top)
                _store(out, at[i + 1], j, part, middle)
                _store(out, at[i + 2], j, part, bottom)
            top, middle, bottom = _block(out, A, B, at, i, i, part, add)
            out[i, part] = top[0]
            out[at[i + 1, i], part], out[at[i + 1, i + 1], part] = middle[0], middle[1]
            _store(out, at[i + 2], i, part, bottom)


@kernel
def diagonal_of_product(out: Block, A: Block, B: Block, at: Block) -> None:
    n = at.shape[0] - 2
    for i in range(n):
        total = like(A, 0.0)
        for k in range(n):
            total += A[at[i, k]] * B[at[i, k]]
        out[i] = total


@kernel
def times_vector(out: Block, M: Block, v: Block, at: Block) -> None:
    n = at.shape[0] - 2
    for i in range(n):
        total = like(M, 0.0)
        for k in range(n):
            total += M[at[i, k]] * v[k]
        out[i] = total


@inline
def add_to_diagonal(M: Block, n: int, value: Vector) -> None:
    for i in range(n):
        M[i] += value


@inline
def squared_norm(M: Block, at: Block) -> Vector:
    """The square of the Frobenius norm, summed alike for both orders of z."""
    total = like(M, 0.0)
    for i in range(at.shape[0] - 2):
        row = 0.5 * M[i] * M[i]
        for j in range(i):
            row += M[at[i, j]] * M[at[i, j]]
        total += row
    return 2.0 * total


@kernel
def cholesky(L: Block, M: Block, at: Block) -> Vector:
    """Factorize M = L L', and give the mask of the lanes in which that succeeded.

    L is a triangle stored row after row, with the reciprocals of its diagonal.
    """
    n, reciprocal = at.shape[0] - 2, like(M, 1.0)
    for j in range(n):
        own = row = j * (j + 1) // 2
        for i in range(j, n):
            value = M[at[j, i]]
            for k in range(j):
                value -= L[row + k] * L[own + k]
            if i == j:
                L[row + j] = reciprocal = 1.0 / math.sqrt(value)
            else:
                L[row + j] = value * reciprocal
            row += i + 1
    return reciprocal < math.inf  # a bad pivot makes NaN of all that follow


@kernel
def cholesky_solve(L: Block, v: Block, n: int) -> None:
    """Replace v by (L L')^-1 v."""
    row = 0
    for i in range(n):
        value = v[i]
        for k in range(i):
            value -= L[row + k] * v[k]
        v[i] = value * L[row + i]
        row += i + 1
    for i in range(n - 1, -1, -1):
        row -= i + 1
        v[i] = value = v[i] * L[row + i]
        for k in range(i):
            v[k] -= L[row + k] * value
