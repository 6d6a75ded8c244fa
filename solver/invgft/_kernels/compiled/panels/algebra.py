"""Linear algebra on one symmetric matrix, stored as panels.

A panel is as many adjacent columns as fill a vector, so M[q, k] is the part of row k in panel q.
Both operands of a product are then read in memory order, and nothing is ever repacked. The rows
and columns past n are padding: they may hold anything, and never reach a result.
"""

import math

from numba import types

from invgft._kernels.compiled.jit import AVX512, inline, kernel
from invgft._kernels.compiled.panels.tiles import (
    PANELS,
    ROWS,
    Tile,
    add_outer,
    add_tile,
    mirror_tile,
    scale_tile,
    store_tile,
    zero_tile,
)
from invgft._kernels.compiled.simd import (
    Block,
    VectorType,
    lane_numbers,
    lane_sum,
    like,
    scalars,
    where,
    width,
)

SINGLE, DOUBLE = VectorType(types.float32, 16), VectorType(types.float64, 8)

# How much of the right operand is swept at a time: half the second-level cache of such CPUs.
CACHED_VECTORS = 8192 if AVX512 else 4096


@inline
def entry_at(M: Block, i: int, j: int) -> float:
    value: float = M[j // width(M), i, j % width(M)]
    return value


@inline
def add_to_diagonal(M: Block, n: int, value: float) -> None:
    for i in range(n):
        M[i // width(M), i, i % width(M)] += value


@inline
def _accumulate(tile: Tile, A: Block, B: Block, depth: int, i: int, q: int) -> Tile:
    for k in range(depth):
        tile = add_outer(tile, A, B, k, i, q)
    return tile


@inline
def _finish(tile: Tile, out: Block, i: int, q: int, scale: float, add: bool) -> None:
    tile = add_tile(tile, out, i, q) if add else scale_tile(tile, scale)
    store_tile(tile, out, i, q)
    mirror_tile(tile, out, i, q)


@kernel
def multiply(out: Block, A: Block, B: Block, n: int, scale: float, add: bool) -> None:
    """out = scale A B, or with `add`, out += A B. A and B commute, so one triangle is enough."""
    group = max(2, CACHED_VECTORS // n // 2 * 2)
    for first in range(0, out.shape[0], group):
        for i in range(first * width(out), n, ROWS):
            q, stop = first, min(first + group, i // width(out) + 1)
            while q + PANELS <= stop:
                _finish(_accumulate(zero_tile(out, PANELS), A, B, n, i, q), out, i, q, scale, add)
                q += PANELS
            if q < stop:
                _finish(_accumulate(zero_tile(out, 1), A, B, n, i, q), out, i, q, scale, add)


@kernel
def times_vector(out: Block, M: Block, v: Block, n: int) -> None:
    """out = M v, for rows of vectors `out` and `v`. The padding of `out` is zero."""
    weights = scalars(v)
    for q in range(M.shape[0]):
        a = b = c = d = like(M, 0.0)  # four sums hide the latency of one
        for k in range(0, n - 3, 4):
            a += M[q, k] * weights[k]
            b += M[q, k + 1] * weights[k + 1]
            c += M[q, k + 2] * weights[k + 2]
            d += M[q, k + 3] * weights[k + 3]
        for k in range(n - n % 4, n):
            a += M[q, k] * weights[k]
        out[q] = where(lane_numbers(M) < n - q * width(M), (a + b) + (c + d), 0.0)


@kernel
def diagonal_of_product(out: Block, A: Block, B: Block, n: int) -> float:
    """out = diag(A B), with zero padding. Returns its sum."""
    total = like(A, 0.0)
    for q in range(A.shape[0]):
        a = b = like(A, 0.0)
        for k in range(0, n - 1, 2):
            a += A[q, k] * B[q, k]
            b += A[q, k + 1] * B[q, k + 1]
        if n % 2:
            a += A[q, n - 1] * B[q, n - 1]
        out[q] = where(lane_numbers(A) < n - q * width(A), a + b, 0.0)
        total += out[q]
    return float(lane_sum(total))


@kernel
def cholesky(U: Block, n: int) -> bool:
    """Factorize U'U in place from the upper triangle, and tell whether that succeeded.

    U has one panel more than the matrix. The reciprocals of the factor's diagonal go there, and
    zeros in their place, so that the solves can work on whole vectors.
    """
    panels, lanes = U.shape[0] - 1, width(U)
    reciprocals = scalars(U[panels])
    for top in range(0, n, ROWS):
        first = top // lanes
        for q in range(first, panels):
            above = scale_tile(_accumulate(zero_tile(U, 1), U, U, top, top, q), -1.0)
            store_tile(add_tile(above, U, top, q), U, top, q)
        bottom = min(top + ROWS, n)
        for i in range(top, bottom):
            pivot = U[first, i, i % lanes]
            if not pivot > 0:
                return False
            reciprocals[i] = 1 / math.sqrt(pivot)
            for q in range(first, panels):
                column = lane_numbers(U) + q * lanes
                row = where((column > i) & (column < n), U[q, i] * reciprocals[i], 0.0)
                U[q, i] = row
                for below in range(i + 1, bottom):
                    U[q, below] -= row * U[first, i, below % lanes]
    return True


@kernel
def cholesky_solve(U: Block, v: Block, n: int) -> None:
    """Replace the row of vectors `v`, whose padding is zero, by (U'U)^-1 v."""
    panels, lanes = U.shape[0] - 1, width(U)
    reciprocals, values = scalars(U[panels]), scalars(v)
    for i in range(n):
        y = values[i] * reciprocals[i]
        for q in range(i // lanes, panels):
            v[q] -= U[q, i] * y
    for i in range(n - 1, -1, -1):
        own, known = i // lanes, like(U, 0.0)
        for q in range(panels - 1, own - 1, -1):
            known += U[q, i] * v[q]
        solved = (values[i] * reciprocals[i] - lane_sum(known)) * reciprocals[i]
        v[own] = where(abs(lane_numbers(U) - i % lanes) < 0.5, solved, v[own])
