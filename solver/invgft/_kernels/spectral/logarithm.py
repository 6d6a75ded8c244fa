"""The forward map: the logarithm of a correlation matrix."""

from typing import Any

from invgft._kernels.spectral.algebra import (
    column_maxima,
    down,
    load_matrix,
    locate,
    log,
    maximum,
    on_diagonal,
    sqrt,
    store_number,
    store_vecl,
    store_vector,
    transpose,
    where,
)
from invgft._kernels.spectral.calculus import decompose, diagonal, weighted_gram
from invgft._kernels.spectral.state import LOWEST, TARGET, Number, Spectrum, Table


def run(s: Spectrum, C: Table, results: Any, index: Table) -> None:
    """Write z, x, the least and the largest eigenvalue, and the defect of each matrix.

    The matrix is first scaled to a unit diagonal and made symmetric. Its defect is about the most
    that this changed an entry. z and x mean nothing unless the least eigenvalue is positive.
    """
    z, x, least, largest, defect = results
    A, logs = s.M[0], s.v[0]
    for first in range(0, len(C), s.lanes):
        locate(s, index, first, len(C), len(C))
        load_matrix(s, A, C, TARGET)
        store_number(s, defect, _normalize(s, A))
        decompose(s, A)
        store_number(s, least, s.facts[LOWEST])
        store_number(s, largest, maximum(s, s.lam))
        for q in range(s.columns):
            logs[q] = log(where(s.lam[q] > 0.0, s.lam[q], 1.0))
        weighted_gram(s, A, s.Qt, logs)
        store_vecl(s, z, A)
        diagonal(s, logs, A)
        store_vector(s, x, logs)


def _normalize(s: Spectrum, C: Any) -> Number:
    """Gives the largest gap between the diagonal and 1, or between mirror images."""
    mirror, defects, deviations = s.M[1], s.M[2], s.v[1]
    diagonal(s, deviations, C)
    for q in range(s.columns):
        deviations[q] = sqrt(deviations[q])
    transpose(s, mirror, C)
    for i in range(s.rows):
        for q in range(s.columns):
            own, scale = on_diagonal(s, i, q), down(s, deviations, i) * deviations[q]
            entry, image = C[i, q] / scale, mirror[i, q] / scale
            defects[i, q] = where(own, C[i, q] - 1.0, entry - image)
            C[i, q] = where(own, 1.0, 0.5 * (entry + image))
    column_maxima(s, deviations, defects)
    return maximum(s, deviations)
