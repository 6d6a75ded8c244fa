"""The log-density of a partly missing day, with its first and second derivatives.

The observed part of y has the same kind of density, with the matching part of C. Let P be the
inverse of that part with zeros around it, u = P y, and w the weight of the density. The gradient in
vecl C is g = vecl(w u u' - P), and the score is J g, where J = d vecl C / dz' is symmetric.

Both functions need the day's C in `days.C`, and tell whether they failed.
"""

import math
from typing import Any

from invgft._core.report import Status
from invgft._kernels.recursion.algebra import (
    count_missing,
    dot,
    elements,
    multiply,
    observed_precision,
)
from invgft._kernels.recursion.days import Days, derive_on
from invgft._kernels.spectral.density import GAUSSIAN_FROM
from invgft._kernels.spectral.formulas import Formula


def _gradient_in_c(days: Days, t: int) -> tuple[float, float, float, float]:
    """Set P, u and g. Gives the log-density, its slope in df, w, and 1 / (df + m) for m numbers."""
    n, df = days.y.shape[1], days.df[0, 0]
    P, filled, u, g = days.matrices[:n], days.vectors[0], days.vectors[1], days.elements[0]
    logdet = observed_precision(P, filled, days.C, days.y[t])
    multiply(days.vectors[1:2], days.vectors[:1], P)
    q, m = dot(filled, u), n - count_missing(days.y[t])
    fall, slope, w, share = q, 0.0, 1.0, 0.0
    if df <= GAUSSIAN_FROM:
        growth, share, w = math.log1p(q / (df - 2)), 1 / (df + m), (df + m) / (df - 2 + q)
        fall, slope = (df + m) * growth, days.constants[m, 1] + 0.5 * (w * q / (df - 2) - growth)
    for k in elements(len(g)):
        i, j = days.rows[k], days.columns[k]
        g[k] = w * u[i] * u[j] - P[i, j]
    return days.constants[m, 0] - 0.5 * (logdet + fall), slope, w, share


def _times_jacobian(days: Days, t: int, out: Any, v: Any, work: Any) -> bool:
    none = days.none
    return derive_on(days, t, Formula.JACOBIAN.value, v, none, (out, none, none, none), work)


def marginal_score(days: Days, t: int, work: Any) -> bool:
    """Set the value of day t, and its gradients in z, y and df."""
    days.values[t, 0], days.slopes[t, 0], w, _ = _gradient_in_c(days, t)
    if not abs(days.values[t, 0]) < math.inf:
        days.statuses[t] = Status.ILL_CONDITIONED.value
        return True
    if days.grad_y.shape[1]:
        for i in elements(days.y.shape[1]):
            days.grad_y[t, i] = -w * days.vectors[1, i]
    return _times_jacobian(days, t, days.scores[t : t + 1], days.elements[:1], work)


def marginal_changes(days: Days, t: int, work: Any) -> bool:
    """Set the changes of those three gradients, as z moves along `days.direction`."""
    n, none, d = days.y.shape[1], days.none, len(days.rows)
    P, dC, product = days.matrices[:n], days.matrices[n : 2 * n], days.matrices[2 * n :]
    u, g, other = days.vectors[1], days.elements[:1], days.elements[1:]
    _, _, w, share = _gradient_in_c(days, t)
    if _times_jacobian(days, t, other, days.direction, work):
        return True
    for k in elements(d):
        dC[days.rows[k], days.columns[k]] = dC[days.columns[k], days.rows[k]] = other[0, k]
    for i in range(n):
        dC[i, i] = 0.0

    # As C moves by dC, u falls by P dC u, and q by u' dC u.
    multiply(days.vectors[:1], days.vectors[1:2], dC)
    multiply(days.vectors[2:], days.vectors[:1], P)
    fall_of_u, fall_of_wq = days.vectors[2], w * dot(days.vectors[0], u)
    dw = w * share * fall_of_wq
    days.change_in_df[0, 0] = 0.5 * share * (1 - w) * fall_of_wq
    if days.grad_y.shape[1]:
        for i in elements(n):
            days.change_in_y[0, i] = w * fall_of_u[i] - dw * u[i]

    # J g changes through g, and through J. The second derivative of C is symmetric in all three
    # of its indices, so it serves for the latter.
    multiply(product, dC, P)
    multiply(dC, P, product)
    for k in elements(d):
        i, j = days.rows[k], days.columns[k]
        other[0, k] = dw * u[i] * u[j] - w * (fall_of_u[i] * u[j] + u[i] * fall_of_u[j]) + dC[i, j]
    if _times_jacobian(days, t, days.change, other, work):
        return True
    if derive_on(days, t, Formula.SECOND.value, g, days.direction, (other, none, none, none), work):
        return True
    for k in elements(d):
        days.change[0, k] += other[0, k]
    return False
