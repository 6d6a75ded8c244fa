"""The score-driven filter of one series, and its gradient by a backward pass.

The lines run as they stand, and `compiled.recursion` compiles them with twins of the first four
functions. Both passes take a range of days, so that a long series can be interrupted.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from invgft._core.report import Status
from invgft._kernels import eigenbasis
from invgft._kernels.spectral.tasks import Task

# The rows of the backward pass's vectors. The first holds the gradient in z of all later days.
ADJOINTS = 6
LATER, GRAD_MU, GRAD_A, GRAD_B, DIRECTION, CHANGE = range(ADJOINTS)


class Series(NamedTuple):
    """One series with its parameters, and what is found of it. All that is found starts as zero."""

    y: Any  # this and the other tables have a row for each day
    mu: Any
    a: Any
    b: Any
    df: Any  # (1, 1)
    z: Any  # has one more row, for the day after the last
    x: Any
    residuals: Any
    values: Any
    scores: Any
    slopes: Any  # what the day adds to the gradient in df
    statuses: Any  # a vector
    adjoints: Any
    none: Any  # (1, 0), for an operand or a result that is not used


def elements(count: int) -> Any:
    """Indices that cover a vector."""
    return (slice(None),)


def is_finite(v: Any) -> bool:
    return bool(np.isfinite(v).all())


def invert(z: Any, x: Any, residual: Any, work: Any) -> int:
    """Set x and the residual, and give the status. In Python, `work` is a function for that."""
    return int(work(z, x, residual))


def derive(task: int, given: Any, results: Any, status: Any, work: Any) -> bool:
    """Do `task` for one day, and tell whether that failed."""
    return eigenbasis.derive(Task(task), given, results, status, False, True)


def _is_missing(y: Any) -> bool:
    gaps = 0
    for value in y:
        gaps += math.isnan(value)
    return gaps == len(y)


def _given(p: Series, day: slice, direction: Any) -> Any:
    return p.z[day], p.x[day], p.residuals[day], p.df, p.y[day], direction, p.none, p.none


def advance(p: Series, first: int, last: int, work: Any) -> int:
    """Filter the days from `first` to before `last`. Gives the day that failed, or else -1."""
    for t in range(first, last):
        day, z, following, s = slice(t, t + 1), p.z[t], p.z[t + 1], p.scores[t]
        if not _is_missing(p.y[t]):
            solved = invert(z, p.x[t], p.residuals[t], work)
            if solved > Status.ROUNDING_FLOOR.value:
                p.statuses[t] = solved
                return t
            results = p.values[day], p.scores[day], p.none, p.slopes[day]
            if derive(Task.LOGLIK.value, _given(p, day, p.none), results, p.statuses[day], work):
                return t
            p.statuses[t] = solved
        for k in elements(len(z)):
            following[k] = p.mu[k] + p.b[k] * (z[k] - p.mu[k]) + p.a[k] * s[k]
        if not is_finite(following):
            p.statuses[t] = Status.OVERFLOW.value
            return t
    return -1


def retreat(p: Series, first: int, last: int, work: Any) -> int:
    """Carry the gradient back through the same days. Gives the day that failed, or else -1.

    A day's score enters the next z, so its Hessian, in z and in df, takes the gradient back.
    """
    v = p.adjoints
    later, direction, change = v[LATER], v[DIRECTION : DIRECTION + 1], v[CHANGE : CHANGE + 1]
    for t in range(last - 1, first - 1, -1):
        day, z, s = slice(t, t + 1), p.z[t], p.scores[t]
        for k in elements(len(z)):
            v[GRAD_MU, k] += later[k] * (1 - p.b[k])
            v[GRAD_A, k] += later[k] * s[k]
            v[GRAD_B, k] += later[k] * (z[k] - p.mu[k])
            direction[0, k], change[0, k] = p.a[k] * later[k], 0.0
        if not _is_missing(p.y[t]):
            solved, slope, given = p.statuses[t], p.slopes[t, 0], _given(p, day, direction)
            results, p.statuses[t] = (p.none, change, p.none, p.slopes[day]), 0
            if derive(Task.LOGLIK_HVP.value, given, results, p.statuses[day], work):
                return t
            p.statuses[t] = solved
            p.slopes[t, 0] += slope
        for k in elements(len(z)):
            later[k] = s[k] + p.b[k] * later[k] + change[0, k]
    return -1
