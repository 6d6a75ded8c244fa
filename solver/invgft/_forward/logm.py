"""The logarithm of correlation matrices."""

from typing import NamedTuple

import numpy as np

from invgft._core.arrays import Floats
from invgft._core.rules import LARGEST_IN_LANES
from invgft._core.vecl import Order, vecl
from invgft._forward import checks
from invgft._forward.checks import Flags
from invgft._kernels.lazy import Unavailable, squaring


class Logarithm(NamedTuple):
    """For each of m matrices. z and x mean nothing unless it is fit and positive definite."""

    z: Floats
    x: Floats
    extremes: Floats  # its smallest and its largest eigenvalue
    fit: Flags  # see `checks.normalized`


def logarithm(C: Floats, order: Order, standardize: bool = False, alone: bool = False) -> Logarithm:
    """The logarithms of matrices, (m, n, n), once they are made symmetric with a unit diagonal.

    `alone` says that there is one, and that it is not part of any batch.
    """
    R, fit = checks.normalized(C, standardize)
    if C.shape[-1] <= LARGEST_IN_LANES:
        try:
            z, x, *extremes = squaring.logarithms(R, order)
            return Logarithm(z, x, np.stack(extremes, axis=1), fit)
        except Unavailable:
            pass
    values, Q = np.linalg.eigh(R)
    logs = np.log(np.where(values > 0, values, 1))
    A = (Q * logs[:, None, :]) @ Q.swapaxes(1, 2)
    return Logarithm(vecl(A, order=order), A.diagonal(0, 1, 2).copy(), values[:, [0, -1]], fit)
