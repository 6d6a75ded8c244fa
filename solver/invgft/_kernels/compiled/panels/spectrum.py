"""Estimates of the spectrum of A[x], by a few Lanczos steps.

They only steer the work. The accuracy of a float64 evaluation rests on a bound of its own.
"""

import math
from typing import NamedTuple

import numpy as np

from invgft._kernels.compiled.jit import kernel
from invgft._kernels.compiled.panels.algebra import dot, times_vector
from invgft._kernels.compiled.simd import Block, scalars

STEPS = 8
MARGIN = 0.02  # of the spread, at each end: the Ritz values lie inside the spectrum
BISECTIONS = 8  # for an end of the interval; an eigenvector needs three times as many
ROWS_NEEDED = STEPS + 2  # the Lanczos vectors, and two for scratch

# Any fixed vector will do that no structured matrix has for an eigenvector.
SEED = np.sin(np.arange(1.0, 65.0) ** 2) + 0.25


class Interval(NamedTuple):
    """About the least and the largest eigenvalue, and the Lanczos steps that found them."""

    low: float
    high: float
    steps: int


@kernel
def interval(Z: Block, x: Block, n: int, rows: Block, T: Block, team: Block) -> Interval:
    """The Lanczos vectors stay in `rows`, and the tridiagonal matrix in `T`, of shape (2, STEPS).

    T[0] is its diagonal, and T[1] the squares of the entries left of that.
    """
    diagonal, w = rows[STEPS], rows[STEPS + 1]
    diagonal[w.shape[0] - 1] = w[w.shape[0] - 1] = 0.0
    for i in range(n):
        scalars(diagonal)[i] = x[i]
        scalars(w)[i] = SEED[(i + i // len(SEED)) % len(SEED)]
    beta, steps, low, high = math.sqrt(dot(w, w)), 0, math.inf, -math.inf
    while steps < min(STEPS, n):
        v, previous, before = rows[steps], rows[max(steps - 1, 0)], beta if steps else 0.0
        for q in range(v.shape[0]):
            v[q] = w[q] * (1 / beta)
        times_vector(w, Z, v, n, team)
        for q in range(v.shape[0]):
            w[q] += diagonal[q] * v[q] - before * previous[q]
        alpha = dot(w, v)
        for q in range(v.shape[0]):
            w[q] -= alpha * v[q]
        beta = math.sqrt(dot(w, w))
        T[0, steps], T[1, steps] = alpha, before * before
        low, high = min(low, alpha - before - beta), max(high, alpha + before + beta)
        steps += 1
        if not beta > 1e-6 * (1 + abs(alpha)):
            break
    low, high = _extreme(T, steps, high, low, BISECTIONS), _extreme(T, steps, low, high, BISECTIONS)
    return Interval(low - MARGIN * (high - low), high + MARGIN * (high - low), steps)


@kernel
def leading_pair(out: Block, found: Interval, rows: Block, T: Block) -> float:
    """After `interval`: the largest Ritz value, with its unit vector in `out`."""
    value = _extreme(T, found.steps, found.low, found.high, 3 * BISECTIONS)
    for q in range(out.shape[0]):
        out[q] = 0.0
    # The eigenvector of T decays, so its recurrence is stable from the last element to the first.
    weight, from_below = 1.0, 0.0
    for k in range(found.steps - 1, -1, -1):
        for q in range(out.shape[0]):
            out[q] += weight * rows[k, q]
        beta = math.sqrt(T[1, k])
        weight, from_below = ((value - T[0, k]) * weight - from_below) / beta, beta * weight
    scale = 1 / math.sqrt(dot(out, out))
    for q in range(out.shape[0]):
        out[q] *= scale
    return value


@kernel
def _extreme(T: Block, steps: int, inside: float, outside: float, bisections: int) -> float:
    """The eigenvalue of the tridiagonal T that is nearest to `outside`, by bisection."""
    sign = 1.0 if outside > inside else -1.0
    for _ in range(bisections):
        middle = (inside + outside) / 2
        earlier, minor, definite = 0.0, 1.0, True
        for k in range(steps):
            earlier, minor = minor, sign * (middle - T[0, k]) * minor - T[1, k] * earlier
            definite &= minor > 0
        inside, outside = (inside, middle) if definite else (middle, outside)
    return outside
