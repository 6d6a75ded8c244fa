"""The log-density of y under a C with a block pattern, and its gradient, in O(K^3 + n).

With m_k the sum of y over group k divided by sqrt(n_k), and W_k its sum of squares about its mean,

    q = y' C^-1 y = m' exp(-B) m + sum r_k,    where r_k = W_k exp(c_kk - x_k).

The log-density is -(sum n_k x_k) / 2 plus a function of q that falls by w / 2 for each unit. Let
g be its gradient in x at a fixed c. As x* follows c, the gradient in c loses v' times that of the
conditions diag(exp A) = 1, where H v = g.
"""

import math
from typing import Any

import numpy as np

from invgft._core.report import Status
from invgft._core.rules import EPS, SAFE_EIGENVALUE
from invgft._kernels.blocks.algebra import Array, log_density, multiply
from invgft._kernels.blocks.iteration import solve
from invgft._kernels.blocks.point import (
    BlockPoint,
    derivative_of_exp,
    dot,
    fill_differences,
    free_vectors,
    solve_hessian,
    turn_diagonal,
)
from invgft._kernels.spectral.likelihood import TRUSTED_ERROR

_HESSIAN_ERROR = 1e-14


def score_each(
    point: BlockPoint,
    values: Array,
    y: Array,
    pairs: Array,
    groups: Array,
    df: float,
    tol: float,
    cap: int,
    x: Array,
    value: Array,
    grad: Array,
    reports: Array,
) -> int:
    """Write the log-density of each item and its gradient, and count the failures.

    Item i has the table values[pairs[i, 0]] and the observation y[pairs[i, 1]]. Consecutive items
    with the same table share its solution. `groups` holds each variable's group, from 0. `grad` has
    no rows if it is not wanted. For `x`, see `invert_each`.
    """
    solved, failures, no_trail = Status.UNSOLVED.value, 0, x[:0]
    for i in range(len(pairs)):
        report, own_grad = reports[i], grad[i : i + 1]
        if i and pairs[i, 0] == pairs[i - 1, 0]:
            report["logdet"] = reports[i - 1]["logdet"]
            report["residual"] = reports[i - 1]["residual"]
            report["iterations"] = reports[i - 1]["iterations"]
        else:
            solve(point, values[pairs[i, 0]], x[i], tol, cap, report, no_trail)
            solved = report["status"]
            if len(grad) and solved <= Status.ROUNDING_FLOOR.value:
                fill_differences(point)
        report["status"] = solved
        if solved <= Status.ROUNDING_FLOOR.value and _summarize(point, y[pairs[i, 1]], groups):
            value[i] = _score(point, len(groups), df, own_grad, report)
        else:
            if solved <= Status.ROUNDING_FLOOR.value:
                report["status"] = Status.INVALID_INPUT.value
            value[i] = math.nan
            own_grad[:] = math.nan
        failures += report["status"] > Status.ROUNDING_FLOOR.value
    return failures


def _score(point: BlockPoint, n: int, df: float, grad: Array, report: Any) -> float:
    """The log-density of the y that was summarized. `grad` has a row for its gradient, or none."""
    m, r, s, _ = free_vectors(point)
    q, square, lowest, norm = 0.0, dot(m, m), 0.0, 0.0
    for k in range(len(m)):
        u = dot(m, point.Qt[k])
        s[k], square = u / point.powers[k] if u else 0.0, square + r[k]
        if point.sizes[k] > 1:
            r[k] *= (point.sizes[k] - 1) / point.repeated[k] if r[k] else 0.0
            lowest = min(lowest, point.x[k] - point.c[k, k])
        q += u * s[k] + r[k]
        lowest, norm = min(lowest, point.lam[k]), max(norm, abs(point.lam[k]))
    w, steepness = (df + n) / (df - 2 + q) if df < math.inf else 1.0, 0.0
    if len(grad):
        if not _gradient(point, w, grad[0], report):
            report["status"] = Status.ILL_CONDITIONED.value
        for k in range(len(m)):
            for j in range(k + 1):
                steepness += abs(grad[0, k, j])

    if not math.isfinite(q + steepness):
        report["status"] = Status.OVERFLOW.value
    elif lowest < SAFE_EIGENVALUE:
        # Rounding and the residual turn the eigenvectors a little, which moves the share `blur`
        # of y into the direction that C^-1 stretches most.
        blur, stretched = EPS * (len(m) + norm) + report["residual"], square * np.exp(-lowest)
        shift = blur * math.sqrt(stretched)
        error = w * shift * (math.sqrt(q) + shift) / max(1.0, w * q)
        if len(grad):
            error = max(error, w * blur * stretched / (-lowest * max(1.0, steepness)))
        if not error <= max(TRUSTED_ERROR, math.sqrt(report["residual"])):
            report["status"] = Status.ILL_CONDITIONED.value
    return log_density(point.memory, n, df, q, report["logdet"])


def _summarize(point: BlockPoint, y: Array, groups: Array) -> bool:
    """Write m and W into the first two free vectors, and tell whether y is finite."""
    m, W, _, _ = free_vectors(point)
    m[:] = 0.0
    W[:] = 0.0
    zero = 0.0
    for i in range(len(y)):
        m[groups[i]] += y[i]
        zero += 0.0 * y[i]
    for k in range(len(m)):
        m[k] /= point.sizes[k]
    for i in range(len(y)):
        W[groups[i]] += (y[i] - m[groups[i]]) ** 2
    for k in range(len(m)):
        m[k] *= point.roots[k]
    return zero == 0


def _gradient(point: BlockPoint, w: float, grad: Array, report: Any) -> bool:
    """Write the gradient, and tell whether H v = g could be solved.

    s is Q' exp(-B) m, so that the derivative of q in B is -Q (L o s s') Q'.
    """
    _, r, s, v = free_vectors(point)
    K, sizes, T = len(s), point.sizes, point.T
    for k in range(K):
        for j in range(K):
            T[k, j] = w * s[k] * s[j] / 2
    derivative_of_exp(point, v)
    for k in range(K):
        v[k] += (w * r[k] - sizes[k]) / 2
    solved = solve_hessian(point, v, _HESSIAN_ERROR, report)

    turn_diagonal(point, v)
    for k in range(K):
        for j in range(K):
            T[k, j] = w * s[k] * s[j] / 2 - T[k, j]
    derivative_of_exp(point, s)
    multiply(point.memory, T, point.Qt, point.S)  # the gradient in B
    for k in range(K):
        for j in range(k):
            grad[k, j] = grad[j, k] = 2 * point.roots[k] * point.roots[j] * T[k, j]
        grad[k, k] = (sizes[k] - 1) * T[k, k] - w * r[k] / 2 + v[k] * point.repeated[k]
    return solved
