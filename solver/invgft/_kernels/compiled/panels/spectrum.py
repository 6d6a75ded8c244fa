"""An estimate of the interval that holds the eigenvalues of A[x], by a few Lanczos steps.

It only steers the work. The accuracy of a float64 evaluation rests on a bound of its own.
"""

import math

import numpy as np

from invgft._kernels.compiled.jit import inline, kernel
from invgft._kernels.compiled.panels.algebra import times_vector
from invgft._kernels.compiled.simd import Block, lane_sum, like, scalars

STEPS = 8
MARGIN = 0.02  # of the spread, at each end: the Ritz values lie inside the spectrum
BISECTIONS = 8
ROWS_NEEDED = 4

# Any fixed vector will do that no structured matrix has for an eigenvector.
SEED = np.sin(np.arange(1.0, 65.0) ** 2) + 0.25


@inline
def _dot(u: Block, v: Block) -> float:
    total = like(u, 0.0)
    for q in range(u.shape[0]):
        total += u[q] * v[q]
    return float(lane_sum(total))


@kernel
def interval(Z: Block, x: Block, n: int, rows: Block, T: Block) -> tuple[float, float]:
    """About the least and the largest eigenvalue. `rows` and `T`, (2, STEPS), are scratch."""
    diagonal, previous, v, w = rows[0], rows[1], rows[2], rows[3]
    for q in range(v.shape[0]):
        diagonal[q] = previous[q] = w[q] = 0.0
    for i in range(n):
        scalars(diagonal)[i] = x[i]
        scalars(w)[i] = SEED[(i + i // len(SEED)) % len(SEED)]
    beta, steps, low, high = math.sqrt(_dot(w, w)), 0, math.inf, -math.inf
    while steps < min(STEPS, n):
        for q in range(v.shape[0]):
            v[q] = w[q] * (1 / beta)
        times_vector(w, Z, v, n)
        for q in range(v.shape[0]):
            w[q] += diagonal[q] * v[q] - beta * previous[q]
        alpha = _dot(w, v)
        for q in range(v.shape[0]):
            w[q] -= alpha * v[q]
        before = beta if steps else 0.0
        beta = math.sqrt(_dot(w, w))
        T[0, steps], T[1, steps] = alpha, before * before
        low, high = min(low, alpha - before - beta), max(high, alpha + before + beta)
        previous, v, steps = v, previous, steps + 1
        if not beta > 1e-6 * (1 + abs(alpha)):
            break
    low, high = _extreme(T, steps, high, low), _extreme(T, steps, low, high)
    return low - MARGIN * (high - low), high + MARGIN * (high - low)


@kernel
def _extreme(T: Block, steps: int, inside: float, outside: float) -> float:
    """The eigenvalue of the tridiagonal T that is nearest to `outside`, by bisection."""
    sign = 1.0 if outside > inside else -1.0
    for _ in range(BISECTIONS):
        middle = (inside + outside) / 2
        earlier, minor, definite = 0.0, 1.0, True
        for k in range(steps):
            earlier, minor = minor, sign * (middle - T[0, k]) * minor - T[1, k] * earlier
            definite &= minor > 0
        inside, outside = (inside, middle) if definite else (middle, outside)
    return outside
