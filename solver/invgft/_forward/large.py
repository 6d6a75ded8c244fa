"""The logarithm of one large matrix, on several threads and with the same bits for any number.

These are the steps of LAPACK's `dsyevd`. The first two, the reduction to a tridiagonal matrix and
the eigendecomposition of that, stay on one thread. The eigenvectors are then turned back, and
multiplied out, in bands of a fixed width that any thread may take.
"""

from collections.abc import Callable

import numpy as np

from invgft._core.arrays import Floats
from invgft._core.threads import check_interrupt, granted_cores, one_blas_thread, over_rows
from invgft._core.vecl import Order
from invgft._forward.lapack import lapack

BAND = 128  # rows or columns: enough for BLAS to run at full speed
REFLECTIONS = 64  # that are applied together
SMALLEST_SHARED = 500  # below this n a second thread costs more than it saves
_MULTIPLICATION_SECONDS = 5e-11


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

    _over_bands(multiply_out, n)
    return lam[0], lam[-1]


def _eigendecomposition(A: Floats) -> tuple[Floats, Floats]:
    """The eigenvalues in ascending order, and the eigenvectors as columns."""
    n, info = len(A), np.zeros(1, np.intc)
    lam, off, tau = np.empty((3, n))
    Q, work = np.empty((n, n), order="F"), np.empty(n * n + 4 * n + 1)
    integers = np.empty(5 * n + 3, np.intc)
    lapack("dsytrd", "L", n, A, n, lam, off, tau, work, len(work), info)
    check_interrupt()
    lapack("dstedc", "I", n, lam, off, Q, n, work, len(work), integers, len(integers), info)
    if info[0]:
        lam[:] = np.nan

    # Each run of reflections is I - V T V', where V stays in A.
    runs = []
    for k in range(0, n - 1, REFLECTIONS):
        V, count = A[k + 1 :, k:], min(REFLECTIONS, n - 1 - k)
        T = np.empty((count, count), order="F")
        lapack("dlarft", "F", "C", len(V), count, V, n, tau[k:], T, count)
        runs.append((V, T))

    def turn_back(band: slice) -> None:
        width, room = band.stop - band.start, np.empty(BAND * REFLECTIONS)
        for V, T in reversed(runs):
            check_interrupt()
            sizes, part = (len(V), width, len(T)), Q[n - len(V) :, band]
            lapack("dlarfb", "L", "N", "F", "C", *sizes, V, n, T, len(T), part, n, room, width)

    _over_bands(turn_back, n)
    return lam, Q


def _over_bands(work: Callable[[slice], None], n: int) -> None:
    def some(bands: slice) -> None:
        with one_blas_thread():
            for band in range(bands.start, bands.stop):
                work(slice(band * BAND, min(n, (band + 1) * BAND)))

    cores = granted_cores() if n >= SMALLEST_SHARED else 1
    over_rows(some, -(-n // BAND), BAND * n**2 * _MULTIPLICATION_SECONDS, cores)
