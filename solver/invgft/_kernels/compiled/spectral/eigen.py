"""The eigendecomposition of a symmetric matrix, in either layout of `algebra`.

Householder reflections make the matrix tridiagonal, and the implicit QL iteration with Wilkinson's
shift makes that diagonal (Golub and Van Loan, section 8.3). A lane that has nothing to do turns by
exactly nothing, so no result depends on its neighbours.
"""

import math

from invgft._core.rules import EPS
from invgft._kernels.compiled.elementary import larger
from invgft._kernels.compiled.jit import inline, kernel
from invgft._kernels.compiled.simd import any_lane, where
from invgft._kernels.compiled.spectral.algebra import (
    columns_of,
    combine_rows,
    down,
    gather,
    number,
    on_diagonal,
    piece_of,
    transpose,
)
from invgft._kernels.spectral.state import FACTS, Matrix, Number, Spectrum, Vector

MOST_SWEEPS = 50  # for one eigenvalue; convergence is cubic, and takes two or three
NEGLIGIBLE = EPS / 2  # of the largest entry of the tridiagonal matrix
TINY = 1e-140  # an entry that counts as zero, as its square is near to underflow


@inline
def _bands(s: Spectrum) -> tuple[int, int, int]:
    """Where the diagonal, the band beside it and the reflections' factors start in `s.facts`."""
    return FACTS, FACTS + s.n, FACTS + 2 * s.n


@inline
def _keep_from(s: Spectrum, v: Vector, first: int) -> None:
    """Clear the entries before `first` in its piece, and the padding."""
    own, last = piece_of(s, first), s.columns - 1
    v[own] = where(columns_of(s, own) >= first, v[own], 0.0)
    v[last] = where(columns_of(s, last) < s.n, v[last], 0.0)


@inline
def _dot_from(s: Spectrum, u: Vector, v: Vector, first: int) -> Number:
    sums = number(s, 0.0)
    for q in range(piece_of(s, first), s.columns):
        sums += u[q] * v[q]
    return gather(s, sums)


@kernel
def _tridiagonalize(s: Spectrum, A: Matrix) -> None:
    """Row k of A is left with the v of the kth reflection, I - tau v v'."""
    (d, e, taus), T, w, n = _bands(s), s.facts, s.r[0], s.n
    for k in range(n):
        v, first = A[k], k + 1
        T[d + k] = down(s, v, k)
        T[e + k] = head = down(s, v, first) if first < n else number(s, 0.0)
        if first >= n - 1:
            continue
        _keep_from(s, v, first)
        square, piece = _dot_from(s, v, v, first), piece_of(s, first)
        length = math.sqrt(square)
        T[e + k] = image = where(head < 0.0, length, -length)
        T[taus + k] = tau = where(length < TINY, 0.0, 1.0 / (square - head * image))
        v[piece] = where(on_diagonal(s, first, piece), head - image, v[piece])

        combine_rows(s, w, v, A, first)
        _keep_from(s, w, first)
        along = 0.5 * tau * _dot_from(s, w, v, first)
        for q in range(piece, s.columns):
            w[q] = tau * (w[q] - along * v[q])
        for i in range(first, n):
            a, b = down(s, v, i), down(s, w, i)
            for q in range(piece, s.columns):
                A[i, q] = A[i, q] - a * w[q] - b * v[q]


@kernel
def _multiply_reflections(s: Spectrum, A: Matrix) -> None:
    """Set Q. From the last reflection to the first, each touches only a corner."""
    Q, w, taus = s.Q, s.r[0], _bands(s)[2]
    for i in range(s.n):
        for q in range(s.columns):
            Q[i, q] = where(on_diagonal(s, i, q), number(s, 1.0), 0.0)
    for k in range(s.n - 3, -1, -1):
        combine_rows(s, w, A[k], Q, k + 1)
        for i in range(k + 1, s.n):
            factor = s.facts[taus + k] * down(s, A[k], i)
            for q in range(piece_of(s, k + 1), s.columns):
                Q[i, q] -= factor * w[q]


@inline
def _sweep(s: Spectrum, top: int, active: Number, small: Number) -> None:
    """One QL step on the rows from `top` on. It starts afresh above each negligible entry."""
    (d, e, _), T, Qt = _bands(s), s.facts, s.Qt
    half, off = 0.5 * (T[d + top + 1] - T[d + top]), T[e + top]
    root = math.sqrt(half * half + off * off)
    shift = T[d + top] - off * off / (half + where(half < 0.0, -root, root))

    g, p, turned = T[d + s.n - 1] - shift, number(s, 0.0), active & ~active
    sine = cosine = number(s, 1.0)
    for i in range(s.n - 2, top - 1, -1):
        off = T[e + i]
        turning, f, b = active & (abs(off) > small), sine * off, cosine * off
        square = f * f + g * g
        length, ratio = math.sqrt(square), 1.0 / square  # so that neither waits for the other
        T[e + i + 1] = where(turned, where(turning, length, g), T[e + i + 1])
        sine = where(turning, f * ratio * length, 0.0)
        cosine = where(turning, g * ratio * length, 1.0)
        for q in range(s.columns):
            upper, lower = Qt[i, q], Qt[i + 1, q]
            Qt[i, q], Qt[i + 1, q] = cosine * upper - sine * lower, sine * upper + cosine * lower
        below = T[d + i + 1] - p
        lever = (T[d + i] - below) * f + (2.0 * b) * g
        p = where(turning, f * ratio * lever, 0.0)
        g = where(turning, g * ratio * lever - b, T[d + i] - shift)
        T[d + i + 1] = below + p
        sine, turned = where(turning, sine, 1.0), turning
    T[d + top] -= p
    T[e + top] = where(turned, g, T[e + top])


@kernel
def diagonalize(s: Spectrum, A: Matrix) -> None:
    _tridiagonalize(s, A)
    _multiply_reflections(s, A)
    transpose(s, s.Qt, s.Q)
    (d, e, _), T, largest = _bands(s), s.facts, number(s, 0.0)
    for k in range(d, e + s.n):
        largest = larger(largest, abs(T[k]))
    small = NEGLIGIBLE * largest + TINY
    for top in range(s.n):
        for _ in range(MOST_SWEEPS):
            active = abs(T[e + top]) > small
            if not any_lane(active):
                break
            _sweep(s, top, active, small)
        # An eigenvalue that has not converged is NaN, and never passes for one.
        value, piece = where(abs(T[e + top]) <= small, T[d + top], math.nan), piece_of(s, top)
        s.lam[piece] = where(on_diagonal(s, top, piece), value, s.lam[piece])
    transpose(s, s.Q, s.Qt)
