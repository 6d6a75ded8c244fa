"""exp A[x] and the model of the Hessian for one problem, in float32 or in float64.

Every function is compiled for both precisions, which it takes from its `Work`.
"""

import math
from typing import Any, NamedTuple

from invgft._core.rules import MAX_Z
from invgft._kernels.compiled import polynomials as poly
from invgft._kernels.compiled.elementary import LN2
from invgft._kernels.compiled.equispaced import MOST_PARTS
from invgft._kernels.compiled.jit import inline, kernel
from invgft._kernels.compiled.panels.algebra import (
    add_to_diagonal,
    cholesky,
    cholesky_solve,
    diagonal_of_product,
    entry_at,
    multiply,
)
from invgft._kernels.compiled.panels.spectrum import ROWS_NEEDED
from invgft._kernels.compiled.policy import TINY
from invgft._kernels.compiled.quadrature import MOST_LEVELS, WEIGHTS, rule_for
from invgft._kernels.compiled.simd import Block, nbytes, scalars, view, width

# Z and Z^2, then the levels and two for the Hessian's products, or what a likelihood needs.
MATRICES = 2 + max(MOST_LEVELS, MOST_PARTS) + 2


class Work(NamedTuple):
    """The memory of one precision. Only the pages that a problem reaches are ever touched."""

    n: int
    Z: Block
    Z2: Block
    M: Block  # scratch matrices; after an evaluation M[k] is the kth square of the polynomial
    flat: Block  # the same, each matrix as one row of vectors
    U: Block  # the factor of the Hessian
    rows: Block  # scratch vectors of length n
    powers: Block  # the true kth square is 2^powers[k] M[k]


@inline
def work_in(memory: Any, factor: Any, element: Any, lanes: int, n: int, powers: Block) -> Work:
    """Lay out a Work over two arrays of bytes: its scratch, and the place of its factor."""
    panels = (n + lanes - 1) // lanes
    padded = panels * lanes
    rows = view(memory, element, (ROWS_NEEDED, panels))
    memory = memory[nbytes(rows) :]
    given = view(memory, element, (2, panels, padded))
    memory = memory[nbytes(given) :]
    M = view(memory, element, (MATRICES - 2, panels, padded))
    flat = view(memory, element, (MATRICES - 2, panels * padded))
    U = view(factor, element, (panels + 1, padded))
    return Work(n, given[0], given[1], M, flat, U, rows, powers)


@kernel
def load(work: Work, z: Any, by_row: bool) -> bool:
    """Form Z and its square, unless z has a value that is not finite or is beyond the limit."""
    n, Z, lanes = work.n, work.Z, width(work.Z)
    valid, k = True, 0
    for i in range(n):
        own, lane = Z[i // lanes], i % lanes
        own[i, lane] = 0.0
        for j in range(0 if by_row else i + 1, i if by_row else n):
            valid &= abs(z[k]) <= MAX_Z
            own[j, lane] = Z[j // lanes, i, j % lanes] = z[k]
            k += 1
    if valid:
        multiply(work.Z2, Z, Z, n, 1.0, False)
    return valid


@inline
def levels_for(divisor: float) -> int:
    """The least s >= 1 with 2^s >= `divisor`, or one more than MOST_LEVELS."""
    levels = 1
    while levels <= MOST_LEVELS and not divisor <= 1 << levels:
        levels += 1
    return levels


@kernel
def first_powers(work: Work, x: Block, centre: float) -> None:
    """B = A[x] - centre I, and B^2. Only the diagonal moves, so Z^2 stands in for the product."""
    n, Z, Z2, B, B2, y = work.n, work.Z, work.Z2, work.M[poly.B1], work.M[poly.B2], work.rows[0]
    shifted, lanes = scalars(y), width(Z)
    for i in range(n):
        shifted[i] = x[i] - centre
    for q in range(Z.shape[0]):
        columns = y[q]
        for k in range(n):
            B[q, k] = z = Z[q, k]
            B2[q, k] = Z2[q, k] + (columns + shifted[k]) * z
    for i in range(n):
        B[i // lanes, i, i % lanes] = shifted[i]
        B2[i // lanes, i, i % lanes] += shifted[i] * shifted[i]


@inline
def _finish_polynomial(work: Work, v0: float, w0: float) -> None:
    n, M = work.n, work.M
    for start in range(0, work.flat.shape[1], M.shape[2]):
        poly.add_y_to_v(work.flat, start, start + n)
    add_to_diagonal(M[poly.V], n, v0)
    multiply(M[poly.W], M[poly.V], M[poly.Y], n, 1.0, True)
    add_to_diagonal(M[poly.W], n, w0)


@kernel
def rough_polynomial(work: Work, levels: int) -> None:
    """exp(B / 2^levels) to float32, in two products."""
    n, M = work.n, work.M
    for start in range(0, work.flat.shape[1], M.shape[2]):
        poly.rough_terms(work.flat, start, start + n, 1 / (1 << levels))
    add_to_diagonal(M[poly.P], n, poly.P8[0])
    multiply(M[poly.Y], M[poly.P], M[poly.Q], n, 1.0, False)
    _finish_polynomial(work, poly.V8[0], poly.W8[0])


@kernel
def higher_powers(work: Work) -> float:
    """B^3 and B^6. Returns the 12-norm of the eigenvalues of B, a certain bound on each."""
    n, M = work.n, work.M
    multiply(M[poly.B3], M[poly.B1], M[poly.B2], n, 1.0, False)
    multiply(M[poly.B6], M[poly.B3], M[poly.B3], n, 1.0, False)
    return float(diagonal_of_product(work.rows[0], M[poly.B6], M[poly.B6], n) ** (1 / 12))


@kernel
def fine_polynomial(work: Work, scale: float) -> None:
    """exp(`scale` B) to float64, in two products after the `higher_powers`."""
    n, M = work.n, work.M
    for start in range(0, work.flat.shape[1], M.shape[2]):
        poly.fine_terms(work.flat, start, start + n, scale)
    multiply(M[poly.Y], M[poly.P], M[poly.Q], n, 1.0, True)
    _finish_polynomial(work, poly.V18[0], poly.W18[0])


@kernel
def _size(M: Block, n: int) -> int:
    """log2 of the largest entry of a positive definite matrix, to divide by without rounding."""
    largest = 0.0
    for i in range(n):
        largest = max(largest, entry_at(M, i, i))
    return math.frexp(largest)[1] - 1


@kernel
def square_up(work: Work, levels: int, centre: float, ell: Block) -> float:
    """Square the polynomial up to exp(B / 2), and set ell = log diag exp A. Returns log(tr / n)."""
    n, M, powers, sums = work.n, work.M, work.powers, work.rows[0]
    powers[0] = 0
    for k in range(1, levels):
        size = _size(M[k - 1], n)
        multiply(M[k], M[k - 1], M[k - 1], n, math.ldexp(1.0, -2 * size), False)
        powers[k] = 2 * (powers[k - 1] + size)
    half = M[levels - 1]
    mean = diagonal_of_product(sums, half, half, n) / n
    shift: float = centre + 2 * powers[levels - 1] * LN2 + math.log(mean)
    for i in range(n):
        ell[i] = shift + math.log(scalars(sums)[i] / mean + TINY)
    return shift


@kernel
def factorize(work: Work, levels: int, spread: float, blend: float) -> bool:
    """Factorize D^-1/2 ((1 - blend) H + blend D) D^-1/2, in `levels` - 1 products.

    Scaled like that, the matrix changes little from one point to the next.
    """
    n, M, H, powers, scales = work.n, work.M, work.U, work.powers, work.rows[0]
    weights, lanes = WEIGHTS[levels, rule_for(spread, levels)], width(H)
    rest, rest_power = M[levels - 1], powers[levels - 1]  # exp((1 - t) B), from t = 1/2 down
    diagonal_of_product(scales, rest, rest, n)
    for q in range(scales.shape[0]):
        scales[q] = 1.0 / math.sqrt(scales[q] + TINY)
    for node in range(1, levels + 1):
        power, own = M[levels - node], powers[levels - node]
        if node > 1:
            size, product = _size(rest, n) + _size(power, n), M[levels + node % 2]
            multiply(product, rest, power, n, math.ldexp(1.0, -size), False)
            rest, rest_power = product, rest_power + own + size
        weight = math.ldexp((1 - blend) * weights[node], own + rest_power - 2 * powers[levels - 1])
        for q in range(scales.shape[0]):
            columns = scales[q] * weight
            for k in range(min(n, (q + 1) * lanes)):
                term = (power[q, k] * columns) * (rest[q, k] * scalars(scales)[k])
                H[q, k] = H[q, k] + term if node > 1 else term
    add_to_diagonal(H, n, (1 - blend) * weights[0] + blend)
    return cholesky(H, n)


@kernel
def newton_step(work: Work, root_d: Block, ell: Block, delta: Block) -> None:
    """Solve H delta = -D ell with the factor at hand."""
    v = work.rows[0]
    v[v.shape[0] - 1] = 0.0
    for i in range(work.n):
        scalars(v)[i] = -root_d[i] * ell[i]
    cholesky_solve(work.U, v, work.n)
    for i in range(work.n):
        delta[i] = scalars(v)[i] / root_d[i]
