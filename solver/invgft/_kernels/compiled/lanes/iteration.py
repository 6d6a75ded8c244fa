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
from invgft._kernels.compiled.jit import array, entry, inline, kernel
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
    factorize,
    fine_polynomial,
    first_powers,
    four_norm,
    higher_powers,
    rough_polynomial,
    scaling_for,
    square_up,
    start_cold,
    work_bytes,
    work_in,
)
from invgft._kernels.compiled.policy import HANDOVER, blend, definite_margin, noise, surely_definite
from invgft._kernels.compiled.polynomials import FINE_REACH, ROUGH_REACH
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

ROUGH_POINTS, FINE_POINTS = 10, 6
MOST_STEPS = ROUGH_POINTS + FINE_POINTS - 1
WIDEST = 60.0  # the largest norm of B whose exponential float32 holds with room to spare
SHARP_RATIO = 0.8  # the usual spread over 2^levels, when the levels are sharp

# The rows of a group's tally. A flag is 1 or 0.
TALLY = 7
STEPS, POINTS, PRODUCTS, RESIDUAL, LOGDET, SOLVED, DEFINITE = range(TALLY)


class Group(NamedTuple):
    """The problems that are in the lanes."""

    rough: Work
    fine: Work
    x: Block
    tally: Block


def scratch_bytes(n: int) -> int:
    return work_bytes(n, 4) + work_bytes(n, 8) + 8 * LANES * (n + TALLY) + 4 * (n + 2) ** 2


@kernel
def group_in(memory: Any, n: int, by_row: bool) -> Group:
    at = place_table(memory[len(memory) - 4 * (n + 2) ** 2 :], n, by_row)
    x = view(memory, DOUBLE, (n,))
    tally = view(memory[nbytes(x) :], DOUBLE, (TALLY,))
    rough, memory = work_in(memory[nbytes(x) + nbytes(tally) :], SINGLE, at)
    return Group(rough, work_in(memory, DOUBLE, at)[0], x, tally)


@kernel
def load(group: Group, z: Any) -> None:
    """Form Z and its square, in both precisions."""
    rough, fine = group.rough, group.fine
    for i in range(fine.n):
        fine.Z[i] = 0.0
    fill_lanes(fine.Z, fine.n, z)
    multiply(fine.Z2, fine.Z, fine.Z, fine.at, False)
    for e in range(fine.Z.shape[0]):
        rough.Z[e], rough.Z2[e] = fine.Z[e], fine.Z2[e]


@inline
def _count(group: Group, row: int, lanes: Vector, amount: Vector) -> None:
    group.tally[row] += where(lanes, like(group.tally, amount), 0.0)


@kernel
def evaluate_roughly(
    work: Work, x: Block, live: Vector, sharp: bool
) -> tuple[Vector, Scaling, Vector]:
    """Set the sums in float32. Gives the centre, the scaling, and the lanes that it could handle.

    With `sharp` there are enough levels for a close model of the Hessian.
    """
    centre = first_powers(work, x)
    radius = four_norm(work)
    live &= radius < WIDEST
    divisor = sharp_divisor(SPREAD * radius) if sharp else radius * (1 / ROUGH_REACH)
    scaling = scaling_for(divisor, 1, live)
    rough_polynomial(work, scaling)
    square_up(work, scaling)
    return like(work.Z, centre), scaling, live


@inline
def rule_when(sharp: bool) -> int:
    """The quadrature rule for the spreads that `evaluate_roughly` leaves."""
    return rule_for(SHARP_RATIO if sharp else SPREAD * ROUGH_REACH, 0)


@kernel
def _approach(group: Group, live: Vector, cold: bool) -> Vector:
    """Step in float32 to within its noise of x*. Gives the lanes that got there."""
    work, x, n = group.rough, group.x, group.rough.n
    ell, scales, delta = work.rows[0], work.rows[1], work.rows[2]
    moving = live
    for visit in range(ROUGH_POINTS):
        sharp = visit > 0 or not cold
        centre, scaling, live = evaluate_roughly(work, x, live, sharp)
        high = low = like(ell, -math.inf)
        for i in range(n):
            ell[i] = centre + math.log(work.sums[i])
            high, low = larger(ell[i], high), larger(-ell[i], low)
        shift, error = 0.5 * (high - low), 0.5 * (high + low)
        live &= factorize(work, scaling, rule_when(sharp), blend(error), scales)
        _count(group, POINTS, moving, 1.0)
        _count(group, PRODUCTS, moving, 2.0 * scaling.levels)

        for i in range(n):
            delta[i] = (shift - ell[i]) * work.sums[i] * scales[i]
        cholesky_solve(work.L, delta, n)
        rounding = noise(epsilon(ell), power_of_two(scaling.levels))
        near = error < (larger(30.0 * rounding, like(ell, HANDOVER)) if sharp else like(ell, 0.0))
        moving = live & ~near
        last = not any_lane(moving) or visit == ROUGH_POINTS - 1
        stepping = live & near & (larger(high, low) > rounding) if last else moving
        for i in range(n):
            x[i] += like(x, where(stepping, delta[i] * scales[i] - shift, 0.0))
        _count(group, STEPS, stepping, 1.0)
        if last:
            break
    return live & ~moving


@kernel
def _converge(group: Group, live: Vector, tol: float) -> tuple[Vector, Scaling]:
    """Step in float64, with the last factor. Gives the last centre and scaling."""
    work, x, n, delta = group.fine, group.x, group.fine.n, group.rough.rows[0]
    moving, visit = live, 1
    while True:
        centre = first_powers(work, x)
        scaling = scaling_for(higher_powers(work) * FINE_REACH**-12.0, 12, live)
        fine_polynomial(work, power_of_two(-scaling.levels))
        square_up(work, scaling)
        _count(group, POINTS, moving, 1.0)
        _count(group, PRODUCTS, moving, 3.0 + scaling.levels)

        unit, residual, total = math.exp(centre), like(x, 0.0), like(x, 0.0)
        for i in range(n):
            g = work.sums[i] * unit - 1.0
            delta[i] = 0.5 * g * g - g  # -ell, to second order
            residual, total = larger(abs(g), residual), total + g
        live &= (abs(total) < 1.0) & (scaling.levels < MOST_LEVELS)  # no NaN, no overreach
        moving = live & ~(residual < tol)
        if not any_lane(moving) or visit == FINE_POINTS:
            group.tally[RESIDUAL] = residual
            _count(group, SOLVED, live & ~moving, 1.0)
            return centre, scaling
        cholesky_solve(group.rough.L, delta, n)
        for i in range(n):
            x[i] += where(moving, like(x, delta[i]), 0.0)
        _count(group, STEPS, moving, 1.0)
        visit += 1


@kernel
def _correlations(group: Group, centre: Vector, scaling: Scaling) -> Block:
    """C from the last evaluation, scaled to a unit diagonal, with its log det and definiteness."""
    work, n, at = group.fine, group.fine.n, group.fine.at
    half, C, scales = work.M[scaling.most - 1], work.M[scaling.most], work.rows[0]
    multiply(C, half, half, at, False)
    solved = group.tally[SOLVED] > 0.0
    _count(group, PRODUCTS, solved, 1.0)
    for i in range(n):
        scales[i] = scale = 1.0 / math.sqrt(C[i])
        C[i] = 1.0
        group.tally[LOGDET] += group.x[i]
        for j in range(i):
            C[at[i, j]] = clip(C[at[i, j]] * (scale * scales[j]), -1, 1)

    lowest = centre - FINE_REACH * power_of_two(scaling.levels) - group.tally[RESIDUAL]
    definite = lowest > surely_definite(n)
    if any_lane(solved & ~definite):
        add_to_diagonal(C, n, -definite_margin(n))
        definite |= cholesky(work.L, C, at)
        for i in range(n):
            C[i] = 1.0
    _count(group, DEFINITE, definite, 1.0)
    return C


@kernel
def _write(group: Group, matrices: Block, C: Any, x: Any, reports: Any) -> int:
    n, at, tally, left = group.fine.n, group.fine.at, group.tally, 0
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
        own, start = view(C[lane], types.float64, (n, n)), view(x[lane], types.float64, (n,))
        for i in range(n):
            start[i] = group.x[i, lane]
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
)
def solve_together(
    z: Any, C: Any, x: Any, reports: Any, memory: Any, tol: float, by_row: bool
) -> int:
    """Solve what rows it can, and count the others, whose status and `x` stay as they were.

    Either all reports say COLD, or all rows start from their `x`.
    """
    n, left, cold = x.shape[1], 0, reports[0].warm_start == Start.COLD.value
    group = group_in(memory, n, by_row)
    mode = swap_float_mode(FLUSH_DENORMALS)
    for first in range(0, len(z), LANES):
        rows = slice(first, first + LANES)
        load(group, z[rows])
        if cold:
            start_cold(group.rough, group.x)
        else:
            fill_lanes(group.x, 0, x[rows])
        for row in range(TALLY):
            group.tally[row] = 0.0
        live = _approach(group, lane_numbers(group.x) < len(z) - first, cold)
        centre, scaling = _converge(group, live, tol)
        left += _write(
            group, _correlations(group, centre, scaling), C[rows], x[rows], reports[rows]
        )
    swap_float_mode(mode)
    return left
