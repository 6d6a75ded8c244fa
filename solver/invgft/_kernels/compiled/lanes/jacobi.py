"""The logarithm of a small symmetric matrix in each lane, by Jacobi's rotations.

A lane whose entry is negligible turns by exactly nothing, so no result depends on its neighbours.
"""

import math
from typing import Any

import numpy as np
from numba import types

from invgft._core.rules import EPS
from invgft._kernels.compiled.elementary import larger
from invgft._kernels.compiled.jit import array, entry, kernel
from invgft._kernels.compiled.lanes.algebra import DOUBLE, LANES, place_table
from invgft._kernels.compiled.simd import Block, any_lane, lane, like, nbytes, view, where

MOST_SWEEPS = 40  # convergence is quadratic, and takes under ten
NEGLIGIBLE = EPS / 2  # of the geometric mean of the two diagonal entries
FLOOR = EPS**3  # under that mean's square, so that zero eigenvalues converge too


def scratch_bytes(n: int) -> int:
    return 8 * LANES * (n * (n + 1) // 2 + n * n + 2 * n) + 4 * (n + 2) ** 2


@kernel
def _rotate(A: Block, Q: Block, at: Block, p: int, r: int) -> bool:
    """Clear A[p, r], and tell whether any lane needed that. The rows of Q are the eigenvectors."""
    off, half = A[at[p, r]], 0.5 * (A[r] - A[p])
    turning = off * off > NEGLIGIBLE**2 * (abs(A[p] * A[r]) + FLOOR)
    if not any_lane(turning):
        return False
    root = math.sqrt(half * half + off * off)
    t = where(turning, off / (half + where(half < 0.0, -root, root)), 0.0)
    c = 1.0 / math.sqrt(1.0 + t * t)
    s = t * c
    first, second = A[p] - t * off, A[r] + t * off
    for k in range(Q.shape[0]):
        a, b = A[at[p, k]], A[at[r, k]]
        A[at[p, k]], A[at[r, k]] = c * a - s * b, s * a + c * b
        a, b = Q[p, k], Q[r, k]
        Q[p, k], Q[r, k] = c * a - s * b, s * a + c * b
    A[p], A[r], A[at[p, r]] = first, second, where(turning, 0.0, off)
    return True


@kernel
def _diagonalize(A: Block, Q: Block, at: Block) -> None:
    n = Q.shape[0]
    for i in range(n):
        for k in range(n):
            Q[i, k] = 1.0 if i == k else 0.0
    for _ in range(MOST_SWEEPS):
        turned = False
        for p in range(n):
            for r in range(p + 1, n):
                turned |= _rotate(A, Q, at, p, r)
        if not turned:
            return


@kernel
def _recompose(A: Block, Q: Block, at: Block, logs: Block, scaled: Block) -> None:
    """Replace the diagonal A by Q' log(A) Q."""
    n = Q.shape[0]
    for k in range(n):
        logs[k] = math.log(where(A[k] > 0.0, A[k], 1.0))
    for i in range(n):
        for k in range(n):
            scaled[k] = logs[k] * Q[k, i]
        for j in range(i + 1):
            total = like(A, 0.0)
            for k in range(n):
                total += scaled[k] * Q[k, j]
            A[at[i, j]] = total


@entry(
    "logarithms of small matrices",
    array(np.float64, 3, readonly=True),
    array(np.float64, 2),
    array(np.float64, 2),
    array(np.float64, 2),
    types.boolean,
    array(np.uint8, 1),
)
def logarithms(C: Any, z: Any, x: Any, extremes: Any, by_row: bool, memory: Any) -> None:
    """Write z and x of each matrix, and its least and largest eigenvalue in a column of its own."""
    m, n = x.shape
    at = place_table(memory[len(memory) - 4 * (n + 2) ** 2 :], n, by_row)
    A = view(memory, DOUBLE, (n * (n + 1) // 2,))
    Q = view(memory[nbytes(A) :], DOUBLE, (n, n))
    rows = view(memory[nbytes(A) + nbytes(Q) :], DOUBLE, (2, n))
    for first in range(0, m, LANES):
        for k in range(LANES):
            row = min(first + k, m - 1)
            for i in range(n):
                for j in range(i + 1):
                    A[at[i, j], k] = C[row, i, j]
        _diagonalize(A, Q, at)
        low, high = -A[0], A[0]
        for i in range(n):
            low, high = larger(-A[i], low), larger(A[i], high)
        _recompose(A, Q, at, rows[0], rows[1])
        for k in range(min(LANES, m - first)):
            extremes[0, first + k], extremes[1, first + k] = -lane(low, k), lane(high, k)
            for i in range(n):
                x[first + k, i] = A[i, k]
            for e in range(z.shape[1]):
                z[first + k, e] = A[n + e, k]
