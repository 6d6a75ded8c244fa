"""The logarithm of correlation matrices."""

from typing import NamedTuple

import numpy as np

from invgft._core.arrays import Floats
from invgft._core.vecl import Order
from invgft._forward import checks
from invgft._forward.checks import Flags
from invgft._forward.large import large_logarithm
from invgft._kernels import eigenbasis


class Logarithm(NamedTuple):
    """For each of m matrices. z and x mean nothing unless it is fit and positive definite."""

    z: Floats
    x: Floats
    smallest: Floats  # eigenvalue
    largest: Floats
    fit: Flags  # it is finite, and symmetric with a unit diagonal but for rounding

    def replace(self, rows: Flags | list[int], others: "Logarithm") -> None:
        """Overwrite some rows."""
        for whole, part in zip(self, others, strict=True):
            whole[rows] = part


def logarithm(C: Floats, order: Order) -> Logarithm:
    """The logarithms of matrices, (m, n, n), once they are made symmetric with a unit diagonal."""
    m, n, _ = C.shape
    if n > eigenbasis.LARGEST_LOGARITHM:
        R, fit = checks.normalized(C, standardize=False)
        z, x, extremes = np.empty((m, n * (n - 1) // 2)), np.empty((m, n)), np.empty((2, m))
        for i in range(m):
            extremes[:, i] = large_logarithm(R[i], order, z[i], x[i])
        return Logarithm(z, x, extremes[0], extremes[1], fit)
    z, x, (smallest, largest, defect) = eigenbasis.logarithms(C, order == "row", single=False)
    return Logarithm(z, x, smallest, largest, np.asarray(defect <= checks.SYMMETRY_TOLERANCE))


def ordinary_z(C: Floats, order: Order) -> Floats | None:
    """The z of one matrix if that is clearly valid, in as little Python as can be. Else None.

    It goes through the layout of a batch, so a matrix gets the same bits alone as among others.
    """
    z, _, facts = eigenbasis.logarithms(C[None], order == "row", single=False)
    clear = facts.item(0) >= checks.CLEARLY_DEFINITE and facts.item(2) <= checks.SYMMETRY_TOLERANCE
    return z[0] if clear else None
