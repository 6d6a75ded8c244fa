"""The functions of `_kernels.spectral.algebra` for SIMD vectors. That file documents them.

One body of code serves two layouts, which `s.lanes` tells apart. With an item in each lane, M[i, q]
is the entry (i, q) of them all. With a single item, it is a stretch of row i, and a number has the
same value in every lane. The columns past n are then padding: they may hold anything, and never
reach a result.
"""

import math
from typing import Any

from numba import types

from invgft._kernels.compiled.cpu import REGISTER_BITS
from invgft._kernels.compiled.elementary import larger
from invgft._kernels.compiled.jit import arithmetic, inline, kernel
from invgft._kernels.compiled.simd import (
    VectorType,
    any_lane,
    lane_numbers,
    lane_sum,
    like,
    nbytes,
    scalars,
    view,
    where,
)
from invgft._kernels.spectral.state import (
    FACTS,
    MATRICES,
    PLACES,
    SCRATCH_MATRICES,
    SCRATCH_VECTORS,
    SPARE_MATRICES,
    SPARE_VECTORS,
    VECTORS,
    Matrix,
    Number,
    Spectrum,
    Vector,
)

WIDTH = REGISTER_BITS // 64
PIECE = VectorType(types.float64, WIDTH)

# The tile of a product. Its twelve sums and their operands fit in the sixteen registers of AVX2.
TILE_ROWS, TILE_COLUMNS = 4, 3

LEAST_NORMAL, LARGEST_POWER = 2.0**-1022, 2.0**1022
LOG_RANGE = 708.0  # that of `elementary`'s exp

any_item = any_lane


@arithmetic
def scratch_bytes(n: int, single: bool) -> int:
    """The memory of a Spectrum, followed by the tridiagonal matrix of `eigen`."""
    columns = (n + WIDTH - 1) // WIDTH if single else n
    return 8 * WIDTH * ((MATRICES * n + VECTORS) * columns + PLACES + FACTS + 3 * n + 1)


@kernel
def new_spectrum(n: int, single: bool, by_row: bool, status: Any, memory: Any) -> Spectrum:
    columns = (n + WIDTH - 1) // WIDTH if single else n
    places = view(memory, types.intp, (PLACES, WIDTH))
    facts = view(memory[8 * WIDTH * PLACES :], PIECE, (FACTS + 3 * n + 1,))
    memory = memory[8 * WIDTH * PLACES + nbytes(facts) :]
    kept = view(memory, PIECE, (2, columns))
    r = view(memory[nbytes(kept) :], PIECE, (SCRATCH_VECTORS, columns))
    v = view(memory[nbytes(kept) + nbytes(r) :], PIECE, (SPARE_VECTORS, columns))
    memory = memory[nbytes(kept) + nbytes(r) + nbytes(v) :]
    K = view(memory, PIECE, (4, n, columns))
    S = view(memory[nbytes(K) :], PIECE, (SCRATCH_MATRICES, n, columns))
    M = view(memory[nbytes(K) + nbytes(S) :], PIECE, (SPARE_MATRICES, n, columns))
    for q in range(columns):
        kept[1, q] = 1.0
    lanes, codes = 1 if single else WIDTH, view(status, types.uint8, (len(status),))
    lam, ones = kept[0], kept[1]
    return Spectrum(
        n, n, columns, lanes, by_row, places, codes, facts, lam, ones, K[0], K[1], K[2], K[3],
        S, r, M, v,
    )  # fmt: skip


# Numbers


@kernel
def exp(x: Number) -> Number:
    """`math.exp`, with the zero and the infinity beyond its range."""
    large = x > LOG_RANGE
    value = math.exp(where(large, x - 2.0, x))
    return where(x < -LOG_RANGE, 0.0, where(large, value * math.exp(2.0), value))


@kernel
def log(x: Number) -> Number:
    """`math.log`, with the infinities and the NaN that NumPy gives."""
    large = x > LARGEST_POWER
    value = math.log(where(large, 0.25 * x, x))
    ordinary = where(large, value + math.log(4.0), value)
    special = where(x < 0.0, math.nan, where(x < LEAST_NORMAL, -math.inf, x))
    return where((x >= LEAST_NORMAL) & (x < math.inf), ordinary, special)


@inline
def sqrt(x: Number) -> Number:
    return math.sqrt(x)


@inline
def number(s: Spectrum, value: float) -> Number:
    return like(s.facts, value)


# Vectors and matrices


@inline
def entry_of(v: Vector, i: int, single: bool) -> Number:
    return like(v, scalars(v)[i]) if single else v[i]


@inline
def down(s: Spectrum, v: Vector, i: int) -> Number:
    return entry_of(v, i, s.lanes == 1)


@inline
def columns_of(s: Spectrum, q: int) -> Number:
    """The column that each lane of piece q belongs to."""
    return lane_numbers(s.facts) + q * WIDTH if s.lanes == 1 else number(s, q)


@inline
def piece_of(s: Spectrum, column: int) -> int:
    return column // WIDTH if s.lanes == 1 else column


@inline
def on_diagonal(s: Spectrum, i: int, q: int) -> Number:
    return abs(columns_of(s, q) - i) < 0.5


@inline
def gather(s: Spectrum, sums: Number) -> Number:
    """The total of a vector, from the sum of its pieces."""
    return number(s, lane_sum(sums)) if s.lanes == 1 else sums


@kernel
def total(s: Spectrum, v: Vector) -> Number:
    last = s.columns - 1
    sums = where(columns_of(s, last) < s.n, v[last], 0.0)
    for q in range(last):
        sums += v[q]
    return gather(s, sums)


@kernel
def maximum(s: Spectrum, v: Vector) -> Number:
    most = down(s, v, 0)
    sound = most <= math.inf
    for i in range(1, s.n):
        entry = down(s, v, i)
        most, sound = larger(most, entry), sound & (entry <= math.inf)
    return where(sound, most, math.nan)


@kernel
def column_maxima(s: Spectrum, out: Vector, A: Matrix) -> None:
    for q in range(s.columns):
        most = number(s, 0.0)
        for i in range(s.n):
            entry = abs(A[i, q])
            most = where(entry <= math.inf, larger(most, entry), entry)  # NaN stays
        out[q] = most


@inline
def _combine(out: Vector, v: Vector, A: Matrix, row: int, piece: int, single: bool) -> None:
    n, last = A.shape[0], A.shape[1] - 1
    for q in range(piece, last + 1, 5):  # several sums hide the latency of one
        q1, q2, q3, q4 = min(q + 1, last), min(q + 2, last), min(q + 3, last), min(q + 4, last)
        a = b = c = d = e = like(A, 0.0)
        for i in range(row, n):
            factor, own = entry_of(v, i, single), A[i]
            a, b, c = a + factor * own[q], b + factor * own[q1], c + factor * own[q2]
            d, e = d + factor * own[q3], e + factor * own[q4]
        out[q], out[q1], out[q2], out[q3], out[q4] = a, b, c, d, e


@kernel
def combine_rows(s: Spectrum, out: Vector, v: Vector, A: Matrix, first: int) -> None:
    """`vector_times` for the rows and columns from `first` on."""
    if s.lanes == 1:
        _combine(out, v, A, first, first // WIDTH, True)
    else:
        _combine(out, v, A, first, first, False)


@inline
def vector_times(s: Spectrum, out: Vector, v: Vector, A: Matrix) -> None:
    combine_rows(s, out, v, A, 0)


@inline
def _plus(sums: Any, a: Number, b: Any) -> Any:
    return sums[0] + a * b[0], sums[1] + a * b[1], sums[2] + a * b[2]


@inline
def _plus_products(sums: Any, a: Any, b: Any) -> Any:
    return sums[0] + a[0] * b[0], sums[1] + a[1] * b[1], sums[2] + a[2] * b[2]


@inline
def _tile(out: Matrix, A: Matrix, B: Matrix, i: int, q: int, single: bool) -> None:
    """A tile that would stick out repeats its last row or column instead."""
    n, zero = out.shape[0], like(out, 0.0)
    i1, i2, i3 = min(i + 1, n - 1), min(i + 2, n - 1), min(i + 3, n - 1)
    q1, q2 = min(q + 1, out.shape[1] - 1), min(q + 2, out.shape[1] - 1)
    t0 = t1 = t2 = t3 = (zero, zero, zero)
    for k in range(n):
        a, b = A[k], (B[k, q], B[k, q1], B[k, q2])
        t0, t1 = _plus(t0, entry_of(a, i, single), b), _plus(t1, entry_of(a, i1, single), b)
        t2, t3 = _plus(t2, entry_of(a, i2, single), b), _plus(t3, entry_of(a, i3, single), b)
    out[i, q], out[i, q1], out[i, q2] = t0
    out[i1, q], out[i1, q1], out[i1, q2] = t1
    out[i2, q], out[i2, q1], out[i2, q2] = t2
    out[i3, q], out[i3, q1], out[i3, q2] = t3


@inline
def _copy_across(out: Matrix, i: int, A: Matrix, j: int, single: bool) -> None:
    """out[i, j] = A[j, i], for single entries."""
    if single:
        scalars(out[i])[j] = scalars(A[j])[i]
    else:
        out[i, j] = A[j, i]


@inline
def _multiply(out: Matrix, A: Matrix, B: Matrix, symmetric: bool, single: bool) -> None:
    n, span = out.shape[0], WIDTH if single else 1
    for q in range(0, out.shape[1], TILE_COLUMNS):
        top = q * span if symmetric else 0
        for i in range(top, n, TILE_ROWS):
            _tile(out, A, B, i, q, single)
        for i in range(top):
            for j in range(top, min(n, top + TILE_COLUMNS * span)):
                _copy_across(out, i, out, j, single)


@kernel
def product(s: Spectrum, out: Matrix, A: Matrix, B: Matrix, symmetric: bool) -> None:
    if s.lanes == 1:
        _multiply(out, A, B, symmetric, True)
    else:
        _multiply(out, A, B, symmetric, False)


@kernel
def transpose(s: Spectrum, out: Matrix, A: Matrix) -> None:
    for i in range(s.n):
        for j in range(s.n):
            _copy_across(out, i, A, j, s.lanes == 1)


@inline
def _sum_hessian(H: Matrix, Qt: Matrix, L: Matrix, p: Matrix, single: bool) -> None:
    """Three pieces of the lower triangle at a time, from that of L.

    Two rows of L go together, since six sums hide the latency of one. An odd last row gets a
    partner of no weight.
    """
    n, zero = H.shape[0], like(H, 0.0)
    zeros = zero, zero, zero
    for i in range(n):
        last = i // WIDTH if single else i
        for q in range(0, last + 1, TILE_COLUMNS):
            q1, q2, sums = min(q + 1, last), min(q + 2, last), zeros
            for k in range(0, n, 2):
                m = min(k + 1, n - 1)
                own = entry_of(Qt[k], i, single)
                p[k, q], p[k, q1], p[k, q2] = a = own * Qt[k, q], own * Qt[k, q1], own * Qt[k, q2]
                own = entry_of(Qt[m], i, single) if m > k else zero
                p[m, q], p[m, q1], p[m, q2] = b = own * Qt[m, q], own * Qt[m, q1], own * Qt[m, q2]
                t = _plus(zeros, 0.5 * entry_of(L[k], k, single), a)
                u = _plus(zeros, 0.5 * entry_of(L[m], m, single), b)
                u = _plus(u, entry_of(L[m], k, single), a)
                for j in range(k):
                    earlier = p[j, q], p[j, q1], p[j, q2]
                    t = _plus(t, entry_of(L[k], j, single), earlier)
                    u = _plus(u, entry_of(L[m], j, single), earlier)
                sums = _plus_products(_plus_products(sums, a, t), b, u)
            H[i, q], H[i, q1], H[i, q2] = 2.0 * sums[0], 2.0 * sums[1], 2.0 * sums[2]
        for j in range(i):
            _copy_across(H, j, H, i, single)


@kernel
def sum_hessian(s: Spectrum, H: Matrix) -> None:
    if s.lanes == 1:
        _sum_hessian(H, s.Qt, s.L, s.S[0], True)
    else:
        _sum_hessian(H, s.Qt, s.L, s.S[0], False)


@inline
def _add_outer(H: Matrix, u: Vector, v: Vector, single: bool) -> None:
    """H += u v', four rows at a time. Those that would stick out repeat the last."""
    n = H.shape[0]
    for i in range(0, n, TILE_ROWS):
        i1, i2, i3 = min(i + 1, n - 1), min(i + 2, n - 1), min(i + 3, n - 1)
        a, b = entry_of(u, i, single), entry_of(u, i1, single)
        c, d = entry_of(u, i2, single), entry_of(u, i3, single)
        for q in range(H.shape[1]):
            sums = H[i, q] + a * v[q], H[i1, q] + b * v[q], H[i2, q] + c * v[q], H[i3, q] + d * v[q]
            H[i, q], H[i1, q], H[i2, q], H[i3, q] = sums


@kernel
def invert(s: Spectrum, H: Matrix) -> Number:
    """By the sweep operator, which needs no pivoting here and has no chain of divisions.

    With u as row k less the kth unit vector, a sweep takes u u' / pivot from H, and puts
    -1 / pivot in the pivot's place. Nothing cancels, since no pivot is above 1. The last sweep
    leaves -H^-1.
    """
    pivots, u, scaled = s.r[0], s.r[1], s.r[2]
    for k in range(s.n):
        pivot, own = down(s, H[k], k), piece_of(s, k)
        reciprocal, unit = -1.0 / pivot, on_diagonal(s, k, own)
        pivots[own] = where(unit, pivot, pivots[own])
        for q in range(s.columns):
            u[q] = where(on_diagonal(s, k, q), pivot - 1.0, H[k, q])
            scaled[q] = u[q] * reciprocal
        if s.lanes == 1:
            _add_outer(H, u, scaled, True)
        else:
            _add_outer(H, u, scaled, False)
        H[k, own] = where(unit, reciprocal, H[k, own])
    for q in range(s.columns):
        pivots[q] = log(pivots[q])
        for i in range(s.n):
            H[i, q] = -H[i, q]
    return total(s, pivots)
