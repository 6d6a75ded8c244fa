"""The logarithm of one large matrix, on several threads and with the same bits for any number.

These are the steps of LAPACK's `dsyevd`. The reduction to a tridiagonal matrix stays on one thread.
The halves of that matrix are decomposed side by side, and one thread joins them. The eigenvectors
are then turned back, and multiplied out, in bands of a fixed width that any thread may take.
"""

from collections.abc import Callable

import numpy as np

from invgft._core.arrays import Floats
from invgft._core.threads import (
    CHUNK_SECONDS,
    check_interrupt,
    granted_cores,
    one_blas_thread,
    over_rows,
)
from invgft._core.vecl import Order
from invgft._forward.lapack import lapack

BAND = 128  # rows or columns: enough for BLAS to run at full speed
REFLECTIONS = 64  # that are applied together
SMALLEST_SHARED = 500  # below this n a second thread costs more than it saves


def large_logarithm(R: Floats, order: Order, z: Floats, x: Floats) -> tuple[float, float]:
    """Write z and x of a finite symmetric `R`, which is lost. Gives its extreme eigenvalues."""
    n = len(R)
    with one_blas_thread():
        lam, Q = _eigendecomposition(np.asfortranarray(R.T, np.float64))
    logs = np.log(np.where(lam > 0, lam, 1))

    def multiply_out(band: slice) -> None:
        """The band's rows of log R, on the side of the diagonal that z lists next to each other."""
        first, rows = band.start, np.arange(n)[band, None]
        side = slice(first, n) if order == "column" else slice(0, band.stop)
        part, columns = (Q[band] * logs) @ Q[side].T, np.arange(n)[side]
        found = part[columns > rows if order == "column" else columns < rows]
        start = first * (2 * n - first - 1 if order == "column" else first - 1) // 2
        z[start : start + len(found)], x[band] = found, part[columns == rows]

    longest_first = _bands(n)[:: 1 if order == "column" else -1]
    _share_out(multiply_out, longest_first, n)
    return lam.min(), lam.max()


def _eigendecomposition(A: Floats) -> tuple[Floats, Floats]:
    """The eigenvalues in no order, and the eigenvectors as columns."""
    n, work = len(A), np.empty(len(A) * REFLECTIONS)
    lam, off, tau = np.empty((3, n))
    lapack("dsytrd", "L", n, A, n, lam, off, tau, work, len(work), np.zeros(1, np.intc))
    Q = _tridiagonal_eigenvectors(lam, off)

    # Each run of reflections is I - V T V', where V stays in A.
    runs = []
    for k in range(0, n - 1, REFLECTIONS):
        V, count = A[k + 1 :, k:], min(REFLECTIONS, n - 1 - k)
        T = np.empty((count, count), order="F")
        lapack("dlarft", "F", "C", len(V), count, V, n, tau[k:], T, count)
        runs.append((V, T))

    def turn_back(band: slice) -> None:
        width, scratch = band.stop - band.start, np.empty(BAND * REFLECTIONS)
        for V, T in reversed(runs):
            check_interrupt()
            sizes, part = (len(V), width, len(T)), Q[n - len(V) :, band]
            lapack("dlarfb", "L", "N", "F", "C", *sizes, V, n, T, len(T), part, n, scratch, width)

    _share_out(turn_back, _bands(n), n)
    return lam, Q


def _tridiagonal_eigenvectors(diagonal: Floats, off: Floats) -> Floats:
    """By Cuppen's division. `diagonal` becomes the eigenvalues, or NaN, and `off` is lost."""
    n, cut, info = len(diagonal), len(diagonal) // 2, np.zeros(1, np.intc)
    Q, tie = np.zeros((n, n), order="F"), off[cut - 1 : cut].copy()
    diagonal[cut - 1 : cut + 1] -= abs(tie)

    def decompose(half: slice) -> None:
        m, failed = half.stop - half.start, np.zeros(1, np.intc)
        work, integers = np.empty(m * m + 4 * m + 1), np.empty(5 * m + 3, np.intc)
        scratch = work, len(work), integers, len(integers)
        lapack("dstedc", "I", m, diagonal[half], off[half], Q[half, half], n, *scratch, failed)
        if failed[0]:
            info[0] = 1

    _share_out(decompose, [slice(0, cut), slice(cut, n)], n)
    if not info[0]:
        ascending = 1 + np.concatenate([np.arange(cut), np.arange(n - cut)], dtype=np.intc)
        work, integers = np.empty(n * n + 4 * n), np.empty(4 * n, np.intc)
        lapack("dlaed1", n, diagonal, Q, n, ascending, tie, cut, work, integers, info)
    if info[0]:
        diagonal[:] = np.nan
    return Q


def _bands(n: int) -> list[slice]:
    return [slice(first, min(n, first + BAND)) for first in range(0, n, BAND)]


def _share_out(work: Callable[[slice], None], parts: list[slice], n: int) -> None:
    """The threads take one part at a time, so that they finish together."""

    def take(chunk: slice) -> None:
        with one_blas_thread():
            for part in parts[chunk]:
                work(part)

    over_rows(take, len(parts), CHUNK_SECONDS, granted_cores() if n >= SMALLEST_SHARED else 1)
