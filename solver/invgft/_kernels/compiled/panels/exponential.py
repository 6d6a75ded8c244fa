"""exp A[x] and the model of the Hessian for one problem, in float32 or in float64.

A function that is not named for a precision is compiled for both, and takes it from its `Work`.
"""

import math
from typing import Any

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
from invgft._kernels.compiled.simd import (
    Block,
    Vector,
    scalars,
    width,
)
from invgft._kernels.compiled.team import share_out, task

LONG_SUM = 128  # see `_square`


@inline
def levels_for(divisor: float, least: int) -> int:
    """The first s from `least` on with 2^s >= `divisor`, or one more than MOST_LEVELS."""
    levels = least
    while levels <= MOST_LEVELS and not divisor <= 1 << levels:
        levels += 1
    return levels


@inline
def square(work: Work, k: int) -> Block:
    """The kth square of the polynomial. They leave Y, P and Q for `add_roots` or an `update`."""
    return work.M[k + 3 if k >= poly.Y else k if k >= 0 else poly.Y - 1 - k]


@inline
def centred(work: Work, x: Block, centre: float) -> Block:
    """y = x - centre, the diagonal of B, in the first of the scratch rows."""
    y = work.rows[0]
    for i in range(work.n):
        scalars(y)[i] = x[i] - centre
    return y


@inline
def low_powers(Z: Block, Z2: Block, y: Block, q: int, k: int) -> tuple[Vector, Vector]:
    """Row k of B and B^2 in panel q, but for y and y^2 on the diagonal.

    Only the diagonal of B moves, so Z^2 stands in for a product.
    """
    return Z[q, k], Z2[q, k] + (y[q] + scalars(y)[k]) * Z[q, k]


@inline
def combination(c: Any, scale: float, matrices: tuple[Vector, ...]) -> Vector:
    """The sum of c times I, `scale` B, its square and more, but for the `diagonal_part`."""
    total = (c[2] * scale * scale) * matrices[1] + (c[1] * scale) * matrices[0]
    for j in range(3, len(c)):
        total += c[j] * matrices[j - 1]
    return total


@inline
def diagonal_part(c: Any, b: float) -> float:
    """What a `combination` of the `low_powers` lacks where `scale` B has `b` on its diagonal."""
    return float(c[0] + b * (c[1] + b * c[2]))


@kernel
def _first_powers(start: int, stop: int, M: Block, Z: Block, Z2: Block, y: Block, n: int) -> None:
    B, B2, shifted, lanes = M[poly.B1], M[poly.B2], scalars(y), width(Z)
    for q in range(start, stop):
        for k in range(n):
            B[q, k], B2[q, k] = low_powers(Z, Z2, y, q, k)
    for i in range(start * lanes, min(stop * lanes, n)):
        B[i // lanes, i, i % lanes] = shifted[i]
        B2[i // lanes, i, i % lanes] += shifted[i] * shifted[i]


@kernel
def first_powers(work: Work, x: Block, centre: float) -> None:
    """B = A[x] - centre I, and B^2."""
    y = centred(work, x, centre)
    share_out(work.team, y.shape[0], task(_first_powers, work.M, work.Z, work.Z2, y, work.n))


@kernel
def higher_powers(work: Work) -> float:
    """B^3 and B^6. Returns the 12-norm of the eigenvalues of B, a certain bound on each."""
    n, M, team = work.n, work.M, work.team
    multiply(M[poly.B3], M[poly.B1], M[poly.B2], n, 1.0, False, team)
    multiply(M[poly.B6], M[poly.B3], M[poly.B3], n, 1.0, False, team)
    return float(diagonal_of_product(work.rows[0], M[poly.B6], M[poly.B6], n, team) ** (1 / 12))


@kernel
def _exact_terms(start: int, stop: int, flat: Block, padded: int, n: int, scale: float) -> None:
    for q in range(start, stop):
        poly.f64_terms(flat, q * padded, q * padded + n, scale)


@kernel
def _add_y_to_v(start: int, stop: int, flat: Block, padded: int, n: int) -> None:
    for q in range(start, stop):
        poly.add_y_to_v(flat, q * padded, q * padded + n)


@kernel
def exact_factors(work: Work, scale: float) -> None:
    """V, Y and W with V Y + W = exp(`scale` B), in one product after the `higher_powers`."""
    n, M = work.n, work.M
    share_out(work.team, M.shape[1], task(_exact_terms, work.flat, M.shape[2], n, scale))
    multiply(M[poly.Y], M[poly.P], M[poly.Q], n, 1.0, True, work.team)
    share_out(work.team, M.shape[1], task(_add_y_to_v, work.flat, M.shape[2], n))
    add_to_diagonal(M[poly.V], n, poly.EXACT.V[0])
    add_to_diagonal(M[poly.W], n, poly.EXACT.W[0])


@kernel
def _combine(
    start: int, stop: int, work: Work, scale: float, rows: Any, sources: Any, targets: Any
) -> None:
    """Write each row's `combination` of B, B^2 and the `sources`, as far as the row goes."""
    M, y, lanes = work.M, work.rows[0], width(work.Z)
    for q in range(start, stop):
        for k in range(work.n):
            b, b2 = low_powers(work.Z, work.Z2, y, q, k)
            known = b, b2, M[sources[0], q, k], M[sources[1], q, k], M[sources[-1], q, k]
            for j in range(len(rows)):
                M[targets[j], q, k] = combination(rows[j], scale, known)
        for i in range(q * lanes, min((q + 1) * lanes, work.n)):
            for j in range(len(rows)):
                M[targets[j], q, i, i - q * lanes] += diagonal_part(rows[j], scale * scalars(y)[i])


@inline
def _stage(work: Work, scale: float, stage: Any) -> None:
    M, targets = work.M, (poly.V, poly.Y, poly.W)
    share_out(work.team, M.shape[1], task(_combine, work, scale, stage, (poly.P, poly.Q), targets))
    if len(stage) == 2:
        product = M[poly.P + len(stage[0]) - 3]
        multiply(product, M[poly.V], M[poly.Y], work.n, 1.0, False, work.team)


@kernel
def f32_factors(work: Work, x: Block, centre: float, scale: float) -> None:
    """V, Y and W with V Y + W = exp(`scale` B) to float32, in one product."""
    centred(work, x, centre)
    _stage(work, scale, poly.F32[0])
    _stage(work, scale, poly.F32[1])


@kernel
def add_roots(work: Work, x: Block, centre: float, scale: float) -> None:
    """After two levels or more in float32, set the squares -1 and -2. They take no product."""
    (half, quarter), unit = poly.ROOTS, math.ldexp(1.0, work.powers[1])
    rows = (*half[:5], half[5] * unit), (*quarter[:5], quarter[5] * unit)
    sources, targets = (poly.P, poly.W, poly.V), (poly.Y, poly.P)
    parts = centred(work, x, centre).shape[0]
    share_out(work.team, parts, task(_combine, work, scale, rows, sources, targets))


@kernel
def wide_factors(work: Work, x: Block, centre: float, scale: float) -> None:
    """`f32_factors` for the wide polynomial, in two products."""
    centred(work, x, centre)
    _stage(work, scale, poly.WIDE[0])
    _stage(work, scale, poly.WIDE[1])
    _stage(work, scale, poly.WIDE[2])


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
def square_up(work: Work, levels: int, centre: float, factored: bool, ell: Block) -> float:
    """From the polynomial, or its factors, to ell = log diag exp A. Returns log(tr / n).

    Of the last product only the diagonal is needed: that of the square of exp(B / 2), or with no
    levels, of V Y.
    """
    n, M, powers, sums, team = work.n, work.M, work.powers, work.rows[0], work.team
    if levels:
        if factored:
            multiply_out(work)
        last, powers[0] = M[0], 0
        for k in range(1, levels):
            size = _size(last, n)
            _square(square(work, k), last, math.ldexp(1.0, -2 * size), work)
            last, powers[k] = square(work, k), 2 * (powers[k - 1] + size)
        trace = diagonal_of_product(sums, last, last, n, team)
        centre += 2 * powers[levels - 1] * LN2
    else:
        if factored:
            diagonal_of_product(sums, M[poly.V], M[poly.Y], n, team)
        trace = 0.0
        for i in range(n):
            scalars(sums)[i] = entry_at(M[0], i, i) + (scalars(sums)[i] if factored else 0.0)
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
def factorize(
    work: Work, levels: int, nodes: int, extent: float, blend: float, lean: float
) -> bool:
    """Factorize D^-1/2 ((1 - blend) H + blend D) D^-1/2, in `nodes` - 1 products.

    `extent` is the spread of the eigenvalues. Scaled like that, the matrix changes little from one
    point to the next. On the way to x*, row and column i still grow by about -`lean` ell_i / 2, and
    the factor allows for that.
    """
    n, H, powers, scales, team = work.n, work.U, work.powers, work.rows[0], work.team
    weights = WEIGHTS[nodes, rule_for(extent, nodes)]
    rest, rest_power = square(work, levels - 1), powers[levels - 1]  # exp((1 - t) B), from 1/2
    mean = diagonal_of_product(scales, rest, rest, n, team) / n
    for q in range(scales.shape[0]):
        scales[q] = (1.0 - lean / 2 * (scales[q] / mean - 1.0)) / math.sqrt(scales[q] + TINY)
    for node in range(1, nodes + 1):
        power, own = square(work, levels - node), powers[max(levels - node, 0)]
        if node > 1:
            size, product = _size(rest, n) + _size(power, n), square(work, levels + node % 2)
            multiply(product, rest, power, n, math.ldexp(1.0, -size), False, team)
            rest, rest_power = product, rest_power + own + size
        weight = math.ldexp((1 - blend) * weights[node], own + rest_power - 2 * powers[levels - 1])
        terms = task(_add_node, H, (power, rest), scales, n, weight, node == 1)
        share_out(team, power.shape[0], terms)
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
