"""Newton's iteration for a problem in each lane.

All lanes go through float32 together, and then through float64. A lane that is ahead holds its x,
so that evaluating it again changes nothing. There is no line search here: a problem that does not
converge briskly is given up, and left to the safeguards of `panels.iteration`.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import types

from invgft._core.report import REPORT, Start, Status
from invgft._kernels.compiled.elementary import clip, larger
from invgft._kernels.compiled.jit import arithmetic, array, entry, inline, kernel
from invgft._kernels.compiled.lanes.algebra import (
    DOUBLE,
    LANES,
    SINGLE,
    add_to_diagonal,
    cholesky,
    cholesky_solve,
    fill_lanes,
    multiply,
    place_table,
)
from invgft._kernels.compiled.lanes.exponential import (
    MOST_LEVELS,
    SPREAD,
    Scaling,
    Work,
    f32_polynomial,
    f64_polynomial,
    factorize,
    first_powers,
    four_norm,
    higher_powers,
    scaling_for,
    square_up,
    start_cold,
    work_bytes,
    work_in,
)
from invgft._kernels.compiled.policy import blend, definite_margin, noise, surely_definite
from invgft._kernels.compiled.quadrature import rule_for, sharp_divisor
from invgft._kernels.compiled.simd import (
    FLUSH_DENORMALS,
    Block,
    Vector,
    any_lane,
    epsilon,
    lane_numbers,
    like,
    nbytes,
    power_of_two,
    swap_float_mode,
    view,
    where,
)
from invgft._kernels.polynomials import EXACT, F32_REACH

F32_POINTS, F64_POINTS = 10, 6
MOST_STEPS = F32_POINTS + F64_POINTS - 1
WIDEST = 60.0  # the largest norm of B whose exponential float32 holds with room to spare
SHARP_RATIO = 0.8  # the usual spread over 2^levels, when the levels are sharp

# Below this residual one more step reaches the noise of float32, so float64 takes over. The
# Hessian is then near enough to the final one to serve for all the steps that remain.
HANDOVER = 5e-4

# The rows of the tally. A flag is 1 or 0. From HISTORY on there is the residual of each point.
STEPS, POINTS, PRODUCTS, RESIDUAL, LOGDET, SOLVED, DEFINITE, HISTORY = range(8)
TALLY = HISTORY + MOST_STEPS + 1


class Problems(NamedTuple):
    """The problems that are in the lanes."""

    f32: Work
    f64: Work
    x: Block
    tally: Block
    keeps_history: bool


@arithmetic
def scratch_bytes(n: int) -> int:
    return work_bytes(n, 4) + work_bytes(n, 8) + 8 * LANES * (n + TALLY) + 4 * (n + 2) ** 2


@kernel
def _problems_in(memory: Any, n: int, by_row: bool, keeps_history: bool) -> Problems:
    at = place_table(memory[len(memory) - 4 * (n + 2) ** 2 :], n, by_row)
    x = view(memory, DOUBLE, (n,))
    tally = view(memory[nbytes(x) :], DOUBLE, (TALLY,))
    f32, memory = work_in(memory[nbytes(x) + nbytes(tally) :], SINGLE, at)
    return Problems(f32, work_in(memory, DOUBLE, at)[0], x, tally, keeps_history)


@kernel
def load(p: Problems, z: Any) -> None:
    """Form Z and its square, in both precisions."""
    f32, f64 = p.f32, p.f64
    for i in range(f64.n):
        f64.Z[i] = 0.0
    fill_lanes(f64.Z, f64.n, z)
    multiply(f64.Z2, f64.Z, f64.Z, f64.at, False)
    for e in range(f64.Z.shape[0]):
        f32.Z[e], f32.Z2[e] = f64.Z[e], f64.Z2[e]


@inline
def _count(p: Problems, row: int, lanes: Vector, amount: Vector) -> None:
    p.tally[row] += where(lanes, like(p.tally, amount), 0.0)


@kernel
def _note(p: Problems, residual: Vector) -> None:
    """Keep each lane's residual in its history, at the number of steps that it has taken."""
    for steps in range(MOST_STEPS + 1):
        here = abs(p.tally[STEPS] - steps) < 0.5
        p.tally[HISTORY + steps] = where(here, residual, p.tally[HISTORY + steps])


@kernel
def _evaluate_f32(
    work: Work, x: Block, live: Vector, sharp: bool
) -> tuple[Vector, Scaling, Vector]:
    """Set the sums in float32. Gives the centre, the scaling, and the lanes that it could handle.

    With `sharp` there are enough levels for a close model of the Hessian.
    """
    centre = first_powers(work, x)
    radius = four_norm(work)
    live &= radius < WIDEST
    divisor = sharp_divisor(SPREAD * radius) if sharp else radius * (1 / F32_REACH)
    scaling = scaling_for(divisor, 1, live)
    f32_polynomial(work, scaling)
    square_up(work, scaling)
    return like(work.Z, centre), scaling, live


@inline
def rule_when(sharp: bool) -> int:
    """The quadrature rule for the spreads that `_evaluate_f32` leaves."""
    return rule_for(SHARP_RATIO if sharp else SPREAD * F32_REACH, 0)


@kernel
def _approach(p: Problems, live: Vector, cold: bool) -> Vector:
    """Step in float32 to within its noise of x*. Gives the lanes that got there."""
    work, x, n = p.f32, p.x, p.f32.n
    ell, scales, delta = work.rows[0], work.rows[1], work.rows[2]
    moving = live
    for visit in range(F32_POINTS):
        sharp = visit > 0 or not cold
        centre, scaling, live = _evaluate_f32(work, x, live, sharp)
        high = low = like(ell, -math.inf)
        for i in range(n):
            ell[i] = centre + math.log(work.sums[i])
            high, low = larger(ell[i], high), larger(-ell[i], low)
        if p.keeps_history:
            _note(p, larger(math.exp(like(x, high)) - 1.0, 1.0 - math.exp(like(x, -low))))
        shift, error = 0.5 * (high - low), 0.5 * (high + low)
        live &= factorize(work, scaling, rule_when(sharp), blend(error), scales)
        _count(p, POINTS, moving, 1.0)
        _count(p, PRODUCTS, moving, 2.0 * scaling.levels)

        for i in range(n):
            delta[i] = (shift - ell[i]) * work.sums[i] * scales[i]
        cholesky_solve(work.L, delta, n)
        rounding = noise(epsilon(ell), power_of_two(scaling.levels))
        near = error < (larger(30.0 * rounding, like(ell, HANDOVER)) if sharp else like(ell, 0.0))
        moving = live & ~near
        last = not any_lane(moving) or visit == F32_POINTS - 1
        stepping = live & near & (larger(high, low) > rounding) if last else moving
        for i in range(n):
            x[i] += like(x, where(stepping, delta[i] * scales[i] - shift, 0.0))
        _count(p, STEPS, stepping, 1.0)
        if last:
            break
    return live & ~moving


@kernel
def _converge(p: Problems, live: Vector, tol: float) -> tuple[Vector, Scaling]:
    """Step in float64, with the last factor. Gives the last centre and scaling."""
    work, x, n, delta = p.f64, p.x, p.f64.n, p.f32.rows[0]
    moving, visit = live, 1
    while True:
        centre = first_powers(work, x)
        scaling = scaling_for(higher_powers(work) * EXACT.reach**-12.0, 12, live)
        f64_polynomial(work, power_of_two(-scaling.levels))
        square_up(work, scaling)
        _count(p, POINTS, moving, 1.0)
        _count(p, PRODUCTS, moving, 3.0 + scaling.levels)

        unit, residual, total = math.exp(centre), like(x, 0.0), like(x, 0.0)
        for i in range(n):
            g = work.sums[i] * unit - 1.0
            delta[i] = 0.5 * g * g - g  # -ell, to second order
            residual, total = larger(abs(g), residual), total + g
        if p.keeps_history:
            _note(p, residual)
        live &= (abs(total) < 1.0) & (scaling.levels < MOST_LEVELS)  # no NaN, no overreach
        moving = live & ~(residual < tol)
        if not any_lane(moving) or visit == F64_POINTS:
            p.tally[RESIDUAL] = residual
            _count(p, SOLVED, live & ~moving, 1.0)
            return centre, scaling
        cholesky_solve(p.f32.L, delta, n)
        for i in range(n):
            x[i] += where(moving, like(x, delta[i]), 0.0)
        _count(p, STEPS, moving, 1.0)
        visit += 1


@kernel
def _correlations(p: Problems, centre: Vector, scaling: Scaling) -> Block:
    """C from the last evaluation, scaled to a unit diagonal, with its log det and definiteness."""
    work, n, at = p.f64, p.f64.n, p.f64.at
    half, C, scales = work.M[scaling.most - 1], work.M[scaling.most], work.rows[0]
    multiply(C, half, half, at, False)
    solved = p.tally[SOLVED] > 0.0
    _count(p, PRODUCTS, solved, 1.0)
    for i in range(n):
        scales[i] = scale = 1.0 / math.sqrt(C[i])
        C[i] = 1.0
        p.tally[LOGDET] += p.x[i]
        for j in range(i):
            C[at[i, j]] = clip(C[at[i, j]] * (scale * scales[j]), -1, 1)

    lowest = centre - EXACT.reach * power_of_two(scaling.levels) - p.tally[RESIDUAL]
    definite = lowest > surely_definite(n)
    if any_lane(solved & ~definite):
        add_to_diagonal(C, n, -definite_margin(n))
        definite |= cholesky(work.L, C, at)
        for i in range(n):
            C[i] = 1.0
    _count(p, DEFINITE, definite, 1.0)
    return C


@kernel
def _write(p: Problems, matrices: Block, C: Any, x: Any, reports: Any, history: Any) -> int:
    n, at, tally, left = p.f64.n, p.f64.at, p.tally, 0
    for lane in range(len(reports)):
        report = reports[lane]
        report.evaluations = tally[POINTS, lane]
        report.matrix_products = tally[PRODUCTS, lane] + 1
        if not tally[SOLVED, lane]:
            left += 1
            continue
        report.status, report.iterations = Status.CONVERGED.value, tally[STEPS, lane]
        report.residual, report.logdet = tally[RESIDUAL, lane], tally[LOGDET, lane]
        report.positive_definite = tally[DEFINITE, lane] > 0
        if p.keeps_history:
            for steps in range(MOST_STEPS + 1):
                history[lane, steps] = tally[HISTORY + steps, lane]
        own, start = view(C[lane], types.float64, (n, n)), view(x[lane], types.float64, (n,))
        for i in range(n):
            start[i] = p.x[i, lane]
            for j in range(n):
                own[i, j] = matrices[at[i, j], lane]
    return left


@entry(
    "batches of small matrices",
    array(np.float64, 2, readonly=True),
    array(np.float64, 3),
    array(np.float64, 2),
    array(REPORT, 1),
    array(np.uint8, 1),
    types.float64,
    types.boolean,
    array(np.float64, 2),
)
def solve_together(
    z: Any, C: Any, x: Any, reports: Any, memory: Any, tol: float, by_row: bool, history: Any
) -> int:
    """Solve what rows it can, and count the others, whose status and `x` stay as they were.

    Either all reports say COLD, or all rows start from their `x`. `history` has no rows, or for
    each item a row for the residuals of its points, which are MOST_STEPS + 1 at most.
    """
    n, left, cold = x.shape[1], 0, reports[0].warm_start == Start.COLD.value
    p = _problems_in(memory, n, by_row, len(history) > 0)
    mode = swap_float_mode(FLUSH_DENORMALS)
    for first in range(0, len(z), LANES):
        rows = slice(first, first + LANES)
        load(p, z[rows])
        if cold:
            start_cold(p.f32, p.x)
        else:
            fill_lanes(p.x, 0, x[rows])
        for row in range(HISTORY):
            p.tally[row] = 0.0
        live = _approach(p, lane_numbers(p.x) < len(z) - first, cold)
        centre, scaling = _converge(p, live, tol)
        left += _write(
            p, _correlations(p, centre, scaling), C[rows], x[rows], reports[rows], history[rows]
        )
    swap_float_mode(mode)
    return left
