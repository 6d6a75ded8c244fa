"""exp A[x] and the model of the Hessian for one problem, in float32 or in float64.

A function that is not named for a precision is compiled for both, and takes it from its `Work`.
"""

import math

import numpy as np

from invgft._kernels.compiled import polynomials as poly
from invgft._kernels.compiled.elementary import LN2
from invgft._kernels.compiled.jit import inline, kernel
from invgft._kernels.compiled.panels.algebra import (
    add_to_diagonal,
    cholesky,
    cholesky_solve,
    diagonal_of_product,
    entry_at,
    multiply,
)
from invgft._kernels.compiled.panels.work import Work
from invgft._kernels.compiled.policy import TINY
from invgft._kernels.compiled.quadrature import MOST_LEVELS, WEIGHTS, rule_for
from invgft._kernels.compiled.simd import Block, scalars, width
from invgft._kernels.compiled.team import spread, task

LONG_SUM = 128  # see `_square`


@inline
def levels_for(divisor: float, least: int) -> int:
    """The first s from `least` on with 2^s >= `divisor`, or one more than MOST_LEVELS."""
    levels = least
    while levels <= MOST_LEVELS and not divisor <= 1 << levels:
        levels += 1
    return levels


@kernel
def _first_powers(start: int, stop: int, M: Block, Z: Block, Z2: Block, y: Block, n: int) -> None:
    B, B2, shifted, lanes = M[poly.B1], M[poly.B2], scalars(y), width(Z)
    for q in range(start, stop):
        columns = y[q]
        for k in range(n):
            B[q, k] = z = Z[q, k]
            B2[q, k] = Z2[q, k] + (columns + shifted[k]) * z
    for i in range(start * lanes, min(stop * lanes, n)):
        B[i // lanes, i, i % lanes] = shifted[i]
        B2[i // lanes, i, i % lanes] += shifted[i] * shifted[i]


@kernel
def first_powers(work: Work, x: Block, centre: float) -> None:
    """B = A[x] - centre I, and B^2. Only the diagonal moves, so Z^2 stands in for the product."""
    n, y = work.n, work.rows[0]
    for i in range(n):
        scalars(y)[i] = x[i] - centre
    spread(work.team, y.shape[0], task(_first_powers, work.M, work.Z, work.Z2, y, n))


@kernel
def higher_powers(work: Work) -> float:
    """B^3 and B^6. Returns the 12-norm of the eigenvalues of B, a certain bound on each.

    It leaves diag B^12 in the first of the scratch rows.
    """
    n, M, team = work.n, work.M, work.team
    multiply(M[poly.B3], M[poly.B1], M[poly.B2], n, 1.0, False, team)
    multiply(M[poly.B6], M[poly.B3], M[poly.B3], n, 1.0, False, team)
    return float(diagonal_of_product(work.rows[0], M[poly.B6], M[poly.B6], n, team) ** (1 / 12))


@kernel
def _f32_terms(start: int, stop: int, flat: Block, padded: int, n: int, scale: float) -> None:
    for q in range(start, stop):
        poly.f32_terms(flat, q * padded, q * padded + n, scale)


@kernel
def _f64_terms(
    start: int, stop: int, flat: Block, padded: int, n: int, scale: float, c: poly.Degree18
) -> None:
    for q in range(start, stop):
        poly.f64_terms(flat, q * padded, q * padded + n, scale, c)


@kernel
def _add_y_to_v(start: int, stop: int, flat: Block, padded: int, n: int) -> None:
    for q in range(start, stop):
        poly.add_y_to_v(flat, q * padded, q * padded + n)


@inline
def _finish_factors(work: Work, v0: float, w0: float) -> None:
    n, M = work.n, work.M
    spread(work.team, M.shape[1], task(_add_y_to_v, work.flat, M.shape[2], n))
    add_to_diagonal(M[poly.V], n, v0)
    add_to_diagonal(M[poly.W], n, w0)


@kernel
def f32_factors(work: Work, scale: float) -> None:
    """V, Y and W with V Y + W = exp(`scale` B) to float32, in one product."""
    n, M = work.n, work.M
    spread(work.team, M.shape[1], task(_f32_terms, work.flat, M.shape[2], n, scale))
    add_to_diagonal(M[poly.P], n, poly.P8[0])
    multiply(M[poly.Y], M[poly.P], M[poly.Q], n, 1.0, False, work.team)
    _finish_factors(work, poly.V8[0], poly.W8[0])


@kernel
def f64_factors(work: Work, scale: float, c: poly.Degree18) -> None:
    """`f32_factors` for the polynomial `c`, in one product after the `higher_powers`."""
    n, M = work.n, work.M
    spread(work.team, M.shape[1], task(_f64_terms, work.flat, M.shape[2], n, scale, c))
    multiply(M[poly.Y], M[poly.P], M[poly.Q], n, 1.0, True, work.team)
    _finish_factors(work, c.V[0], c.W[0])


@inline
def multiply_out(work: Work) -> None:
    """Turn the factors into the polynomial, in M[0]."""
    M = work.M
    multiply(M[poly.W], M[poly.V], M[poly.Y], work.n, 1.0, True, work.team)


@kernel
def _size(M: Block, n: int) -> int:
    """log2 of the largest entry of a positive definite matrix, to divide by without rounding."""
    largest = 0.0
    for i in range(n):
        largest = max(largest, entry_at(M, i, i))
    return math.frexp(largest)[1] - 1


@kernel
def _square(out: Block, M: Block, scale: float, work: Work) -> None:
    """out = scale M^2.

    In a long sum, each term that follows the large one from the diagonal is rounded at its size.
    That is most of the noise in ell, so a large matrix sums its diagonal again without that term.
    """
    n, lanes, own, others = work.n, width(M), scalars(work.rows[0]), work.rows[1]
    multiply(out, M, M, n, scale, False, work.team)
    if n > LONG_SUM:
        for i in range(n):
            own[i], M[i // lanes, i, i % lanes] = entry_at(M, i, i), 0.0
        diagonal_of_product(others, M, M, n, work.team)
        for i in range(n):
            M[i // lanes, i, i % lanes] = own[i]
            out[i // lanes, i, i % lanes] = scale * (scalars(others)[i] + np.float64(own[i]) ** 2)


@kernel
def square_up(work: Work, levels: int, centre: float, ell: Block) -> float:
    """From the factors to ell = log diag exp A, in `levels` products. Returns log(tr / n).

    Of the last product only the diagonal is needed: that of the square of exp(B / 2), or with no
    levels, of V Y.
    """
    n, M, powers, sums, team = work.n, work.M, work.powers, work.rows[0], work.team
    if levels:
        multiply_out(work)
        powers[0] = 0
        for k in range(1, levels):
            size = _size(M[k - 1], n)
            _square(M[k], M[k - 1], math.ldexp(1.0, -2 * size), work)
            powers[k] = 2 * (powers[k - 1] + size)
        trace = diagonal_of_product(sums, M[levels - 1], M[levels - 1], n, team)
        centre += 2 * powers[levels - 1] * LN2
    else:
        diagonal_of_product(sums, M[poly.V], M[poly.Y], n, team)
        trace = 0.0
        for i in range(n):
            scalars(sums)[i] += entry_at(M[poly.W], i, i)
            trace += scalars(sums)[i]
    mean = trace / n
    shift: float = centre + math.log(mean)
    for i in range(n):
        ell[i] = shift + math.log(scalars(sums)[i] / mean + TINY)
    return shift


@kernel
def _add_node(
    start: int,
    stop: int,
    H: Block,
    pair: tuple[Block, Block],
    scales: Block,
    n: int,
    weight: float,
    first: bool,
) -> None:
    """Add the pair's scaled product, entry by entry, to the upper triangle of H."""
    power, rest = pair
    for q in range(start, stop):
        columns = scales[q] * weight
        for k in range(min(n, (q + 1) * width(H))):
            term = (power[q, k] * columns) * (rest[q, k] * scalars(scales)[k])
            H[q, k] = term if first else H[q, k] + term


@kernel
def factorize(work: Work, levels: int, extent: float, blend: float, lean: float) -> bool:
    """Factorize D^-1/2 ((1 - blend) H + blend D) D^-1/2, in `levels` - 1 products.

    `extent` is the spread of the eigenvalues. Scaled like that, the matrix changes little from one
    point to the next. On the way to x*, row and column i still grow by about -`lean` ell_i / 2, and
    the factor allows for that.
    """
    n, M, H, powers, scales, team = work.n, work.M, work.U, work.powers, work.rows[0], work.team
    weights = WEIGHTS[levels, rule_for(extent, levels)]
    rest, rest_power = M[levels - 1], powers[levels - 1]  # exp((1 - t) B), from t = 1/2 down
    mean = diagonal_of_product(scales, rest, rest, n, team) / n
    for q in range(scales.shape[0]):
        scales[q] = (1.0 - lean / 2 * (scales[q] / mean - 1.0)) / math.sqrt(scales[q] + TINY)
    for node in range(1, levels + 1):
        power, own = M[levels - node], powers[levels - node]
        if node > 1:
            size, product = _size(rest, n) + _size(power, n), M[levels + node % 2]
            multiply(product, rest, power, n, math.ldexp(1.0, -size), False, team)
            rest, rest_power = product, rest_power + own + size
        weight = math.ldexp((1 - blend) * weights[node], own + rest_power - 2 * powers[levels - 1])
        spread(team, M.shape[1], task(_add_node, H, (power, rest), scales, n, weight, node == 1))
    add_to_diagonal(H, n, (1 - blend) * weights[0] + blend)
    return cholesky(H, n, team)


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
