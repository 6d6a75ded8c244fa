"""One problem of any size: its memory, its start, the evaluation of a point, and its result."""

import math
from typing import Any, NamedTuple

from numba import types

from invgft._kernels.compiled.jit import inline, kernel
from invgft._kernels.compiled.panels import spectrum
from invgft._kernels.compiled.panels.algebra import (
    DOUBLE,
    SINGLE,
    add_to_diagonal,
    cholesky,
    diagonal_of_product,
    entry_at,
    multiply,
    times_vector,
)
from invgft._kernels.compiled.panels.exponential import (
    MATRICES,
    Work,
    fine_polynomial,
    first_powers,
    higher_powers,
    levels_for,
    rough_polynomial,
    square_up,
    work_in,
)
from invgft._kernels.compiled.policy import (
    START_SWEEPS,
    TINY,
    definite_margin,
    noise,
    start_for,
    surely_definite,
)
from invgft._kernels.compiled.polynomials import FINE_REACH, ROUGH_REACH
from invgft._kernels.compiled.quadrature import MOST_LEVELS, sharp_divisor
from invgft._kernels.compiled.simd import Block, epsilon, nbytes, scalars, view, where, width

MOST_ROUGH_LEVELS = 11  # beyond it the squarings leave float32 fewer than three digits
SHARP_SPREAD = 6.0  # below it even the cold start may be near enough to hand over from
DRIFT = 0.15  # of the spread: how far x may move before the spectrum is estimated again


class Problem(NamedTuple):
    """The two precisions share their scratch, since float32 is over when float64 begins."""

    rough: Work
    fine: Work
    x: Block
    ell: Block
    delta: Block
    root_d: Block
    trial: Block
    trial_ell: Block
    best: Block
    anchor: Block  # the x of the last estimate of the spectrum, followed by that estimate
    lanczos: Block


class Evaluation(NamedTuple):
    """What is known of a point besides its ell."""

    residual: float  # max |diag exp A - 1|
    shift: float  # log(tr exp A / n), which normalization takes from x and ell
    error: float  # max |ell| after normalization
    lowest: float  # min ell after normalization
    f: float  # after normalization
    noise: float  # the rounding error to expect in ell
    levels: int
    sharp: bool  # whether the levels are enough for a close model of the Hessian
    spread: float
    centre: float
    radius: float  # all eigenvalues are this near to the centre; certain in float64 only


def factor_bytes(n: int) -> int:
    """The size of the float32 factor of the Hessian."""
    padded = -(-n // 16) * 16
    return 4 * (padded + 16) * padded


def scratch_bytes(n: int) -> int:
    """The size of all else in a Problem: a float64 factor, the matrices, and ample vectors."""
    return 2 * factor_bytes(n) + 8 * (n + 15) * (MATRICES * (n + 15) + 32) + 1024


@inline
def problem_in(memory: Any, factor: Any, n: int) -> Problem:
    v = view(memory, types.float64, (8, (n + 2 + 7) // 8 * 8))
    memory = memory[nbytes(v) :]
    lanczos = view(memory, types.float64, (2, spectrum.STEPS))
    memory = memory[nbytes(lanczos) :]
    powers = view(memory, types.int64, (MOST_LEVELS,))
    memory = memory[nbytes(powers) :]
    fine = work_in(memory[2 * len(factor) :], memory, DOUBLE, 8, n, powers)
    rough = work_in(memory[2 * len(factor) :], factor, SINGLE, 16, n, powers)
    return Problem(rough, fine, v[0], v[1], v[2], v[3], v[4], v[5], v[6], v[7], lanczos)


@kernel
def start_cold(work: Work, x: Block) -> None:
    """Set x from a two-by-two model of each row, in O(n^2)."""
    n, Z, squares = work.n, work.Z, work.M[0]
    coupling, cubes, current, mixed = work.rows[0], work.rows[1], work.rows[2], work.rows[3]
    diagonal_of_product(coupling, Z, Z, n)
    diagonal_of_product(cubes, Z, work.Z2, n)
    for q in range(Z.shape[0]):
        current[q] = 0.0
        for k in range(n):
            squares[q, k] = Z[q, k] * Z[q, k]
    for _ in range(START_SWEEPS):
        times_vector(mixed, squares, current, n)
        for q in range(Z.shape[0]):
            current[q] = start_for(current[q], coupling[q], cubes[q] + mixed[q])
    for i in range(n):
        x[i] = scalars(current)[i]


@inline
def forget_spectrum(p: Problem) -> None:
    p.anchor[p.rough.n] = math.nan


@kernel
def _drift(x: Block, anchor: Block, n: int) -> tuple[float, float]:
    least, most = math.inf, -math.inf
    for i in range(n):
        least, most = min(least, x[i] - anchor[i]), max(most, x[i] - anchor[i])
    return least, most


@inline
def _interval(work: Work, x: Block, anchor: Block, lanczos: Block) -> tuple[float, float]:
    """The centre and the spread of the spectrum, which x moves by no more than its own change."""
    n = work.n
    least, most = _drift(x, anchor, n)
    if not most - least <= DRIFT * (anchor[n + 1] - anchor[n]):
        anchor[n], anchor[n + 1] = spectrum.interval(work.Z, x, n, work.rows, lanczos)
        least = most = 0.0
        for i in range(n):
            anchor[i] = x[i]
    low, high = anchor[n], anchor[n + 1]
    return (low + high + least + most) / 2, high - low + (most - least) / 2


@kernel
def evaluate(p: Problem, x: Block, ell: Block, fine: bool, sharp: bool) -> Evaluation:
    """Set `ell` for the point `x`. With `sharp`, float32 squares enough for a close Hessian.

    The residual is NaN if the precision cannot handle this point.
    """
    n, shift = p.rough.n, math.nan
    if fine:
        centre, spread = _interval(p.fine, x, p.anchor, p.lanczos)
        first_powers(p.fine, x, centre)
        radius = higher_powers(p.fine)
        levels = levels_for(radius / FINE_REACH)
        fine_polynomial(p.fine, 1 / (1 << levels))
        if levels <= MOST_LEVELS:
            shift = square_up(p.fine, levels, centre, ell)
    else:
        centre, spread = _interval(p.rough, x, p.anchor, p.lanczos)
        radius = spread / 2
        sharp |= spread < SHARP_SPREAD
        levels = levels_for(sharp_divisor(spread) if sharp else radius / ROUGH_REACH)
        if levels <= MOST_ROUGH_LEVELS:
            first_powers(p.rough, x, centre)
            rough_polynomial(p.rough, levels)
            shift = square_up(p.rough, levels, centre, ell)
    least, most, f = math.inf, -math.inf, float(n)
    for i in range(n):
        least, most, f = min(least, ell[i]), max(most, ell[i]), f - (x[i] - shift)
    residual = max(math.expm1(most), -math.expm1(least)) if math.isfinite(f) else math.nan
    error = max(most - shift, shift - least)
    rounding = noise(epsilon(p.fine.Z) if fine else epsilon(p.rough.Z), 1 << levels)
    return Evaluation(
        residual, shift, error, least - shift, f, rounding, levels, sharp, spread, centre, radius
    )


@kernel
def write_matrix(work: Work, point: Evaluation, C: Any) -> bool:
    """C from the point evaluated last, in one product. Tells whether C is surely definite.

    Scaling C to a unit diagonal, and not just overwriting that, keeps it semidefinite.
    """
    n, half, E, scales = work.n, work.M[point.levels - 1], work.M[point.levels], work.rows[0]
    lanes, whole = width(E), n // width(E)
    multiply(E, half, half, n, 1.0, False)
    for i in range(n):
        scalars(scales)[i] = entry_at(E, i, i)
    for q in range(E.shape[0]):
        scales[q] = 1.0 / math.sqrt(scales[q] + TINY)
    for i in range(n):
        row = view(C[i], DOUBLE, (whole,))
        for q in range(E.shape[0]):
            c = E[q, i] * (scales[q] * scalars(scales)[i])
            E[q, i] = c = where(c > 1.0, 1.0, where(c < -1.0, -1.0, c))
            if q < whole:
                row[q] = c
        for j in range(whole * lanes, n):
            C[i, j] = entry_at(E, i, j)
        C[i, i] = E[i // lanes, i, i % lanes] = 1.0

    margin = definite_margin(n)
    if point.centre - point.radius - point.shift - point.error > surely_definite(n):
        return True
    if (n - point.f) / n < math.log(margin):  # the mean eigenvalue of A
        return False
    for q in range(E.shape[0]):
        for k in range(n):
            work.U[q, k] = E[q, k]
    add_to_diagonal(work.U, n, -margin)
    return cholesky(work.U, n)
