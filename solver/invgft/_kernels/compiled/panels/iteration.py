"""GFT-FP+N on matrix products, for one problem at a time.

The outer iteration is the paper's: normalization, a Newton step for ell, the descent test, Armijo's
rule on f, and fixed-point steps when those fail. The Newton system is solved directly, with a model
of the Hessian. `approach` works in float32 until that runs out of digits, and `converge` goes on
in float64.
"""

import math
from typing import Any, NamedTuple

from invgft._core.report import Move, Status
from invgft._core.rules import NO_PROGRESS, SHORTEST_STEP, STALLS, Progress
from invgft._kernels.compiled.jit import inline, kernel
from invgft._kernels.compiled.panels.exponential import (
    add_roots,
    factorize,
    levels_for,
    newton_step,
)
from invgft._kernels.compiled.panels.problem import (
    MOST_F32_LEVELS,
    Evaluation,
    Problem,
    Scaling,
    evaluate_exact,
    evaluate_f32,
    evaluate_wide,
)
from invgft._kernels.compiled.panels.update import evaluate_next
from invgft._kernels.compiled.panels.work import Work
from invgft._kernels.compiled.policy import (
    accepts,
    blend,
    descends,
    record,
    rounding_floor,
    verdict,
)
from invgft._kernels.compiled.quadrature import sharp_divisor
from invgft._kernels.compiled.simd import Block

UNDERFLOW = -20.0  # a row of exp(A / 2) this far down is too noisy for a Newton step
F32_FLOOR, F32_STALLS = 0.03, 2  # float32 is spent after this many stalls below this residual
HOPELESS_STALLS = 4 * STALLS  # above the rounding floor
KEEP_FACTOR = 0.02  # a factor is kept while it shrinks the residual by this much a step
BEYOND_F32 = 1e-8  # a tol that no step from float32 is likely to meet

# The spread over 2^nodes that a model of H may have: as a rule, and with an error beyond the third.
USUAL_RATIO, FAR_RATIO, FAR = 2.25, 4.5, 0.5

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
def walk_from(point: Evaluation) -> Walk:
    return Walk(point, Move.START.value, 1.0, 1.0, math.inf, 0)


@inline
def moved_to(walk: Walk, point: Evaluation, move: int) -> Walk:
    return Walk(point, move, walk.t, walk.damping, walk.last_halving, walk.idle)


@inline
def copy(target: Block, source: Block, n: int) -> None:
    for i in range(n):
        target[i] = source[i]


@inline
def counted(point: Evaluation, report: Any) -> Evaluation:
    report.evaluations += 1
    report.matrix_products += point.scaling.products
    return point


@inline
def _note(walk: Walk, report: Any, history: Any) -> None:
    if report.iterations < len(history):
        history[report.iterations, 0] = walk.point.residual
        history[report.iterations, 1] = walk.move


@kernel
def _factorize(work: Work, walk: Walk, nodes: int, report: Any) -> bool:
    point, scaling = walk.point, walk.point.scaling
    report.matrix_products += nodes - 1
    share = walk.damping * blend(point.error) * WIDE_SPREAD / max(scaling.spread, WIDE_SPREAD)
    lean = LEAN / (1 + (LEAN_SPREAD / scaling.spread) ** 2) if point.error < LEAN_BELOW else 0.0
    return factorize(work, scaling.levels, nodes, scaling.spread, share, lean)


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
def _step(
    p: Problem, walk: Walk, slope: float, f64: bool, least_levels: int, tol: float, report: Any
) -> Walk:
    """Move by Armijo's rule, or by a fixed-point step if that fails or `slope` is NaN."""
    n, point, t = p.f32.n, walk.point, min(1.0, 2 * walk.t) if walk.t else 1.0
    untested = f64 and not point.scaling.exact and point.error < NEAR  # a wide f may be off
    noise = 4 * point.scaling.noise * (n + abs(point.f))  # in f; it may hide a true decrease
    while True:
        newton = descends(point.f, slope - noise) and t >= SHORTEST_STEP
        for i in range(n):
            p.trial[i] = p.x[i] + (t * p.delta[i] - point.shift if newton else -p.ell[i])
        if not f64:
            trial = evaluate_f32(p, p.trial, p.trial_ell)
        elif newton and t == 1:
            trial = evaluate_next(p, point, least_levels, tol)
        else:
            trial = evaluate_exact(p, p.trial, p.trial_ell, least_levels)
        if untested or not newton or accepts(point.f, trial.f, t, slope, noise):
            break
        counted(trial, report)
        t /= 2
    copy(p.x, p.trial, n)
    copy(p.ell, p.trial_ell, n)
    report.iterations += 1

    move, damping, halved = Move.NEWTON.value, walk.damping, trial.error < walk.last_halving / 2
    if not newton:
        move, t = Move.FIXED_POINT.value, 0.0
    elif t < 1:
        move, damping = Move.DAMPED_NEWTON.value, min(1.0, damping * DAMPING_FACTOR)
    elif trial.f - point.f < TOO_SHORT * slope and not halved:
        damping /= DAMPING_FACTOR
    last_halving, idle = (trial.error, 0) if halved else (walk.last_halving, walk.idle + 1)
    return Walk(counted(trial, report), move, t, damping, last_halving, idle)


@inline
def _sharp_nodes(scaling: Scaling) -> int:
    """The nodes of a close model of H. They are at most two more than the levels of float32."""
    return levels_for(sharp_divisor(scaling.spread), scaling.levels)


@inline
def _near(point: Evaluation) -> bool:
    """Whether a sharp factor from this point takes the noise of float32 to 1e-13 in two steps.

    Each step multiplies the residual by a share of max |ell| here.
    """
    nodes = _sharp_nodes(point.scaling)
    noise = point.scaling.noise * (1 << (nodes - point.scaling.levels))
    limit = max(NEAR, NEAR * math.sqrt(USUAL_NOISE / noise), 30 * noise)
    return point.error < limit and nodes <= MOST_F32_LEVELS


@kernel
def _factorize_f32(p: Problem, walk: Walk, report: Any) -> bool:
    """The nearer the point is, the more nodes it gets."""
    point, scaling = walk.point, walk.point.scaling
    nodes = levels_for(scaling.spread / (FAR_RATIO if point.error > FAR else USUAL_RATIO), 1)
    if _near(point):
        nodes = _sharp_nodes(scaling)
    if nodes > scaling.levels:
        add_roots(p.f32, p.x, scaling.centre, 1 / (1 << scaling.levels))
    return _factorize(p.f32, walk, nodes, report)


@kernel
def approach(
    p: Problem, point: Evaluation, kept: bool, limits: Limits, report: Any, history: Any
) -> tuple[Walk, bool]:
    """Step in float32. Tells whether that got near x* and left a factor that serves from there.

    The walk's point is then out of date, since the last step is not evaluated. A `kept` factor
    serves for the first step, unless that is the last.
    """
    walk, progress = walk_from(point), NO_PROGRESS
    reuse = kept and not _near(point)
    while True:
        _note(walk, report, history)
        point, scaling = walk.point, walk.point.scaling
        progress = record(progress, point.residual, F32_FLOOR)
        cornered = scaling.levels == MOST_F32_LEVELS and walk.t < 1
        spent = cornered or progress.stalls >= F32_STALLS or walk.idle >= limits.patience
        if spent or not point.residual >= limits.tol or report.iterations >= limits.cap:
            return walk, False

        slope = math.nan
        if point.lowest > UNDERFLOW and (reuse or _factorize_f32(p, walk, report)):
            slope = _direction(p, point, False)
        if math.isfinite(slope):
            if point.residual < scaling.noise:  # a step would only add noise
                return walk, True
            if _near(point) and not reuse:
                for i in range(p.f32.n):
                    p.x[i] += p.delta[i] - point.shift
                report.iterations += 1
                return moved_to(walk, point, Move.NEWTON.value), True
        walk, reuse = _step(p, walk, slope, False, 1, limits.tol, report), False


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
def converge(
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
                copy(p.best, p.x, n)
            report.status = _status(walk, progress, floor, limits, report.iterations)
            if report.status == Status.ROUNDING_FLOOR.value and not progress.is_best:
                copy(p.x, p.best, n)
                return counted(evaluate_exact(p, p.x, p.ell, 1), report)
            if report.status != Status.UNSOLVED.value:
                return point

        slope = math.nan
        if not progress.terminal and point.lowest > UNDERFLOW:
            fresh = not reuse and scaling.levels > 0
            f64_factor |= fresh
            if not fresh or _factorize(p.f64, walk, scaling.levels, report):
                slope = _direction(p, point, f64_factor)
        walk = _step(p, walk, slope, True, 0 if reuse else 1, limits.tol, report)
        expected = max(KEEP_FACTOR * point.residual, 10 * scaling.noise, floor)
        reuse = walk.t == 1 and walk.point.residual < expected


@kernel
def first_in_f64(p: Problem, near: bool, limits: Limits, report: Any) -> Evaluation:
    """The wide polynomial will do for a point that is `near` x*, and unlikely to be the last."""
    if near and limits.tol <= BEYOND_F32 and report.iterations < limits.cap:
        return counted(evaluate_wide(p, p.x, p.ell), report)
    return counted(evaluate_exact(p, p.x, p.ell, 0 if near else 1), report)


@kernel
def confirm(p: Problem, limits: Limits, report: Any, history: Any) -> Evaluation:
    """`converge` from a p.x that has been the solution of this z before."""
    walk = walk_from(counted(evaluate_exact(p, p.x, p.ell, 1), report))
    if limits.tol <= walk.point.residual <= _floor(p.f64.n, walk.point):  # as the first time
        _note(walk, report, history)
        report.status = Status.ROUNDING_FLOOR.value
        return walk.point
    return converge(p, walk, False, limits, report, history)
