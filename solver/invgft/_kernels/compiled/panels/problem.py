"""One problem of any size: its memory, its start, the evaluation of a point, and its result."""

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
    f32_factors,
    f64_factors,
    first_powers,
    higher_powers,
    levels_for,
    multiply_out,
    square_up,
)
from invgft._kernels.compiled.panels.start import is_worth_refining, refine_start, start_cold
from invgft._kernels.compiled.panels.work import MATRICES, ROWS, Work, work_in
from invgft._kernels.compiled.policy import TINY, definite_margin, noise, surely_definite
from invgft._kernels.compiled.quadrature import MOST_LEVELS, sharp_divisor
from invgft._kernels.compiled.simd import Block, epsilon, nbytes, scalars, view
from invgft._kernels.compiled.team import spread, task

MOST_F32_LEVELS = 11  # beyond it the squarings leave float32 fewer than three digits
DRIFT = 0.15  # of the spread: how far x may move before the spectrum is estimated again
NARROW_SPREAD = 4.0  # below it, refining the start moves the spectrum too little to matter
VECTORS = 8  # of a Problem, from x to anchor


class Problem(NamedTuple):
    """All of float32 but its factor lies over the scratch matrices of float64."""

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
    last_guess: Block  # the cold start of the last z, followed by 1 if it is known


class Scaling(NamedTuple):
    """How exp A was computed at a point."""

    centre: float
    spread: float  # of the eigenvalues, as estimated
    radius: float  # no eigenvalue is further from the centre; certain in float64 only
    levels: int
    products: int
    noise: float  # the error to expect in ell
    sharp: bool  # in float32: the levels are enough for a close model of the Hessian
    exact: bool  # in float64: the polynomial's error is surely below rounding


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
    """The size of what a session keeps: the Hessian's float32 factor, and the last guess.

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
    powers = view(memory, types.int64, (MOST_LEVELS,))
    f64_factor, memory = memory[nbytes(powers) :], memory[nbytes(powers) + 2 * factor_bytes(n) :]
    f64 = work_in(memory, f64_factor, DOUBLE, DOUBLES, n, powers, team)
    memory = memory[nbytes(f64.rows) + nbytes(f64.Z) + nbytes(f64.Z2) :]
    f32 = work_in(memory, factor, SINGLE, SINGLES, n, powers, team)
    last_guess = view(factor[nbytes(f32.U) :], types.float64, (n + 1,))
    return Problem(f32, f64, v[0], v[1], v[2], v[3], v[4], v[5], v[6], v[7], lanczos, last_guess)


@inline
def forget_spectrum(p: Problem) -> None:
    p.anchor[p.f32.n] = math.nan


@kernel
def _estimate_spectrum(work: Work, x: Block, anchor: Block, lanczos: Block) -> spectrum.Interval:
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
        _estimate_spectrum(work, x, anchor, lanczos)
        least = most = 0.0
    low, high = anchor[n], anchor[n + 1]
    return (low + high + least + most) / 2, high - low + (most - least) / 2


@kernel
def guess(p: Problem) -> float:
    """Set p.x to the cold start. Gives an estimate of its max |ell|, or infinity for none."""
    start_cold(p.f32, p.x)
    found = _estimate_spectrum(p.f32, p.x, p.anchor, p.lanczos)
    if not is_worth_refining(p.f32.n, found):
        return math.inf
    if found.high - found.low > NARROW_SPREAD:
        forget_spectrum(p)
    return refine_start(p.f32, p.x, found, p.lanczos)


@kernel
def keep_guess(p: Problem) -> None:
    for i in range(p.f32.n):
        p.last_guess[i] = p.x[i]
    p.last_guess[p.f32.n] = 1.0


@kernel
def predict(p: Problem) -> None:
    """Move p.x, the last solution, as far as the cold start has moved since then.

    The error of the cold start changes slowly with z, so most of it cancels.
    """
    n, offset, known = p.f32.n, p.trial, p.last_guess[p.f32.n] == 1
    for i in range(n):
        offset[i] = p.x[i] - p.last_guess[i] if known else p.x[i]
    guess(p)
    keep_guess(p)
    for i in range(n):
        p.x[i] = p.x[i] + offset[i] if known else offset[i]


@kernel
def evaluate_f32(p: Problem, x: Block, ell: Block, sharp: bool) -> Evaluation:
    """Set `ell` for the point `x`. With `sharp`, square often enough for a close Hessian."""
    work, shift, products = p.f32, math.nan, 0
    centre, extent = _spectrum(work, x, p.anchor, p.lanczos)
    levels = levels_for(extent / 2 / poly.F32_REACH, 1)
    if sharp:
        levels = max(levels, min(levels_for(sharp_divisor(extent), 1), MOST_F32_LEVELS))
    if levels <= MOST_F32_LEVELS:
        first_powers(work, x, centre)
        f32_factors(work, 1 / (1 << levels))
        shift, products = square_up(work, levels, centre, ell), 1 + levels
    sharp, rounding = sharp_divisor(extent) <= 1 << levels, noise(epsilon(work.Z), 1 << levels)
    scaling = Scaling(centre, extent, extent / 2, levels, products, rounding, sharp, False)
    return _summary(work.n, x, ell, shift, scaling)


@kernel
def evaluate_f64(p: Problem, x: Block, ell: Block, exact: bool, least_levels: int) -> Evaluation:
    """Set `ell` for the point `x`. Without `exact`, the wide polynomial may save some levels.

    A model of the Hessian needs one level at least.
    """
    work, shift, products = p.f64, math.nan, 2
    centre, extent = _spectrum(work, x, p.anchor, p.lanczos)
    first_powers(work, x, centre)
    radius = higher_powers(work)
    levels, polynomial, error = levels_for(radius / poly.EXACT.reach, least_levels), poly.EXACT, 0.0
    if not exact:
        fewer = levels_for(
            min(radius, _likely_radius(work, extent)) / poly.WIDE.reach, least_levels
        )
        if fewer < levels:
            levels, polynomial, error = fewer, poly.WIDE, poly.WIDE_ERROR * (1 << fewer)
    if levels <= MOST_LEVELS:
        f64_factors(work, 1 / (1 << levels), polynomial)
        shift, products = square_up(work, levels, centre, ell), 3 + levels
    error, exact = error + noise(epsilon(work.Z), max(2, 1 << levels)), error == 0
    scaling = Scaling(centre, extent, radius, levels, products, error, False, exact)
    return _summary(work.n, x, ell, shift, scaling)


@inline
def _likely_radius(work: Work, extent: float) -> float:
    """After the `higher_powers`, which show an eigenvector that Lanczos missed for being sparse."""
    largest = 0.0
    for i in range(work.n):
        largest = max(largest, scalars(work.rows[0])[i])
    return max(extent / 2, float(largest ** (1 / 12)))


@kernel
def _summary(n: int, x: Block, ell: Block, shift: float, scaling: Scaling) -> Evaluation:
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
    E = work.M[levels]
    if levels:
        multiply(E, work.M[levels - 1], work.M[levels - 1], n, 1.0, False, work.team)
    else:
        multiply_out(work)
    for i in range(n):
        scalars(scales)[i] = entry_at(E, i, i)
    for q in range(E.shape[0]):
        scales[q] = 1.0 / math.sqrt(scales[q] + TINY)
    spread(work.team, E.shape[0], task(_write_rows, C, E, scales, n))

    lowest = point.scaling.centre - point.scaling.radius - point.shift - point.error
    if lowest > surely_definite(n):
        return True
    if (n - point.f) / n < math.log(definite_margin(n)):  # the mean eigenvalue of A
        return False
    copy_matrix(work.U, E, n, work.team)
    add_to_diagonal(work.U, n, -definite_margin(n))
    return cholesky(work.U, n, work.team)
