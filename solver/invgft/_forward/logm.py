"""The logarithm of symmetric matrices."""

from typing import NamedTuple

import numpy as np

from invgft._core.arrays import Floats
from invgft._core.rules import LARGEST_IN_LANES
from invgft._core.vecl import Order, vecl
from invgft._kernels.lazy import squaring


class Logarithm(NamedTuple):
    """For m matrices: z and x of the logarithm, and the extreme eigenvalues of the matrix."""

    z: Floats
    x: Floats
    smallest: Floats
    largest: Floats


def logarithm(C: Floats, order: Order) -> Logarithm:
    """The logarithms of finite symmetric matrices, (m, n, n), with entries of about 1 at most.

    z and x mean nothing where the smallest eigenvalue is not positive.
    """
    if C.shape[-1] <= LARGEST_IN_LANES:
        return Logarithm(*squaring.logarithms(C, order))
    values, Q = np.linalg.eigh(C)
    logs = np.log(np.where(values > 0, values, 1))
    A = (Q * logs[:, None, :]) @ Q.swapaxes(1, 2)
    return Logarithm(vecl(A, order=order), A.diagonal(0, 1, 2).copy(), values[:, 0], values[:, -1])
