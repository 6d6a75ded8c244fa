"""One problem of any size: its memory, the evaluation of a point, and its result."""

import math
from typing import Any, NamedTuple

from numba import types

from invgft._kernels.compiled import polynomials as poly
from invgft._kernels.compiled.elementary import clip
from invgft._kernels.compiled.jit import arithmetic, inline, kernel
from invgft._kernels.compiled.panels import spectrum
from invgft._kernels.compiled.panels.algebra import (
    DOUBLE,
    DOUBLES,
    SINGLE,
    SINGLES,
    add_to_diagonal,
    cholesky,
    copy_matrix,
    entry_at,
    multiply,
    panels_for,
)
from invgft._kernels.compiled.panels.exponential import (
    exact_factors,
    f32_factors,
    first_powers,
    higher_powers,
    levels_for,
    multiply_out,
    square,
    square_up,
    wide_factors,
)
from invgft._kernels.compiled.panels.work import MATRICES, ROWS, Work, vector_bytes, work_in
from invgft._kernels.compiled.policy import TINY, definite_margin, noise, surely_definite
from invgft._kernels.compiled.quadrature import MOST_LEVELS
from invgft._kernels.compiled.simd import Block, epsilon, nbytes, scalars, view
from invgft._kernels.compiled.team import share_out, task

MOST_F32_LEVELS = 11  # beyond it the squarings leave float32 fewer than three digits
DRIFT = 0.15  # of the spread: how far x may move before the spectrum is estimated again
TINY_SPREAD = 1.5  # below it one step ends the iteration, unless a wide point spoils it
VECTORS = 8  # of a Problem, from x to anchor
UPDATE_TERMS = 7  # its matrices of float32: the change of the polynomial, then each g and Delta g

# The cells of `Problem.kept`: two flags, and how far the guess may move before the factor is old.
KEPT = 3
HAS_GUESS, HAS_FACTOR, LEEWAY = range(KEPT)


class Problem(NamedTuple):
    """All of float32 but its factor lies over the scratch of float64."""

    f32: Work
    f64: Work
    x: Block
    ell: Block
    delta: Block
    root_d: Block
    trial: Block
    trial_ell: Block
    best: Block
    anchor: Block  # the x of the last estimate of the spectrum, followed by that estimate
    lanczos: Block
    terms: Block  # of an update, over the float64 matrices that it has no need of
    last_guess: Block  # the cold start of the last z. This and the next are kept with the factor
    kept: Block


class Scaling(NamedTuple):
    """How exp A was computed at a point."""

    centre: float
    spread: float  # of the eigenvalues, as estimated
    radius: float  # no eigenvalue is further from the centre; certain if `exact`
    levels: int
    products: int
    noise: float  # the error to expect in ell
    exact: bool  # in float64: the polynomial's error is surely below rounding
    updated: bool  # it was moved here from the point before, and the residual allows for that


class Evaluation(NamedTuple):
    """What is known of a point besides its ell."""

    residual: float  # max |diag exp A - 1|, or NaN if the precision cannot handle the point
    shift: float  # log(tr exp A / n), which normalization takes from x and ell
    error: float  # max |ell| after normalization
    lowest: float  # min ell after normalization
    f: float  # after normalization
    scaling: Scaling


@arithmetic
def factor_bytes(n: int) -> int:
    """The size of what a session keeps: the Hessian's float32 factor, the last guess, and `kept`.

    Twice that holds a factor in float64.
    """
    padded = panels_for(n, SINGLES) * SINGLES
    return 4 * (padded + SINGLES) * (padded + 2)


@arithmetic
def scratch_bytes(n: int) -> int:
    """The size of all else in a Problem: a float64 factor, the matrices, and ample vectors."""
    padded = n + SINGLES - 1
    return 2 * factor_bytes(n) + 8 * padded * (MATRICES * padded + 2 * (ROWS + VECTORS)) + 1024


@inline
def problem_in(memory: Any, factor: Any, n: int, team: Block) -> Problem:
    v = view(memory, types.float64, (VECTORS, (n + 2 + 7) // 8 * 8))
    memory = memory[nbytes(v) :]
    lanczos = view(memory, types.float64, (2, spectrum.STEPS))
    memory = memory[nbytes(lanczos) :]
    f64_factor, vectors = memory, memory[2 * factor_bytes(n) :]
    memory = vectors[vector_bytes(n) :]
    f64 = work_in(vectors, memory, f64_factor, DOUBLE, DOUBLES, n, team)
    memory = memory[nbytes(f64.Z) + nbytes(f64.Z2) :]
    f32 = work_in(vectors, memory, factor, SINGLE, SINGLES, n, team)
    free = memory[(poly.Q + 1) * nbytes(f64.Z) :]
    terms = view(free, SINGLE, (UPDATE_TERMS, f32.Z.shape[0], f32.Z.shape[1]))
    last_guess = view(factor[nbytes(f32.U) :], types.float64, (n,))
    kept = view(factor[nbytes(f32.U) + 8 * n :], types.float64, (KEPT,))
    x, ell, delta, root_d = v[0], v[1], v[2], v[3]
    return Problem(
        f32, f64, x, ell, delta, root_d, v[4], v[5], v[6], v[7], lanczos, terms, last_guess, kept
    )


@inline
def forget_spectrum(p: Problem) -> None:
    p.anchor[p.f32.n] = math.nan


@kernel
def estimate_spectrum(work: Work, x: Block, anchor: Block, lanczos: Block) -> spectrum.Interval:
    found = spectrum.interval(work.Z, x, work.n, work.rows, lanczos, work.team)
    for i in range(work.n):
        anchor[i] = x[i]
    anchor[work.n], anchor[work.n + 1] = found.low, found.high
    return found


@kernel
def _spectrum(work: Work, x: Block, anchor: Block, lanczos: Block) -> tuple[float, float]:
    """The centre and the spread of the spectrum, which x moves by no more than its own change."""
    n, least, most = work.n, math.inf, -math.inf
    for i in range(n):
        least, most = min(least, x[i] - anchor[i]), max(most, x[i] - anchor[i])
    if not most - least <= DRIFT * (anchor[n + 1] - anchor[n]):
        estimate_spectrum(work, x, anchor, lanczos)
        least = most = 0.0
    low, high = anchor[n], anchor[n + 1]
    return (low + high + least + most) / 2, high - low + (most - least) / 2


@kernel
def evaluate_f32(p: Problem, x: Block, ell: Block) -> Evaluation:
    """Set `ell` for the point `x`."""
    work, shift, products = p.f32, math.nan, 0
    centre, extent = _spectrum(work, x, p.anchor, p.lanczos)
    levels = levels_for(extent / 2 / poly.F32_REACH, 2)  # `add_roots` needs two
    if levels <= MOST_F32_LEVELS:
        f32_factors(work, x, centre, 1 / (1 << levels))
        shift, products = square_up(work, levels, centre, True, ell), 1 + levels
    rounding = noise(epsilon(work.Z), 1 << levels)
    scaling = Scaling(centre, extent, extent / 2, levels, products, rounding, False, False)
    return summary(work.n, x, ell, shift, scaling)


@kernel
def evaluate_wide(p: Problem, x: Block, ell: Block) -> Evaluation:
    """Set `ell` for the point `x` to about ten digits, if Lanczos has seen the whole spectrum."""
    work, shift = p.f64, math.nan
    centre, extent = _spectrum(work, x, p.anchor, p.lanczos)
    if extent < TINY_SPREAD:
        return evaluate_exact(p, x, ell, 0)
    levels = levels_for(extent / 2 / poly.WIDE_REACH, 0)
    if levels > 2 and extent <= (poly.WIDE_REACH + poly.WIDE_DEPTH) * (1 << (levels - 1)):
        levels -= 1
        centre += extent / 2 - poly.WIDE_REACH * (1 << levels)
    if levels <= MOST_LEVELS:
        wide_factors(work, x, centre, 1 / (1 << levels))
        shift = square_up(work, levels, centre, True, ell)
    error = poly.WIDE_ERROR * (1 << levels)
    scaling = Scaling(centre, extent, extent / 2, levels, 2 + levels, error, False, False)
    return summary(work.n, x, ell, shift, scaling)


@kernel
def evaluate_exact(p: Problem, x: Block, ell: Block, least_levels: int) -> Evaluation:
    """Set `ell` for the point `x`, to rounding. A model of the Hessian needs one level at least."""
    work, shift, products = p.f64, math.nan, 2
    centre, extent = _spectrum(work, x, p.anchor, p.lanczos)
    first_powers(work, x, centre)
    radius = higher_powers(work)
    levels = levels_for(radius / poly.EXACT.reach, least_levels)
    if levels <= MOST_LEVELS:
        exact_factors(work, 1 / (1 << levels))
        shift, products = square_up(work, levels, centre, True, ell), 3 + levels
    error = noise(epsilon(work.Z), max(2, 1 << levels))
    scaling = Scaling(centre, extent, radius, levels, products, error, True, False)
    return summary(work.n, x, ell, shift, scaling)


@kernel
def summary(n: int, x: Block, ell: Block, shift: float, scaling: Scaling) -> Evaluation:
    least, most, f = math.inf, -math.inf, float(n)
    for i in range(n):
        least, most, f = min(least, ell[i]), max(most, ell[i]), f - (x[i] - shift)
    residual = max(math.expm1(most), -math.expm1(least)) if math.isfinite(f) else math.nan
    return Evaluation(residual, shift, max(most - shift, shift - least), least - shift, f, scaling)


@kernel
def _write_rows(start: int, stop: int, C: Any, E: Block, scales: Block, n: int) -> None:
    """The rows of C that belong to some panels. Each diagonal block is made exactly symmetric."""
    whole = n // DOUBLES
    for i in range(start * DOUBLES, min(stop * DOUBLES, n)):
        own, row, scale = i // DOUBLES, view(C[i], DOUBLE, (whole,)), scalars(scales)[i]
        for j in range(i + 1, min((own + 1) * DOUBLES, n)):
            E[own, j, i % DOUBLES] = E[own, i, j % DOUBLES]
        for q in range(E.shape[0]):
            E[q, i] = c = clip(E[q, i] * (scales[q] * scale), -1, 1)
            if q < whole:
                row[q] = c
        for j in range(whole * DOUBLES, n):
            C[i, j] = entry_at(E, i, j)
        C[i, i] = E[own, i, i % DOUBLES] = 1.0


@kernel
def write_matrix(work: Work, point: Evaluation, C: Any) -> bool:
    """C from the point evaluated last, in one product. Tells whether C is surely definite.

    Scaling C to a unit diagonal, and not just overwriting that, keeps it semidefinite.
    """
    n, levels, scales = work.n, point.scaling.levels, work.rows[0]
    E = work.M[poly.Y if levels else poly.W]
    if levels:
        half = square(work, levels - 1)
        multiply(E, half, half, n, 1.0, False, work.team)
    elif not point.scaling.updated:
        multiply_out(work)
    for i in range(n):
        scalars(scales)[i] = entry_at(E, i, i)
    for q in range(E.shape[0]):
        scales[q] = 1.0 / math.sqrt(scales[q] + TINY)
    share_out(work.team, E.shape[0], task(_write_rows, C, E, scales, n))

    lowest = point.scaling.centre - point.scaling.radius - point.shift - point.error
    if lowest > surely_definite(n):
        return True
    if (n - point.f) / n < math.log(definite_margin(n)):  # the mean eigenvalue of A
        return False
    copy_matrix(work.U, E, n, work.team)
    add_to_diagonal(work.U, n, -definite_margin(n))
    return cholesky(work.U, n, work.team)
