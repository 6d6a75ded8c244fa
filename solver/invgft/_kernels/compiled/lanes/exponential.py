"""exp A[x] and the model of the Hessian, for a problem in each lane.

Each lane squares as often as its own matrix needs. Those that need fewer squarings wait out the
first ones, so that all reach exp(B / 2) together and no result depends on its neighbours.
"""

import math
from typing import Any, NamedTuple

from invgft._kernels.compiled import polynomials as poly
from invgft._kernels.compiled.elementary import clip
from invgft._kernels.compiled.jit import arithmetic, inline, kernel
from invgft._kernels.compiled.lanes.algebra import (
    LANES,
    add_to_diagonal,
    cholesky,
    diagonal_of_product,
    multiply,
    squared_norm,
    times_vector,
)
from invgft._kernels.compiled.policy import START_SWEEPS, start_for
from invgft._kernels.compiled.quadrature import WEIGHTS
from invgft._kernels.compiled.simd import (
    Block,
    Vector,
    any_lane,
    exponent,
    like,
    nbytes,
    power_of_two,
    view,
    where,
)

MOST_LEVELS = 7
SPREAD = 2**0.75  # two eigenvalues differ by at most this many times the 4-norm of all
MATRICES = 3 + MOST_LEVELS + 3  # Z, Z^2 and L; the levels; H and two for its products
ROWS = 4


class Work(NamedTuple):
    """The memory of one precision."""

    n: int
    at: Block
    Z: Block
    Z2: Block
    L: Block  # the factor of the Hessian
    M: Block  # scratch matrices; after an evaluation M[k] is the kth square of the polynomial
    sums: Block  # after an evaluation, diag exp B
    rows: Block  # scratch vectors of length n


class Scaling(NamedTuple):
    levels: Vector  # each lane's polynomial is of B / 2^levels
    most: int


@arithmetic
def work_bytes(n: int, itemsize: int) -> int:
    return LANES * itemsize * (MATRICES * n * (n + 1) // 2 + (1 + ROWS) * n)


@inline
def work_in(memory: Any, element: Any, at: Block) -> tuple[Work, Any]:
    """Lay out a Work at the start of an array of bytes, and give the rest of the array too."""
    n = at.shape[0] - 2
    sums = view(memory, element, (n,))
    memory = memory[nbytes(sums) :]
    rows = view(memory, element, (ROWS, n))
    memory = memory[nbytes(rows) :]
    given = view(memory, element, (3, n * (n + 1) // 2))
    memory = memory[nbytes(given) :]
    M = view(memory, element, (MATRICES - 3, n * (n + 1) // 2))
    return Work(n, at, given[0], given[1], given[2], M, sums, rows), memory[nbytes(M) :]


@kernel
def start_cold(work: Work, x: Block) -> None:
    """Set x from a two-by-two model of each row."""
    at, Z, squares = work.at, work.Z, work.M[0]
    cubes, current, mixed = work.rows[0], work.rows[1], work.rows[2]
    diagonal_of_product(cubes, Z, work.Z2, at)
    for e in range(Z.shape[0]):
        squares[e] = Z[e] * Z[e]
    for i in range(work.n):
        current[i] = 0.0
    for _ in range(START_SWEEPS):
        times_vector(mixed, squares, current, at)
        for i in range(work.n):
            x[i] = current[i] = start_for(current[i], work.Z2[i], cubes[i] + mixed[i])


@kernel
def first_powers(work: Work, x: Block) -> Vector:
    """B = A[x] - centre I, and B^2. Returns the centre, which is the mean of x."""
    n, at, Z, Z2, B, B2 = work.n, work.at, work.Z, work.Z2, work.M[poly.B1], work.M[poly.B2]
    centre = like(x, 0.0)
    for i in range(n):
        centre += x[i]
    centre *= 1 / n
    for i in range(n):
        B[i] = x[i] - centre
        own = B[i]
        B2[i] = Z2[i] + own * own
        for j in range(i):
            B[at[i, j]] = z = Z[at[i, j]]
            B2[at[i, j]] = Z2[at[i, j]] + (own + B[j]) * z
    return centre


@inline
def four_norm(work: Work) -> Vector:
    """The 4-norm of the eigenvalues of B, after the `first_powers`."""
    return math.sqrt(math.sqrt(squared_norm(work.M[poly.B2], work.at)))


@inline
def scaling_for(power: Vector, degree: int, live: Vector) -> Scaling:
    """The least levels, at least 1, for which 2^levels to the given `degree` exceeds `power`."""
    levels: Vector = math.floor((exponent(power) + 0.5) * (1 / degree))
    levels, most = where(live, clip(levels + 1.0, 1, MOST_LEVELS), 1.0), 1
    while any_lane(levels > most):
        most += 1
    return Scaling(levels, most)


@inline
def _finish_polynomial(work: Work, v0: float, w0: float) -> None:
    M = work.M
    poly.add_y_to_v(M, 0, M.shape[1])
    add_to_diagonal(M[poly.V], work.n, v0)
    multiply(M[poly.W], M[poly.V], M[poly.Y], work.at, True)
    add_to_diagonal(M[poly.W], work.n, w0)


@kernel
def f32_polynomial(work: Work, scaling: Scaling) -> None:
    """exp(B / 2^levels) to float32, in two products."""
    M = work.M
    poly.f32_terms(M, 0, M.shape[1], power_of_two(-scaling.levels))
    add_to_diagonal(M[poly.P], work.n, poly.P8[0])
    multiply(M[poly.Y], M[poly.P], M[poly.Q], work.at, False)
    _finish_polynomial(work, poly.V8[0], poly.W8[0])


@kernel
def higher_powers(work: Work) -> Vector:
    """B^3 and B^6. Gives the sum of the twelfth powers of the eigenvalues of B."""
    at, M = work.at, work.M
    multiply(M[poly.B3], M[poly.B1], M[poly.B2], at, False)
    multiply(M[poly.B6], M[poly.B3], M[poly.B3], at, False)
    return squared_norm(M[poly.B6], at)


@kernel
def f64_polynomial(work: Work, scale: Vector) -> None:
    """exp(`scale` B) to float64, in two products after the `higher_powers`."""
    M = work.M
    poly.f64_terms(M, 0, M.shape[1], scale)
    multiply(M[poly.Y], M[poly.P], M[poly.Q], work.at, True)
    _finish_polynomial(work, poly.EXACT.V[0], poly.EXACT.W[0])


@kernel
def square_up(work: Work, scaling: Scaling) -> None:
    """Square the polynomial up to exp(B / 2), and set the sums."""
    M, most = work.M, scaling.most
    for k in range(1, most):
        multiply(M[k], M[k - 1], M[k - 1], work.at, False)
        waiting = scaling.levels <= most - k
        if any_lane(waiting):
            for e in range(M.shape[1]):
                M[k, e] = where(waiting, M[k - 1, e], M[k, e])
    diagonal_of_product(work.sums, M[most - 1], M[most - 1], work.at)


@inline
def _weight(scaling: Scaling, rule: int, node: int) -> Vector:
    weight = like(scaling.levels, 0.0)
    for levels in range(max(node, 1), scaling.most + 1):
        weight = where(scaling.levels >= levels, WEIGHTS[levels, rule, node], weight)
    return weight


@kernel
def factorize(work: Work, scaling: Scaling, rule: int, blend: Vector, scales: Block) -> Vector:
    """Factorize S ((1 - blend) H + blend D) S for `scales` S = D^-1/2. Tells where it could."""
    n, at, M, most = work.n, work.at, work.M, scaling.most
    H, rest = M[most], M[most - 1]  # exp((1 - t) B), from t = 1/2 down
    for node in range(1, most + 1):
        power, weight = M[most - node], (1.0 - blend) * _weight(scaling, rule, node)
        if node == 1:
            for e in range(H.shape[0]):
                H[e] = weight * power[e] * rest[e]
            continue
        product, used = M[most + 1 + node % 2], scaling.levels >= node
        multiply(product, rest, power, at, False)
        rest = product
        for e in range(H.shape[0]):
            H[e] = where(used, H[e] + weight * power[e] * rest[e], H[e])
    own = (1.0 - blend) * _weight(scaling, rule, 0) + blend
    for i in range(n):
        scales[i] = scale = 1.0 / math.sqrt(work.sums[i])
        H[i] = H[i] * scale * scale + own
        for j in range(i):
            H[at[i, j]] *= scale * scales[j]
    return cholesky(work.L, H, at)
