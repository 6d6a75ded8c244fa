"""GFT-FP+N in K unknowns, compiled. The step numbers are those of the paper's boxed algorithm.

It is the dense algorithm restricted to an x that is constant within groups. With B the K x K part
of A[x] and w_k = x_k - c_kk its repeated eigenvalues,

    f(x) = tr exp B + sum (n_k - 1) exp(w_k) - sum n_k x_k,

and the Hessian is that of tr exp B plus a diagonal.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import types

from invgft._core.arrays import Floats
from invgft._core.report import REPORT, Move, Reports, Status
from invgft._core.rules import ARMIJO, NEAR, SHORTEST_STEP, STALL_BELOW, STALLS, UNCERTIFIABLE
from invgft._kernels.compiled.jit import allocating, array, entry
from invgft._kernels.compiled.policy import definite_margin, rounding_floor

UNDERFLOW = -700.0  # below it exp(ell) is about to leave the range of float64
FAR = 0.5  # a residual


class Point(NamedTuple):
    """A normalized x, with B = Q diag(lam) Q' and ell = log diag(exp A[x])."""

    x: Floats
    lam: Floats
    Q: Floats
    ell: Floats
    repeated: Floats  # (n_k - 1) exp(w_k)
    f: float
    residual: float


@entry(
    "block matrices",
    array(np.float64, 3),
    array(np.float64, 1),
    types.float64,
    types.int64,
    array(np.float64, 2),
    array(REPORT, 1),
    array(np.float64, 3),
    allocates=True,
)
def solve_groups(
    tables: Floats, sizes: Floats, tol: float, cap: int, x: Floats, report: Reports, trails: Floats
) -> None:
    """Overwrite each table of log values with correlations, and each start in `x` with x*."""
    for i in range(len(tables)):
        best = _iterate(tables[i], sizes, tol, cap, x[i], report[i], trails[i])
        _write(best, sizes, tables[i], x[i], report[i])


@allocating
def _iterate(
    c: Floats, sizes: Floats, tol: float, cap: int, x0: Floats, report: np.void, trail: Floats
) -> Point:
    point = best = _evaluate(c, sizes, x0, report)  # step 1
    move, t, stalls, last_halving, terminal = Move.START, 1.0, 0, math.inf, False
    while True:
        if report["iterations"] < len(trail):
            trail[report["iterations"], 0] = point.residual
            trail[report["iterations"], 1] = move.value
        if point.residual < best.residual:
            best = point

        # Step 3. A small group's row of Q is tiny where a large group's eigenvalue is, and
        # its rounding error counts for that much more.
        norm = max(-point.lam[0], np.abs(point.x).max()) + math.sqrt(sizes.sum() / sizes.min())
        floor = rounding_floor(len(c), norm)
        if point.residual < last_halving / 2:
            last_halving, stalls = point.residual, 0
        elif point.residual < max(STALL_BELOW, floor):
            stalls += 1
        terminal |= stalls >= STALLS
        if point.residual < tol:
            report["status"] = Status.CONVERGED.value
            return best
        if stalls >= 2 * STALLS and best.residual <= floor:
            report["status"] = Status.ROUNDING_FLOOR.value
            return best
        if report["iterations"] >= cap:
            report["status"] = Status.MAX_ITERATIONS.value
            return best
        report["iterations"] += 1

        if terminal or point.ell.min() < UNDERFLOW:  # step 2
            t = 0.0
        else:
            delta = _newton_step(point, sizes, report)  # step 4
            point, t = _search(c, sizes, point, delta, min(1.0, 2 * t), report)  # step 5
        if t == 0:
            point, move, t = _fixed_point_step(c, sizes, point, report), Move.FIXED_POINT, 1.0
        else:
            move = Move.NEWTON if t == 1 else Move.DAMPED_NEWTON


@allocating
def _evaluate(c: Floats, sizes: Floats, x: Floats, report: np.void) -> Point:
    K = len(c)
    report["evaluations"] += 1
    report["eigendecompositions"] += 1
    B, log_repeated = np.empty((K, K)), np.empty(K)
    for k in range(K):
        for j in range(K):
            B[k, j] = c[k, j] * math.sqrt(sizes[k] * sizes[j])
        B[k, k] = x[k] + (sizes[k] - 1) * c[k, k]
        log_repeated[k] = x[k] - c[k, k] + np.log(sizes[k] - 1)
    lam, Q = np.linalg.eigh(B)

    top = max(lam[-1], log_repeated.max())
    trace = np.exp(lam - top).sum() + np.exp(log_repeated - top).sum()
    shift = math.log(trace / sizes.sum())
    x, lam, log_repeated = x - top - shift, lam - top - shift, log_repeated - top - shift

    powers, repeated, ell = np.exp(lam), np.exp(log_repeated), np.empty(K)
    for k in range(K):
        total = repeated[k]
        for j in range(K):
            total += Q[k, j] ** 2 * powers[j]
        ell[k] = np.log(total / sizes[k])
        if ell[k] < UNDERFLOW:
            ell[k] = log_repeated[k]
            for j in range(K):
                ell[k] = np.logaddexp(ell[k], lam[j] + 2 * np.log(abs(Q[k, j])))
            ell[k] -= math.log(sizes[k])
    f = sizes.sum() - (sizes * x).sum()
    return Point(x, lam, np.ascontiguousarray(Q), ell, repeated, f, np.abs(np.expm1(ell)).max())


@allocating
def _fixed_point_step(c: Floats, sizes: Floats, point: Point, report: np.void) -> Point:
    """x - ell. Far from x*, where large groups make that a crawl, it doubles while f falls."""
    reached, t = _evaluate(c, sizes, point.x - point.ell, report), 2.0
    while point.residual > FAR:
        further = _evaluate(c, sizes, point.x - t * point.ell, report)
        if not further.f < reached.f:
            break
        reached, t = further, 2 * t
    return reached


@allocating
def _newton_step(point: Point, sizes: Floats, report: np.void) -> Floats:
    """Solve H delta = -D ell by conjugate gradients, preconditioned by D."""
    K, Q, lam = len(sizes), point.Q, point.lam
    L = np.empty((K, K))
    for k in range(K):
        L[k, k] = math.exp(lam[k])
        for j in range(k):
            gap = lam[k] - lam[j]
            L[k, j] = L[j, k] = L[k, k] * (-math.expm1(-gap) / gap if gap > 0 else 1.0)

    D, size = sizes * np.exp(point.ell), math.sqrt((point.ell**2).sum())
    delta, r, p = np.zeros(K), -D * point.ell, -point.ell
    rho = (r * p).sum()
    for _ in range(2 * K):
        report["hessian_products"] += 1
        report["matrix_products"] += 2
        change = Q @ (L * (Q.T @ (p.reshape(K, 1) * Q)))
        Hp = (change * Q).sum(axis=1) + point.repeated * p
        curvature = (p * Hp).sum()
        if not curvature > 0:
            break
        delta += rho / curvature * p
        r -= rho / curvature * Hp
        s = r / D
        if math.sqrt((s**2).sum()) <= min(0.5, size) * size:
            break
        rho, previous = (r * s).sum(), rho
        p = s + rho / previous * p
    return delta


@allocating
def _search(
    c: Floats, sizes: Floats, point: Point, delta: Floats, t: float, report: np.void
) -> tuple[Point, float]:
    """The point that a step along `delta` reaches and the step's length, which is 0 if none."""
    slope = (sizes * np.expm1(point.ell) * delta).sum()
    if not -math.inf < slope < 0:
        return point, 0.0
    if -slope <= UNCERTIFIABLE * (1 + abs(point.f)) and np.abs(point.ell).max() < NEAR:
        return _evaluate(c, sizes, point.x + delta, report), 1.0
    while t >= SHORTEST_STEP:
        trial = _evaluate(c, sizes, point.x + t * delta, report)
        if trial.f <= point.f + ARMIJO * t * slope:
            return trial, t
        t /= 2
    return point, 0.0


@allocating
def _write(point: Point, sizes: Floats, table: Floats, x: Floats, report: np.void) -> None:
    root = point.Q * np.exp(point.lam / 2)
    E, smallest = root @ root.T, math.exp(point.lam[0])
    for k in range(len(sizes)):
        x[k] = point.x[k]
        for j in range(k):
            between = E[k, j] / math.sqrt(sizes[k] * sizes[j])
            table[k, j] = table[j, k] = max(-1.0, min(1.0, between))
        table[k, k] = 1.0
        if sizes[k] > 1:
            eigenvalue = point.repeated[k] / (sizes[k] - 1)
            table[k, k] = max(-1.0, min(1.0, (E[k, k] - eigenvalue) / sizes[k]))
            smallest = min(smallest, eigenvalue)
    report["matrix_products"] += 1
    report["logdet"] = (sizes * x).sum()
    report["residual"] = point.residual
    # Setting the diagonal to 1 moves each eigenvalue by the residual at most.
    report["positive_definite"] = smallest - point.residual > 2 * definite_margin(sizes.sum())
