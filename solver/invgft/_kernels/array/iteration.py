"""GFT-FP+N for a batch: each pass evaluates every item once, wherever its line search is."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, cast

from invgft._core import rules
from invgft._core.report import Move, Status
from invgft._kernels.array import stopping
from invgft._kernels.array.arrays import Array, Arrays
from invgft._kernels.array.exponential import Exponential

START_SWEEPS = 4  # in float32 the last two often save an evaluation
PATIENCE = 60  # evaluations in which the error must halve, or the item is given up
BLEND_RADIUS = 75.0  # H can be as small as D / radius, so beyond this the blend shrinks with it


class Search(NamedTuple):
    """The line from the last iterate, on which the next point to evaluate lies."""

    x: Array  # the iterate, normalized
    ell: Array
    delta: Array  # Newton's step
    slope: Array  # of f along it
    t: Array  # the share of it to try, or 0 for a fixed-point step, which needs no test


class Iteration(NamedTuple):
    """The state of each item. Counts and codes are floats."""

    item: Array  # its place in the batch
    Z: Array
    search: Search
    progress: stopping.Progress  # whose `best` is the residual of the result
    x: Array  # the iterate with the least residual
    half: Array  # a multiple of exp(A / 2) there
    status: Array
    iterations: Array
    evaluations: Array
    products: Array
    error: Array  # max |ell| when it last halved
    idle: Array  # evaluations since then


# Is told of each pass: the items, which of them have a new iterate, its residual and its `Move`.
Watcher = Callable[[Array, Array, Array, Array], None]


def solve(
    arrays: Arrays, z: Array, x0: Array | None, tol: float, cap: int, watcher: Watcher | None = None
) -> Iteration:
    """Iterate until every item has a status. One that is given up has DIVERGED."""
    xp = arrays.xp
    valid = (abs(z) <= rules.MAX_Z).all(-1)
    Z = arrays.symmetric(xp.where(valid[:, None], z, 0.0))
    x = _cold_start(arrays, Z) if x0 is None else x0
    zeros = xp.zeros_like(x[:, 0])
    state = Iteration(
        item=xp.cumsum(arrays.integers(zeros) + 1, 0) - 1,
        Z=Z,
        search=Search(x, xp.zeros_like(x), xp.zeros_like(x), zeros, zeros),
        progress=stopping.no_progress(zeros),
        x=x,
        half=Z,
        status=xp.where(valid, zeros + Status.UNSOLVED.value, Status.INVALID_INPUT.value),
        iterations=zeros - 1,
        evaluations=zeros,
        products=zeros + 2,
        error=zeros + math.inf,
        idle=zeros,
    )
    step = partial(_step, arrays, tol, cap, watcher)
    return arrays.iterate(lambda state: state.status == Status.UNSOLVED.value, step, state)


def correlations(arrays: Arrays, state: Iteration) -> Array:
    """vecl C, from exp A scaled to a unit diagonal."""
    xp, half = arrays.xp, state.half
    root = (
        half / xp.sqrt(arrays.at_least(arrays.dots(half, half), arrays.precision.tiny))[..., None]
    )
    return xp.clip(arrays.vecl(root @ root.mT), -1, 1)


def _cold_start(arrays: Arrays, Z: Array) -> Array:
    """Fixed-point steps in a model of each row that merges all other variables into one.

    The model is [[x_i, b], [b, (Z A Z)_ii / b^2]] with b^2 = (Z^2)_ii. It is exact for n = 2.
    """
    xp, tiny, squares = arrays.xp, arrays.precision.tiny, Z * Z
    coupling, cubes = arrays.dots(Z, Z), arrays.dots(Z, Z @ Z)
    x, padded = xp.zeros_like(coupling), coupling + tiny
    for _ in range(START_SWEEPS):
        h = 0.5 * (x - (cubes + arrays.dots(squares, x[:, None])) / padded)
        r = xp.sqrt(h * h + padded)
        share = 0.5 * (abs(r + h) + (r - h) * xp.exp(-2 * r)) / r
        x = (h - r - xp.log(share + tiny)) * (coupling / padded)
    return x


def _step(
    arrays: Arrays, tol: float, cap: int, watcher: Watcher | None, state: Iteration
) -> Iteration:
    """Evaluate one point. Make it the next iterate if it passes, and else shorten the step."""
    xp, n, line, choose = arrays.xp, arrays.n, state.search, arrays.choose
    untested = line.t == 0
    x = line.x + choose(untested, -line.ell, line.t[:, None] * line.delta)
    point = Exponential(arrays, state.Z, x)
    residual = arrays.largest(xp.expm1(xp.log(point.sums) + point.log_unit[:, None]))
    mean = point.sums.sum(-1)[:, None] / n
    normalized, ell = x - (point.log_unit[:, None] + xp.log(mean)), xp.log(point.sums / mean)
    error = arrays.largest(ell)

    # At a normalized point f is n - sum(x).
    f, trial_f = -line.x.sum(-1), -normalized.sum(-1)
    passes = rules.accepts(f, trial_f, line.t, line.slope, 4 * n * point.noise)
    moved = (untested | passes) & xp.isfinite(error)
    if watcher:
        move = xp.where(line.t < 1, Move.DAMPED_NEWTON, Move.NEWTON)
        move = xp.where(
            state.iterations < 0, Move.START, xp.where(untested, Move.FIXED_POINT, move)
        )
        watcher(state.item, moved, residual, move)

    # The norm of A is at least either of these.
    norm = xp.maximum(abs(point.centre), point.radius / (2 * n ** (1 / arrays.precision.norm)))
    floor = rules.rounding_floor(n, norm) * (arrays.precision.eps / rules.EPS)
    iterations = xp.where(moved, state.iterations + 1, state.iterations)
    progress = choose(
        moved, stopping.record(arrays, state.progress, residual, floor), state.progress
    )
    status = stopping.verdict(arrays, progress, residual, floor, tol, iterations, cap)
    in_noise = (progress.stalls > 0) & (progress.best < xp.minimum(point.noise, floor))
    status = xp.where(in_noise & ~(residual < tol), Status.ROUNDING_FLOOR.value, status)
    status = xp.where(moved, status, state.status)

    halved = moved & (error < state.error / 2)
    idle = xp.where(halved, 0.0, state.idle + 1)
    lost = (status == Status.UNSOLVED.value) & ((untested & ~moved) | (idle > PATIENCE))
    status = xp.where(lost, Status.DIVERGED.value, status)

    turns = moved & (status == Status.UNSOLVED.value)
    shorter = line._replace(t=xp.where(line.t > rules.SHORTEST_STEP, line.t / 2, 0.0))

    def turn() -> Search:
        delta = _newton_step(arrays, point, ell, error)
        slope = arrays.dots(xp.expm1(ell), delta)
        # In the noise the sign of the slope means nothing, and a step can do no harm.
        usable = xp.isfinite(slope) & ((slope < 0) | (error < point.noise)) & ~progress.terminal
        t = xp.where(usable, xp.where(untested | (line.t > 0.5), 1.0, 2 * line.t), 0.0)
        return cast(Search, choose(turns, Search(normalized, ell, delta, slope, t), shorter))

    products = len(arrays.precision.powers) - 1 + point.levels
    better = moved & (progress.is_best | (iterations == 0))
    return Iteration(
        item=state.item,
        Z=state.Z,
        search=arrays.if_any(turns, turn, shorter),
        progress=progress,
        x=choose(better, x, state.x),
        half=choose(better, point.half, state.half),
        status=status,
        iterations=iterations,
        evaluations=state.evaluations + 1,
        products=state.products + products + xp.where(turns, point.levels - 1, 0.0),
        error=xp.where(halved, error, state.error),
        idle=idle,
    )


def _newton_step(arrays: Arrays, point: Exponential, ell: Array, error: Array) -> Array:
    """The solution of H delta = -D ell. Far from x*, a blend of D into H bends it towards -ell."""
    blend = error * error / (20 + 20 * error + error * error)
    blend = blend * BLEND_RADIUS / arrays.at_least(point.radius, BLEND_RADIUS)
    return arrays.solve(point.hessian(blend[:, None]), -point.sums * ell)
