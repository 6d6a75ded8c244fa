"""GFT-FP+N, and its ablation. The step numbers are those of the paper's boxed algorithm."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from invgft._core.arrays import Floats
from invgft._core.report import Move
from invgft._core.rules import EPS
from invgft._core.variant import Variant
from invgft._kernels.eigen.fixed_point import PHASE_ENDS
from invgft._kernels.eigen.linear import System, conjugate_gradients
from invgft._kernels.eigen.point import EXP_RANGE, Point
from invgft._kernels.eigen.run import Iterates, Run
from invgft._kernels.eigen.search import backtrack, descends, goes_untested


def fpn(
    run: Run, x0: Floats, solve: Callable[[Run, Point, System], Floats] = conjugate_gradients
) -> Iterates:
    """Newton steps for ell(x) = 0, with a fixed-point step wherever one cannot be trusted."""
    evaluate = partial(_evaluate, run)
    point, move, t = evaluate(x0), Move.START, 1.0  # step 1
    while True:
        yield point, move  # step 3
        if _newton_applies(run, point):  # steps 2 and 3
            delta = solve(run, point, newton_system(point, run.variant))  # step 4
            if descends(point, delta):  # step 5
                if goes_untested(point, delta):
                    point, move = evaluate(point.x + delta), Move.NEWTON
                    continue
                first = 1.0 if run.variant.full_start else min(1.0, 2 * t)
                if found := backtrack(evaluate, point, delta, first):
                    point, t = found
                    move = Move.NEWTON if t == 1 else Move.DAMPED_NEWTON
                    continue
        point, move, t = evaluate(point.x - point.ell), Move.FIXED_POINT, 1.0


def newton_system(point: Point, variant: Variant) -> System:
    """H delta = -D ell with its forcing test, or the ablation's H delta = -g."""
    size = float(np.linalg.norm(point.g if variant.gradient else point.ell))
    eta = min(0.5, math.sqrt(size) if variant.sqrt_forcing else size)
    if variant.gradient:
        return System(-point.g / point.unit, eta)
    return System(-point.d * point.ell, eta, scale=point.d)


def _newton_applies(run: Run, point: Point) -> bool:
    in_phase = run.variant.phase and point.ell.max() > PHASE_ENDS
    return not (run.progress.terminal or in_phase or point.ell.min() < -EXP_RANGE)


def _evaluate(run: Run, x: Floats) -> Point:
    raw = run.evaluate(x)
    if run.variant.unnormalized:
        return raw
    point = raw.normalized()
    # Ours, not the paper's: a long shift leaves a rounding error in x that ell does not show,
    # so such a point is measured again before it may count as the answer.
    if point.residual < run.options.tol <= 4 * EPS * abs(raw.x[0] - point.x[0]):
        return run.evaluate(point.x)
    return point
