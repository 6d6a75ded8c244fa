"""GFT-FP+N on matrix products, for one problem at a time.

The outer iteration is the paper's: normalization, a Newton step for ell, the descent test, Armijo's
rule on f, and fixed-point steps when those fail. The Newton system is solved directly, with a model
of the Hessian. `_approach` works in float32 until that runs out of digits, and `_converge` goes on
in float64.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import types

from invgft._core.report import REPORT, Move, Start, Status
from invgft._core.rules import NO_PROGRESS, SHORTEST_STEP, STALLS, Progress
from invgft._kernels.compiled.jit import array, entry, inline, kernel
from invgft._kernels.compiled.panels.exponential import factorize, newton_step
from invgft._kernels.compiled.panels.problem import (
    MOST_F32_LEVELS,
    Evaluation,
    Problem,
    evaluate_f32,
    evaluate_f64,
    forget_spectrum,
    guess,
    keep_guess,
    predict,
    problem_in,
    write_matrix,
)
from invgft._kernels.compiled.panels.work import Work, load, load_rounded
from invgft._kernels.compiled.policy import (
    accepts,
    blend,
    descends,
    record,
    rounding_floor,
    verdict,
)
from invgft._kernels.compiled.simd import FLUSH_DENORMALS, Block, swap_float_mode
from invgft._kernels.compiled.team import BOARD, team_at

UNDERFLOW = -20.0  # a row of exp(A / 2) this far down is too noisy for a Newton step
F32_FLOOR, F32_STALLS = 0.03, 2  # float32 is spent after this many stalls below this residual
HOPELESS_STALLS = 4 * STALLS  # above the rounding floor
KEEP_FACTOR = 0.02  # a factor is kept while it shrinks the residual by this much a step
SHARP_ERROR = 0.15  # from less error than this, one step may come near enough to hand over
BEYOND_F32 = 1e-8  # a tol that no step from float32 is likely to meet

# Float64 takes over with a factor from within about this max |ell| of x*: see `_near`. It is
# then formed for x* itself, which halves its error. The lean is measured, and less for a narrow
# spectrum, where H is close to D.
NEAR, USUAL_NOISE = 1e-3, 4e-6
LEAN_BELOW, LEAN, LEAN_SPREAD = 0.01, 0.3, 6.0

# A full step that lowers f by more than this share of its slope was too short: on a quadratic,
# Newton's gains a half. Unless it halved max |ell|, the share of D in H is cut by the factor.
TOO_SHORT, DAMPING_FACTOR = 0.7, 8.0

# H can be as small as 2 D / spread, so beyond this spread its share of D shrinks in proportion.
WIDE_SPREAD = 150.0

# A warm start with more error than both this and this share of the spread loses to a cold one.
JUMP, JUMP_SHARE = 0.5, 0.04

# The steps that max |ell| may take to halve: if another kernel can take over, and if none can.
PATIENCE, LONG_PATIENCE = 40, 500


class Limits(NamedTuple):
    tol: float
    cap: int
    patience: int


class Walk(NamedTuple):
    """Where the iteration stands. The point's x and ell are those of the Problem."""

    point: Evaluation
    move: int  # the Move that led to the point
    t: float  # the length of the last step, or 0 after a fixed-point step
    damping: float  # scales the `blend`
    last_halving: float  # max |ell| when it last halved
    idle: int  # steps since then


@inline
def _walk_from(point: Evaluation) -> Walk:
    return Walk(point, Move.START.value, 1.0, 1.0, math.inf, 0)


@inline
def _at(walk: Walk, point: Evaluation, move: int) -> Walk:
    return Walk(point, move, walk.t, walk.damping, walk.last_halving, walk.idle)


@inline
def _copy(target: Block, source: Block, n: int) -> None:
    for i in range(n):
        target[i] = source[i]


@inline
def _counted(point: Evaluation, report: Any) -> Evaluation:
    report.evaluations += 1
    report.matrix_products += point.scaling.products
    return point


@inline
def _note(walk: Walk, report: Any, history: Any) -> None:
    if report.iterations < len(history):
        history[report.iterations, 0] = walk.point.residual
        history[report.iterations, 1] = walk.move


@kernel
def _factorize(work: Work, walk: Walk, report: Any) -> bool:
    point, scaling = walk.point, walk.point.scaling
    report.matrix_products += scaling.levels - 1
    share = walk.damping * blend(point.error) * WIDE_SPREAD / max(scaling.spread, WIDE_SPREAD)
    lean = LEAN / (1 + (LEAN_SPREAD / scaling.spread) ** 2) if point.error < LEAN_BELOW else 0.0
    return factorize(work, scaling.levels, scaling.spread, share, lean)


@kernel
def _direction(p: Problem, point: Evaluation, f64_factor: bool) -> float:
    """Set delta to the Newton step from the normalized point, and return the slope of f."""
    n, slope = p.f32.n, 0.0
    for i in range(n):
        ell = p.trial_ell[i] = p.ell[i] - point.shift
        p.root_d[i] = 1 + ell / 2 if point.error < 1e-4 else math.exp(ell / 2)
    if f64_factor:
        newton_step(p.f64, p.root_d, p.trial_ell, p.delta)
    else:
        newton_step(p.f32, p.root_d, p.trial_ell, p.delta)
    for i in range(n):
        slope += (p.root_d[i] ** 2 - 1) * p.delta[i]
    return slope


@kernel
def _step(p: Problem, walk: Walk, slope: float, f64: bool, least_levels: int, report: Any) -> Walk:
    """Move by Armijo's rule, or by a fixed-point step if that fails or `slope` is NaN."""
    n, point, t = p.f32.n, walk.point, min(1.0, 2 * walk.t) if walk.t else 1.0
    noise = 4 * point.scaling.noise * (n + abs(point.f))  # in f; it may hide a true decrease
    while True:
        newton = descends(point.f, slope - noise) and t >= SHORTEST_STEP
        for i in range(n):
            p.trial[i] = p.x[i] + (t * p.delta[i] - point.shift if newton else -p.ell[i])
        if f64:
            trial = evaluate_f64(p, p.trial, p.trial_ell, True, least_levels)
        else:
            trial = evaluate_f32(p, p.trial, p.trial_ell, point.error < SHARP_ERROR)
        if not newton or accepts(point.f, trial.f, t, slope, noise):
            break
        _counted(trial, report)
        t /= 2
    _copy(p.x, p.trial, n)
    _copy(p.ell, p.trial_ell, n)
    report.iterations += 1

    move, damping, halved = Move.NEWTON.value, walk.damping, trial.error < walk.last_halving / 2
    if not newton:
        move, t = Move.FIXED_POINT.value, 0.0
    elif t < 1:
        move, damping = Move.DAMPED_NEWTON.value, min(1.0, damping * DAMPING_FACTOR)
    elif trial.f - point.f < TOO_SHORT * slope and not halved:
        damping /= DAMPING_FACTOR
    last_halving, idle = (trial.error, 0) if halved else (walk.last_halving, walk.idle + 1)
    return Walk(_counted(trial, report), move, t, damping, last_halving, idle)


@kernel
def _start(p: Problem, cap: int, report: Any) -> Walk:
    """The first point, in float32: p.x, unless the report says COLD or p.x is far off."""
    if report.warm_start == Start.PREDICTOR.value:
        predict(p)
    else:
        p.last_guess[p.f32.n] = 0.0
    if report.warm_start != Start.COLD.value:
        point = _counted(evaluate_f32(p, p.x, p.ell, True), report)
        if not cap or point.error <= max(JUMP, JUMP_SHARE * point.scaling.spread):
            return _walk_from(point)
        if report.warm_start != Start.GIVEN.value:
            report.warm_start = Start.COLD.value
    sharp = guess(p) < 3 * NEAR  # the estimate is no better than that
    keep_guess(p)
    return _walk_from(_counted(evaluate_f32(p, p.x, p.ell, sharp), report))


@inline
def _near(point: Evaluation) -> bool:
    """Whether a factor from this point takes the noise of float32 to 1e-13 in two steps.

    Each step multiplies the residual by a share of max |ell| here.
    """
    noise = point.scaling.noise
    return point.error < max(NEAR, NEAR * math.sqrt(USUAL_NOISE / noise), 30 * noise)


@kernel
def _approach(p: Problem, limits: Limits, report: Any, history: Any) -> tuple[Walk, bool]:
    """Step in float32. Tells whether that got near x* and left a factor that serves from there.

    The walk's point is then out of date, since the last step is not evaluated.
    """
    walk, progress = _start(p, limits.cap, report), NO_PROGRESS
    reuse = report.warm_start == Start.PREDICTOR.value and not _near(walk.point)
    while True:
        _note(walk, report, history)
        point, scaling = walk.point, walk.point.scaling
        progress = record(progress, point.residual, F32_FLOOR)
        cornered = scaling.levels == MOST_F32_LEVELS and walk.t < 1
        spent = cornered or progress.stalls >= F32_STALLS or walk.idle >= limits.patience
        if spent or not point.residual >= limits.tol or report.iterations >= limits.cap:
            return walk, False

        slope = math.nan
        if point.lowest > UNDERFLOW and (reuse or _factorize(p.f32, walk, report)):
            slope = _direction(p, point, False)
        if math.isfinite(slope):
            if point.residual < scaling.noise:  # a step would only add noise
                return walk, True
            if not reuse and scaling.sharp and _near(point):
                for i in range(p.f32.n):
                    p.x[i] += p.delta[i] - point.shift
                report.iterations += 1
                return _at(walk, point, Move.NEWTON.value), True
        walk, reuse = _step(p, walk, slope, False, 1, report), False


@inline
def _floor(n: int, point: Evaluation) -> float:
    return rounding_floor(n, abs(point.scaling.centre) + point.scaling.spread / 2)


@inline
def _status(walk: Walk, progress: Progress, floor: float, limits: Limits, iterations: int) -> int:
    """The shared `verdict`, and the two ends that only this kernel can come to."""
    residual = walk.point.residual
    status = verdict(progress, residual, floor, limits.tol, iterations, limits.cap)
    if status == Status.UNSOLVED.value and progress.stalls and residual < walk.point.scaling.noise:
        return Status.ROUNDING_FLOOR.value  # the error of the squarings is known without waiting
    stuck = progress.stalls >= HOPELESS_STALLS or walk.idle >= limits.patience
    if math.isnan(residual) or (stuck and status == Status.UNSOLVED.value):
        return Status.DIVERGED.value
    return status


@kernel
def _converge(
    p: Problem, walk: Walk, reuse: bool, limits: Limits, report: Any, history: Any
) -> Evaluation:
    """Step in float64 from an evaluated point, until `report` has a status.

    With `reuse` the float32 factor is at hand. The last evaluation is an exact one of p.x.
    """
    n, progress, f64_factor = p.f64.n, NO_PROGRESS, False
    while True:
        _note(walk, report, history)
        point, scaling = walk.point, walk.point.scaling
        floor = _floor(n, point)
        if scaling.exact:
            progress = record(progress, point.residual, floor)
            if progress.is_best:
                _copy(p.best, p.x, n)
            report.status = _status(walk, progress, floor, limits, report.iterations)
            if report.status == Status.ROUNDING_FLOOR.value and not progress.is_best:
                _copy(p.x, p.best, n)
                return _counted(evaluate_f64(p, p.x, p.ell, True, 1), report)
            if report.status != Status.UNSOLVED.value:
                return point

        slope = math.nan
        if not progress.terminal and point.lowest > UNDERFLOW:
            fresh = not reuse and scaling.levels > 0
            f64_factor |= fresh
            if not fresh or _factorize(p.f64, walk, report):
                slope = _direction(p, point, f64_factor)
        walk = _step(p, walk, slope, True, 0 if reuse else 1, report)
        reuse = walk.t == 1 and walk.point.residual < max(KEEP_FACTOR * point.residual, floor)


@kernel
def _iterate(p: Problem, repeated: bool, limits: Limits, report: Any, history: Any) -> Evaluation:
    """From p.x to a status in `report`. The last evaluation is an exact one of p.x."""
    forget_spectrum(p)
    if repeated:
        walk, near = _walk_from(_counted(evaluate_f64(p, p.x, p.ell, True, 1), report)), False
        if limits.tol <= walk.point.residual <= _floor(p.f64.n, walk.point):  # as the first time
            _note(walk, report, history)
            report.status = Status.ROUNDING_FLOOR.value
            return walk.point
    else:
        load_rounded(p.f32, p.f64)
        walk, near = _approach(p, limits, report, history)
        exact = not near or limits.tol > BEYOND_F32 or report.iterations >= limits.cap
        point = _counted(evaluate_f64(p, p.x, p.ell, exact, 0 if near else 1), report)
        walk = _at(walk, point, walk.move)
    return _converge(p, walk, near, limits, report, history)


SIGNATURE = (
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


@entry("single matrices", *SIGNATURE, types.int64, BOARD)
def solve_in_team(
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
    patience: int,
    board: Any,
) -> int:
    """Solve the UNSOLVED rows, and count those that do not converge. A bad z stays UNSOLVED.

    A row starts from its `x` unless its report says COLD. Under PREDICTOR, `x` and `factor` are as
    the last solution left them. `repeated` says that `x` is known to be the solution. `history`
    gets the residual and the Move of as many points as it has rows for.
    """
    n, failures, limits = x.shape[1], 0, Limits(tol, cap, patience)
    p = problem_in(memory, factor, n, team_at(board))
    mode = swap_float_mode(FLUSH_DENORMALS)
    for row in range(len(z)):
        report = reports[row]
        if report.status != Status.UNSOLVED.value:
            continue
        if load(p.f64, z[row], by_row):
            report.matrix_products += 1
            for i in range(n):
                p.x[i] = x[row, i]
            point = _iterate(p, repeated, limits, report, history)
            report.residual, report.logdet = point.residual, 0.0
            for i in range(n):
                x[row, i] = p.x[i]
                report.logdet += p.x[i]
            if not math.isnan(point.residual):
                report.positive_definite = write_matrix(p.f64, point, C[row])
                report.matrix_products += 1
        failures += report.status > Status.ROUNDING_FLOOR.value
    swap_float_mode(mode)
    return failures


@entry("single matrices in compiled code", *SIGNATURE)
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
    """`solve_in_team` on this thread alone, for a caller that has no other kernel to turn to."""
    no_board = memory[:0]
    failures: int = solve_in_team(
        z,
        C,
        x,
        reports,
        history,
        memory,
        factor,
        tol,
        cap,
        by_row,
        repeated,
        LONG_PATIENCE,
        no_board,
    )
    return failures
