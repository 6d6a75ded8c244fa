"""GFT-FP+N on matrix products, for one problem at a time.

The outer iteration is the paper's: normalization, a Newton step for ell, the descent test, Armijo's
rule on f, and fixed-point steps when those fail. The Newton system is solved directly, with a model
of the Hessian. Points are evaluated in float32 until that runs out of digits, then in float64.
"""

import math
from typing import Any

import numpy as np
from numba import types

from invgft._core.report import REPORT, Move, Start, Status
from invgft._core.rules import ARMIJO, SHORTEST_STEP, STALL_BELOW, STALLS
from invgft._kernels.compiled.jit import array, entry, inline, kernel
from invgft._kernels.compiled.panels.exponential import factorize, load, newton_step
from invgft._kernels.compiled.panels.problem import (
    Evaluation,
    Problem,
    evaluate,
    forget_spectrum,
    problem_in,
    start_cold,
    write_matrix,
)
from invgft._kernels.compiled.policy import HANDOVER, blend, rounding_floor
from invgft._kernels.compiled.simd import FLUSH_DENORMALS, Block, swap_float_mode

UNDERFLOW = -20.0  # a row of exp(A / 2) this far down is too noisy for a Newton step
ROUGH_STALL_BELOW = 0.03  # like STALL_BELOW, for float32
FLOOR_STALLS = 2  # stalls in a row that show the rounding floor
HOPELESS_STALLS = 4 * STALLS
KEEP_FACTOR = 0.02  # a factor is kept while it shrinks the residual by this much a step
SHARP_ERROR = 0.15  # from less error than this, one step may come near enough to hand over

# A warm start with more error than both this and this share of the spread loses to a cold one.
JUMP, JUMP_SHARE = 0.5, 0.04


@inline
def _copy(target: Block, source: Block, n: int) -> None:
    for i in range(n):
        target[i] = source[i]


@kernel
def _visit(p: Problem, report: Any, x: Block, ell: Block, fine: bool, sharp: bool) -> Evaluation:
    point = evaluate(p, x, ell, fine, sharp)
    report.evaluations += 1
    if not math.isnan(point.residual):
        report.matrix_products += (4 if fine else 2) + point.levels - 1
    return point


@kernel
def _direction(p: Problem, point: Evaluation, fine_factor: bool) -> float:
    """Set delta to the Newton step from the normalized point, and return the slope of f."""
    n, slope = p.rough.n, 0.0
    for i in range(n):
        ell = p.trial_ell[i] = p.ell[i] - point.shift
        p.root_d[i] = 1 + ell / 2 if point.error < 1e-4 else math.exp(ell / 2)
    if fine_factor:
        newton_step(p.fine, p.root_d, p.trial_ell, p.delta)
    else:
        newton_step(p.rough, p.root_d, p.trial_ell, p.delta)
    for i in range(n):
        slope += (p.root_d[i] ** 2 - 1) * p.delta[i]
    return slope


@kernel
def _step(
    p: Problem, report: Any, point: Evaluation, slope: float, t: float, fine: bool
) -> tuple[Evaluation, float]:
    """Move by Armijo's rule from the length `t`, or else by a fixed-point step, of length 0."""
    n, sharp = p.rough.n, point.error < SHARP_ERROR
    # Where rounding hides the decrease of f, this allowance lets the step go untested.
    allowance = 4 * point.noise * (n + abs(point.f))
    while True:
        newton = slope < allowance and t >= SHORTEST_STEP
        for i in range(n):
            p.trial[i] = p.x[i] + (t * p.delta[i] - point.shift if newton else -p.ell[i])
        trial = _visit(p, report, p.trial, p.trial_ell, fine, sharp)
        if not newton or trial.f <= point.f + ARMIJO * t * slope + allowance:
            _copy(p.x, p.trial, n)
            _copy(p.ell, p.trial_ell, n)
            return trial, t if newton else 0.0
        t /= 2


@kernel
def _iterate(
    p: Problem,
    z: Any,
    by_row: bool,
    repeated: bool,
    tol: float,
    cap: int,
    report: Any,
    history: Any,
) -> Evaluation:
    """Iterate from p.x until `report` has a status. The last evaluation is of p.x, in float64."""
    n, cold = p.rough.n, report.warm_start == Start.COLD.value
    fine, fine_factor, reuse = repeated, False, report.warm_start == Start.PREDICTOR.value
    move, t, stalls, last_halving, best = Move.START.value, 1.0, 0, math.inf, math.inf

    forget_spectrum(p)
    if not cold:
        point = _visit(p, report, p.x, p.ell, fine, True)
        cold = cap > 0 and not fine and not point.error <= max(JUMP, JUMP_SHARE * point.spread)
    if cold:
        if report.warm_start != Start.GIVEN.value:
            report.warm_start = Start.COLD.value
        start_cold(p.rough, p.x)
        point, reuse = _visit(p, report, p.x, p.ell, fine, False), False

    while True:
        if report.iterations < len(history):
            history[report.iterations, 0], history[report.iterations, 1] = point.residual, move
        if point.residual < last_halving / 2:
            last_halving, stalls = point.residual, 0
        elif point.residual < (STALL_BELOW if fine else ROUGH_STALL_BELOW):
            stalls += 1

        status = -1
        if fine and point.residual < best:
            best = point.residual
            _copy(p.best, p.x, n)
        floor = rounding_floor(n, abs(point.centre) + point.spread / 2)
        if point.residual < tol:
            status = Status.CONVERGED.value
        elif (stalls >= FLOOR_STALLS or repeated) and best <= floor:
            status = Status.ROUNDING_FLOOR.value
        elif math.isnan(point.residual) or stalls >= (HOPELESS_STALLS if fine else FLOOR_STALLS):
            status = Status.DIVERGED.value
        elif report.iterations >= cap:
            status = Status.MAX_ITERATIONS.value
        if fine and status >= 0:
            if status == Status.ROUNDING_FLOOR.value and best < point.residual:
                _copy(p.x, p.best, n)
                point = _visit(p, report, p.x, p.ell, fine, False)
            report.status = status
            return point

        hand_over, slope = status >= 0, math.nan
        if not hand_over and stalls < STALLS and point.lowest > UNDERFLOW:
            usable, fresh = reuse, not reuse
            if fresh:
                fine_factor, share = fine, blend(point.error)
                if fine:
                    usable = factorize(p.fine, point.levels, point.spread, share)
                else:
                    usable = factorize(p.rough, point.levels, point.spread, share)
                report.matrix_products += point.levels - 1
            if usable:
                slope = _direction(p, point, fine_factor)
                exact = point.residual < point.noise  # a step would only add noise
                near = fresh and point.sharp and point.error < max(HANDOVER, 30 * point.noise)
                hand_over = not fine and (exact or near) and math.isfinite(slope)
                if hand_over and not exact:
                    for i in range(n):
                        p.x[i] += p.delta[i] - point.shift
                    report.iterations, move = report.iterations + 1, Move.NEWTON.value

        if hand_over:
            load(p.fine, z, by_row)
            report.matrix_products += 1
            fine, reuse, stalls, last_halving = True, math.isfinite(slope), 0, math.inf
            point = _visit(p, report, p.x, p.ell, fine, False)
            continue

        before = point.residual
        point, t = _step(p, report, point, slope, min(1.0, 2 * t) if t else 1.0, fine)
        move = (
            Move.NEWTON.value
            if t == 1
            else Move.DAMPED_NEWTON.value
            if t
            else Move.FIXED_POINT.value
        )
        report.iterations += 1
        reuse = fine and t == 1 and point.residual < max(KEEP_FACTOR * before, floor)


@entry(
    "single matrices",
    array(np.float64, 2, readonly=True),
    array(np.float64, 3),
    array(np.float64, 2),
    array(REPORT, 1),
    array(np.float64, 2),
    array(np.uint8, 1),
    array(np.uint8, 1),
    types.float64,
    types.int64,
    types.boolean,
    types.boolean,
)
def solve_each(
    z: Any,
    C: Any,
    x: Any,
    reports: Any,
    history: Any,
    memory: Any,
    factor: Any,
    tol: float,
    cap: int,
    by_row: bool,
    repeated: bool,
) -> int:
    """Solve the rows whose status is still DIVERGED, and count those that do not converge.

    A row starts from its `x` unless its report says COLD, and under PREDICTOR takes its first step
    with the Hessian in `factor`. `repeated` says that `x` is known to be the solution.
    """
    n, failures = x.shape[1], 0
    p = problem_in(memory, factor, n)
    mode = swap_float_mode(FLUSH_DENORMALS)
    for row in range(len(z)):
        report = reports[row]
        if report.status != Status.DIVERGED.value:
            continue
        valid = load(p.fine, z[row], by_row) if repeated else load(p.rough, z[row], by_row)
        if valid:
            report.matrix_products += 1
            for i in range(n):
                p.x[i] = x[row, i]
            point = _iterate(p, z[row], by_row, repeated, tol, cap, report, history)
            report.residual, report.logdet = point.residual, 0.0
            for i in range(n):
                x[row, i] = p.x[i]
                report.logdet += p.x[i]
            if not math.isnan(point.residual):
                report.positive_definite = write_matrix(p.fine, point, C[row])
                report.matrix_products += 1
        failures += report.status > Status.ROUNDING_FLOOR.value
    swap_float_mode(mode)
    return failures
