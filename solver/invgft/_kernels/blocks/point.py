"""Evaluating f, its gradient and its Hessian at one x."""

import math
from typing import Any, NamedTuple

import numpy as np

from invgft._core.rules import EPS, NEAR
from invgft._kernels.blocks.algebra import LARGEST_WITHOUT_LAPACK, Array, decompose, multiply

UNDERFLOW = -700.0  # below it exp(ell) is about to leave the range of float64
_TRUSTED = 1e3  # times the rounding of a shift: a residual that this rounding cannot explain
_SPLITTER = 2.0**27 + 1  # Veltkamp's, which cuts a float64 into two halves
_REFINABLE = 0.05  # an angle by which eigenvectors are off; three or four rounds then mend them
_REFINED = 1e-8  # an angle whose square is lost in rounding
_CLOSE = 0.5  # for eigenvalues closer than this, a difference of exponentials loses digits


class BlockPoint(NamedTuple):
    """A problem and one x for it, with B = Q diag(lam) Q' and ell = log diag(exp A[x])."""

    c: Array
    sizes: Array  # n_k
    roots: Array  # sqrt(n_k)
    x: Array
    lam: Array  # in no order
    powers: Array  # exp(lam)
    repeated: Array  # (n_k - 1) exp(w_k)
    ell: Array
    Q: Array
    Qt: Array  # Q'
    L: Array  # the divided differences of exp at lam, from `fill_differences` until x moves
    S: Array  # this and the rest are scratch
    T: Array
    vectors: Array
    memory: Any


def new_point(sizes: Array, row_length: int, memory: Any) -> BlockPoint:
    """A point for groups of the given sizes."""
    K = len(sizes)
    v, M = np.zeros((16, K)), np.zeros((6, K, row_length))
    c, Q, Qt, L, S, T = M[0], M[1], M[2], M[3], M[4], M[5]
    for k in range(K):
        v[0, k], v[1, k] = sizes[k], math.sqrt(sizes[k])
    return BlockPoint(c, v[0], v[1], v[2], v[3], v[4], v[5], v[6], Q, Qt, L, S, T, v[7:], memory)


def evaluate(point: BlockPoint, nearby: bool, report: Any) -> tuple[float, float]:
    """Fill in the point at its x, and give f and the residual.

    Far from the solution x is first shifted so that exp A[x] has the trace n. The shifted x is
    rounded, so its residual is not quite that of the shifted eigenvalues. Where that difference
    could matter, B is decomposed again. `nearby` says that Q belongs to an x close to this one.
    """
    report["evaluations"] += 1
    shift = _decompose_at(point, nearby, report)
    if abs(shift) > NEAR:
        largest = abs(shift)
        for k in range(len(point.x)):
            point.x[k] -= shift
            point.lam[k] -= shift
            largest = max(largest, abs(point.x[k]))
        f, residual = _measure(point)
        if residual > _TRUSTED * EPS * largest:
            return f, residual
        _decompose_at(point, False, report)
    return _measure(point)


def _decompose_at(point: BlockPoint, nearby: bool, report: Any) -> float:
    """Decompose B, and give log(tr exp A[x] / n)."""
    c, sizes, roots, x, lam = point.c, point.sizes, point.roots, point.x, point.lam
    K, B = len(x), point.S
    for k in range(K):
        for j in range(K):
            B[k, j] = c[k, j] * (roots[k] * roots[j])
        B[k, k] = _plus_product(x[k], sizes[k] - 1, c[k, k])
    if not (nearby and K <= LARGEST_WITHOUT_LAPACK and _refine(point, B, report)):
        decompose(point.memory, B, lam, point.Q, point.Qt)
        report["eigendecompositions"] += 1
    top = -math.inf
    for k in range(K):
        top = max(top, lam[k], x[k] - c[k, k] if sizes[k] > 1 else top)
    trace = n = 0.0
    for k in range(K):
        trace += np.exp(lam[k] - top) + _repeated(point, k, top)
        n += sizes[k]
    return top + float(np.log(trace / n))


def _refine(point: BlockPoint, B: Array, report: Any) -> bool:
    """Turn Q into the eigenvectors of B by Newton's method, and tell whether that worked.

    This is the refinement of Ogita and Aishima. It gives up where eigenvalues are too close, but
    otherwise a few products are faster than a new decomposition.
    """
    lam, Q, Qt, M, W = point.lam, point.Q, point.Qt, point.L, point.T
    allowed = _REFINABLE
    while True:
        multiply(point.memory, W, B, Q)
        multiply(point.memory, M, Q, W)
        multiply(point.memory, W, Q, Q)
        report["matrix_products"] += 3
        angle = 0.0
        for k in range(len(lam)):  # W goes from Q' Q to the matrix that corrects Q
            lam[k], W[k, k] = M[k, k] / W[k, k], (3 - W[k, k]) / 2
            for j in range(k):
                turn = (M[k, j] - lam[j] * W[k, j]) / (lam[j] - lam[k])
                if not abs(turn) <= allowed:
                    return False
                W[k, j], W[j, k] = turn, -turn - W[k, j]
                angle = max(angle, abs(turn), abs(W[j, k]))
        multiply(point.memory, Q, Qt, W)
        report["matrix_products"] += 1
        for k in range(len(lam)):
            for j in range(len(lam)):
                Qt[k, j] = Q[j, k]
        if angle <= _REFINED:
            return True
        allowed /= 4


def _plus_product(x: float, a: float, b: float) -> float:
    """x + a b with the product taken exactly, as by Dekker. In a large group the two cancel."""
    product = a * b
    a_high, b_high = _SPLITTER * a - (_SPLITTER * a - a), _SPLITTER * b - (_SPLITTER * b - b)
    a_low, b_low = a - a_high, b - b_high
    error = a_high * b_high - product + a_high * b_low + a_low * b_high + a_low * b_low
    return x + product + error


def _repeated(point: BlockPoint, k: int, shift: float) -> Any:
    if point.sizes[k] == 1:
        return 0.0
    return (point.sizes[k] - 1) * np.exp(point.x[k] - point.c[k, k] - shift)


def _measure(point: BlockPoint) -> tuple[float, float]:
    K, sizes, powers = len(point.x), point.sizes, point.powers
    for k in range(K):
        powers[k] = np.exp(point.lam[k])
    f, residual = 0.0, EPS / 2  # a diagonal that rounds to 1 proves no more than this
    for k in range(K):
        total = point.repeated[k] = _repeated(point, k, 0.0)
        for j in range(K):
            total += point.Q[k, j] ** 2 * powers[j]
        point.ell[k] = np.log(total / sizes[k])
        if point.ell[k] < UNDERFLOW:
            point.ell[k] = _tiny_ell(point, k)
        f += total - sizes[k] * point.x[k]
        error = abs(total / sizes[k] - 1)
        residual = residual if error <= residual or math.isnan(residual) else error
    return f, residual


def _tiny_ell(point: BlockPoint, k: int) -> Any:
    total = point.x[k] - point.c[k, k] + np.log(point.sizes[k] - 1)
    for j in range(len(point.x)):
        total = np.logaddexp(total, point.lam[j] + 2 * np.log(abs(point.Q[k, j])))
    return total - np.log(point.sizes[k])


def free_vectors(point: BlockPoint) -> tuple[Array, Array, Array, Array]:
    """Scratch that no function of this file touches."""
    return point.vectors[5], point.vectors[6], point.vectors[7], point.vectors[8]


def fill_differences(point: BlockPoint) -> None:
    """Write L, which the derivatives of exp B need."""
    lam, powers, L = point.lam, point.powers, point.L
    for k in range(len(lam)):
        L[k, k] = powers[k]
        for j in range(k):
            gap = abs(lam[k] - lam[j])
            if gap > _CLOSE:
                L[k, j] = L[j, k] = abs(powers[k] - powers[j]) / gap
            else:
                L[k, j] = L[j, k] = min(powers[k], powers[j]) * _expm1_over(gap)


def _expm1_over(t: float) -> float:
    """(exp(t) - 1) / t for t up to `_CLOSE`, by its series."""
    total = 1.0
    for term in range(14, 1, -1):
        total = 1.0 + total * (t * (1 / term))
    return total


def turn_diagonal(point: BlockPoint, v: Array) -> None:
    """Write Q' diag(v) Q into T."""
    for k in range(len(v)):
        for j in range(len(v)):
            point.S[k, j] = v[k] * point.Q[k, j]
    multiply(point.memory, point.T, point.Q, point.S)


def derivative_of_exp(point: BlockPoint, diagonal: Array) -> None:
    """Write the diagonal of the derivative of exp B along Q T Q'. The whole of it is then Q S."""
    K, S = len(diagonal), point.S
    for k in range(K):
        for j in range(K):
            point.T[k, j] *= point.L[k, j]
    multiply(point.memory, S, point.T, point.Qt)
    for k in range(K):
        total = 0.0
        for j in range(K):
            total += point.Q[k, j] * S[j, k]
        diagonal[k] = total


def dot(a: Array, b: Array) -> float:
    """`b` may be longer than `a`."""
    total = 0.0
    for k in range(len(a)):
        total += a[k] * b[k]
    return total


def solve_hessian(point: BlockPoint, v: Array, eta: float, report: Any) -> bool:
    """Replace `v` by H^-1 v, by conjugate gradients with D as the preconditioner.

    True means that they cut D^-1 times the residual to the share `eta` of its first length.
    """
    K, rows = len(v), point.vectors
    r, p, Hp, D, s = rows[0], rows[1], rows[2], rows[3], rows[4]
    for k in range(K):
        D[k] = point.sizes[k] * np.exp(point.ell[k])
        r[k], p[k], v[k] = v[k], v[k] / D[k], 0.0
    rho, enough = dot(r, p), eta**2 * dot(p, p)
    if rho == 0:
        return True
    for _ in range(4 * K + 10):
        report["hessian_products"] += 1
        report["matrix_products"] += 2
        turn_diagonal(point, p)
        derivative_of_exp(point, Hp)
        for k in range(K):
            Hp[k] += point.repeated[k] * p[k]
        curvature = dot(p, Hp)
        if not curvature > 0:
            break
        for k in range(K):
            v[k] += rho / curvature * p[k]
            r[k] -= rho / curvature * Hp[k]
            s[k] = r[k] / D[k]
        if dot(s, s) <= enough:
            return True
        rho, previous = dot(r, s), rho
        for k in range(K):
            p[k] = s[k] + rho / previous * p[k]
    return False
