"""Solving one problem after another, each from the start that costs least.

A cold start is the guess of `start`. A session's start is predicted from it, and a caller's is
judged by the same model. A close start skips float32, which cannot see an error below 1e-6.
"""

import math
from typing import Any

import numpy as np
from numba import types

from invgft._core.report import REPORT, Start, Status
from invgft._kernels.compiled.jit import array, entry, inline, kernel
from invgft._kernels.compiled.panels.iteration import (
    NEAR,
    Limits,
    approach,
    confirm,
    converge,
    copy,
    counted,
    first_in_f64,
    moved_to,
    walk_from,
)
from invgft._kernels.compiled.panels.problem import (
    HAS_FACTOR,
    HAS_GUESS,
    LEEWAY,
    Evaluation,
    Problem,
    estimate_spectrum,
    evaluate_exact,
    evaluate_f32,
    forget_spectrum,
    problem_in,
    write_matrix,
)
from invgft._kernels.compiled.panels.start import (
    could_be_solution,
    is_worth_refining,
    refine_start,
    start_cold,
)
from invgft._kernels.compiled.panels.work import load, load_rounded
from invgft._kernels.compiled.simd import FLUSH_DENORMALS, Block, swap_float_mode
from invgft._kernels.compiled.team import BOARD, team_at

NARROW_SPREAD = 4.0  # below it, refining the guess moves the spectrum too little to matter

# A warm start with more error than both this and this share of the spread loses to the guess.
JUMP, JUMP_SHARE = 0.5, 0.04

# A kept factor serves without float32 until the moves of the guess add up to the first, for a move
# below the second. The prediction's error is a few hundredths of the move, and must be below the
# third. The factor then ends the iteration in so many points, or else it is too old.
FACTOR_LEEWAY, SHORT_MOVE, CLOSE, CLOSE_POINTS = 1e-3, 2e-4, 3e-5, 3

# The steps that max |ell| may take to halve: if another kernel can take over, and if none can.
PATIENCE, LONG_PATIENCE = 40, 500


@kernel
def _guess(p: Problem) -> None:
    """Set p.x and the last guess to the cold start."""
    start_cold(p.f32, p.x)
    found = estimate_spectrum(p.f32, p.x, p.anchor, p.lanczos)
    if is_worth_refining(p.f32.n, found):
        if found.high - found.low > NARROW_SPREAD:
            forget_spectrum(p)
        refine_start(p.f32, p.x, found, p.lanczos)
    copy(p.last_guess, p.x, p.f32.n)
    p.kept[HAS_GUESS] = 1.0


@kernel
def _distance(a: Block, b: Block, n: int) -> float:
    """max |a - b|, apart from a constant, which normalization removes."""
    least, most = math.inf, -math.inf
    for i in range(n):
        least, most = min(least, a[i] - b[i]), max(most, a[i] - b[i])
    return (most - least) / 2


@kernel
def _predict(p: Problem) -> float:
    """Move p.x, the last solution, as far as the guess has moved since then. Gives that distance.

    The error of the guess changes slowly with z, so most of it cancels.
    """
    n, last_x, before, known = p.f32.n, p.trial, p.trial_ell, p.kept[HAS_GUESS]
    copy(last_x, p.x, n)
    copy(before, p.last_guess, n)
    _guess(p)
    for i in range(n):
        p.x[i] = last_x[i] + (p.x[i] - before[i] if known else 0.0)
    return _distance(p.last_guess, before, n) if known else math.inf


@inline
def _is_far_off(point: Evaluation) -> bool:
    return not point.error <= max(JUMP, JUMP_SHARE * point.scaling.spread)


@kernel
def _both_phases(p: Problem, limits: Limits, report: Any, history: Any) -> Evaluation:
    """From p.x, unless that is a session's start and proves to be far off."""
    point = counted(evaluate_f32(p, p.x, p.ell), report)
    if _is_far_off(point) and limits.cap and report.warm_start >= Start.PREVIOUS.value:
        report.warm_start, p.kept[HAS_FACTOR] = Start.COLD.value, 0.0
        _guess(p)
        point = counted(evaluate_f32(p, p.x, p.ell), report)
    walk, near = approach(p, point, p.kept[HAS_FACTOR] > 0, limits, report, history)
    p.kept[HAS_FACTOR], p.kept[LEEWAY] = near, FACTOR_LEEWAY
    walk = moved_to(walk, first_in_f64(p, near, limits, report), walk.move)
    return converge(p, walk, near, limits, report, history)


@kernel
def _from_given(p: Problem, limits: Limits, report: Any, history: Any) -> Evaluation:
    """A caller's start may be x* itself, which only float64 can see, or worse than the guess."""
    n, given, error = p.f32.n, p.best, math.inf
    found = estimate_spectrum(p.f32, p.x, p.anchor, p.lanczos)
    if not limits.cap or could_be_solution(p.f32, p.x, found, p.lanczos):
        point = counted(evaluate_exact(p, p.x, p.ell, 0), report)
        if point.residual < limits.tol or not limits.cap:
            return converge(p, walk_from(point), False, limits, report, history)
        load_rounded(p.f32, p.f64)
        error = math.inf if _is_far_off(point) else point.error
    if not error < NEAR:
        copy(given, p.x, n)
        _guess(p)
        if error < _distance(given, p.x, n) / 2:  # so most of that distance is the guess's error
            copy(p.x, given, n)
    return _both_phases(p, limits, report, history)


@kernel
def _from_prediction(p: Problem, limits: Limits, report: Any, history: Any) -> Evaluation:
    moved = _predict(p)
    p.kept[LEEWAY] -= moved
    if p.kept[HAS_FACTOR] and p.kept[LEEWAY] > 0 and moved < SHORT_MOVE:
        point = first_in_f64(p, True, limits, report)
        if point.error < CLOSE:
            point = converge(p, walk_from(point), True, limits, report, history)
            if report.evaluations > CLOSE_POINTS:
                p.kept[LEEWAY] = 0.0
            return point
        load_rounded(p.f32, p.f64)
    return _both_phases(p, limits, report, history)


@kernel
def _solve(p: Problem, repeated: bool, limits: Limits, report: Any, history: Any) -> Evaluation:
    """From p.x to a status in `report`. The last evaluation is an exact one of p.x."""
    forget_spectrum(p)
    if repeated:
        return confirm(p, limits, report, history)
    load_rounded(p.f32, p.f64)
    if report.warm_start == Start.PREDICTOR.value:
        return _from_prediction(p, limits, report, history)
    p.kept[HAS_GUESS] = p.kept[HAS_FACTOR] = p.kept[LEEWAY] = 0.0
    if report.warm_start == Start.GIVEN.value:
        return _from_given(p, limits, report, history)
    if report.warm_start == Start.COLD.value:
        _guess(p)
    return _both_phases(p, limits, report, history)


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
    types.int64,
    BOARD,
)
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
    gets the residual and the Move of as many points as it has rows for. With an empty `board` the
    calling thread works by itself.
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
            point = _solve(p, repeated, limits, report, history)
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
