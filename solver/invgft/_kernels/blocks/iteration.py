"""GFT-FP+N in K unknowns. The step numbers are those of the paper's boxed algorithm."""

import math
from typing import Any

import numpy as np

from invgft._core.report import KernelUsed, Move, Start, Status
from invgft._core.rules import (
    EPS,
    MAX_Z,
    NO_PROGRESS,
    SHORTEST_STEP,
    accepts,
    definite_margin,
    descends,
    goes_untested,
    record,
    rounding_floor,
    verdict,
)
from invgft._kernels.blocks.algebra import Array, multiply
from invgft._kernels.blocks.point import (
    UNDERFLOW,
    BlockPoint,
    dot,
    evaluate,
    fill_differences,
    free_vectors,
    solve_hessian,
)

FAR = 0.5  # a residual
_NEARBY = 1e-2  # a move of x that hardly turns the eigenvectors
SYMMETRY_TOLERANCE = 1e-5  # as a share of the largest value


def invert_each(
    point: BlockPoint,
    values: Array,
    tol: float,
    cap: int,
    C: Array,
    x: Array,
    reports: Array,
    trails: Array,
) -> int:
    """Write the correlations and x* for each table, and count the failures.

    An item whose report says that its start is given starts from its row of `x`. `trails` has room
    for the (residual, move) of each item's first points, which may be none.
    """
    failures = 0
    for i in range(len(values)):
        if solve(point, values[i], x[i], tol, cap, reports[i], trails[i]):
            _write(point, C[i], reports[i])
        else:
            C[i] = math.nan
        failures += reports[i]["status"] > Status.ROUNDING_FLOOR.value
    return failures


def solve(
    point: BlockPoint,
    table: Array,
    x: Array,
    tol: float,
    cap: int,
    report: Any,
    trail: Array,
) -> bool:
    """Bring `point` and `x` to the solution for one table. False means invalid input."""
    K = len(x)
    if not (_load(point, table) and _start(point, x, report["warm_start"] != Start.COLD.value)):
        report["status"], report["kernel"] = Status.INVALID_INPUT.value, KernelUsed.NONE.value
        report["logdet"] = report["residual"] = math.nan
        x[:] = math.nan
        return False
    _iterate(point, tol, cap, report, trail)
    for k in range(K):
        x[k] = point.x[k]
    report["kernel"], report["logdet"] = KernelUsed.EIGEN.value, dot(point.sizes, point.x)
    return True


def _load(point: BlockPoint, table: Array) -> bool:
    """Take the symmetric part of `table`, and tell whether it is a fit one."""
    largest = skew = 0.0
    for k in range(len(table)):
        for j in range(k + 1):
            lower, upper = table[k, j], table[j, k]
            if j == k and point.sizes[k] == 1:  # a group of one has no pair within it
                lower = upper = 0.0
            if not (abs(lower) <= MAX_Z and abs(upper) <= MAX_Z):
                return False
            largest, skew = max(largest, abs(lower), abs(upper)), max(skew, abs(lower - upper))
            point.c[k, j] = point.c[j, k] = (lower + upper) / 2
    return skew <= SYMMETRY_TOLERANCE * largest


def _start(point: BlockPoint, x0: Array, given: bool) -> bool:
    """Start from `x0`, or else where each group would end if it were tied to no other."""
    limit = MAX_Z * dot(point.roots, point.roots) * (1 + 4 * EPS)
    for k in range(len(x0)):
        size, within = point.sizes[k], point.c[k, k]
        if not given:
            top = max((size - 1) * within, -within)
            trace = np.exp((size - 1) * within - top) + (size - 1) * np.exp(-within - top)
            point.x[k] = np.log(size / trace) - top
        elif abs(x0[k]) <= limit:
            point.x[k] = x0[k]
        else:
            return False
    return True


def _iterate(point: BlockPoint, tol: float, cap: int, report: Any, trail: Array) -> None:
    best_x, x, ell, delta = free_vectors(point)
    progress, move, t = NO_PROGRESS, Move.START.value, 1.0
    f, residual = evaluate(point, False, report)  # step 1
    while True:
        if report["iterations"] < len(trail):
            trail[report["iterations"], 0] = residual
            trail[report["iterations"], 1] = move
        floor = _floor(point)  # step 3
        progress = record(progress, residual, floor)
        status = verdict(progress, residual, floor, tol, report["iterations"], cap)
        if status != Status.UNSOLVED.value:
            break
        report["iterations"] += 1
        lowest = math.inf
        for k in range(len(x)):
            x[k], ell[k], lowest = point.x[k], point.ell[k], min(lowest, point.ell[k])
            if progress.is_best:
                best_x[k] = x[k]

        far = residual > FAR
        if progress.terminal or lowest < UNDERFLOW:  # step 2
            t = 0.0
        else:
            _newton_step(point, delta, report)  # step 4
            t, f, residual = _search(point, f, x, delta, min(1.0, 2 * t), report)  # step 5
        if t == 0:
            f, residual = _fixed_point_step(point, x, ell, far, report)
            move, t = Move.FIXED_POINT.value, 1.0
        else:
            move = Move.NEWTON.value if t == 1 else Move.DAMPED_NEWTON.value

    if progress.best < residual:
        _, residual = _move(point, best_x, 0.0, best_x, report)
    report["status"], report["residual"] = status, residual


def _floor(point: BlockPoint) -> float:
    """The residual that is put down to rounding.

    A small group's row of Q is tiny where a large group's eigenvalue is, and its rounding error
    counts for that much more.
    """
    norm, n, smallest = 0.0, 0.0, math.inf
    for k in range(len(point.x)):
        norm = max(norm, -point.lam[k], abs(point.x[k]))
        n, smallest = n + point.sizes[k], min(smallest, point.sizes[k])
    return rounding_floor(len(point.x), norm + math.sqrt(n / smallest))


def _move(
    point: BlockPoint, x: Array, t: float, direction: Array, report: Any
) -> tuple[float, float]:
    distance = 0.0
    for k in range(len(x)):
        target = x[k] + t * direction[k]
        point.x[k], distance = target, max(distance, abs(target - point.x[k]))
    return evaluate(point, distance < _NEARBY, report)


def _fixed_point_step(
    point: BlockPoint, x: Array, ell: Array, far: bool, report: Any
) -> tuple[float, float]:
    """x - ell. Far from x*, where large groups make that a crawl, it doubles while f falls."""
    t = 1.0
    f, residual = _move(point, x, -t, ell, report)
    while far:
        further, residual = _move(point, x, -2 * t, ell, report)
        if not further < f:
            return _move(point, x, -t, ell, report)
        f, t = further, 2 * t
    return f, residual


def _newton_step(point: BlockPoint, delta: Array, report: Any) -> None:
    """Solve H delta = -D ell, the more exactly the nearer the solution is."""
    for k in range(len(delta)):
        delta[k] = -point.sizes[k] * np.exp(point.ell[k]) * point.ell[k]
    fill_differences(point)
    solve_hessian(point, delta, min(0.5, math.sqrt(dot(point.ell, point.ell))), report)


def _search(
    point: BlockPoint, f: float, x: Array, delta: Array, t: float, report: Any
) -> tuple[float, float, float]:
    """Step along `delta`. Gives the length, which is 0 if none will do, f and the residual."""
    slope = error = 0.0
    for k in range(len(x)):
        slope += point.sizes[k] * np.expm1(point.ell[k]) * delta[k]
        error = max(error, abs(point.ell[k]))
    if not descends(f, slope):
        return 0.0, f, math.inf
    untested = goes_untested(f, slope, error)
    if untested:
        t = 1.0
    while t >= SHORTEST_STEP:
        trial_f, residual = _move(point, x, t, delta, report)
        if untested or accepts(f, trial_f, t, slope, 0.0):
            return t, trial_f, residual
        t /= 2
    return 0.0, f, math.inf


def _write(point: BlockPoint, table: Array, report: Any) -> None:
    """The correlations. Near the solution, scaling removes the last error in the diagonal."""
    K, sizes, E, residual = len(table), point.sizes, point.T, report["residual"]
    scale = free_vectors(point)[0]
    for k in range(K):
        scale[k] = (np.exp(-point.ell[k] / 2) if residual < FAR else 1.0) / point.roots[k]
        for j in range(K):
            point.S[k, j] = point.powers[k] * point.Qt[k, j]
    multiply(point.memory, E, point.Qt, point.S)
    report["matrix_products"] += 1
    smallest = math.inf
    for k in range(K):
        for j in range(k):
            table[k, j] = table[j, k] = max(-1.0, min(1.0, E[k, j] * scale[k] * scale[j]))
        table[k, k], smallest = 1.0, min(smallest, point.powers[k])
        if sizes[k] > 1:
            eigenvalue = point.repeated[k] / (sizes[k] - 1)
            table[k, k] = max(-1.0, min(1.0, (E[k, k] - eigenvalue) * scale[k] ** 2))
            smallest = min(smallest, eigenvalue)
    n: Any = dot(point.roots, point.roots)  # a float, since its square may be beyond int64
    margin = 2 * definite_margin(n)
    report["positive_definite"] = smallest - residual > margin
