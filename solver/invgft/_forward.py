"""From C to z."""

import numpy as np
from numpy.typing import ArrayLike

from invgft._arrays import Floats, as_floats
from invgft._errors import InvalidInput
from invgft._logm import logarithm
from invgft._vecl import Order


def forward(C: ArrayLike, *, order: Order = "column") -> Floats:
    """The below-diagonal elements of log C, for correlation matrices of shape (..., n, n)."""
    C = as_floats(C, "C")
    if C.ndim < 2 or C.shape[-1] != C.shape[-2] or not np.isfinite(C).all():
        raise InvalidInput("C must hold finite square matrices.")
    log = logarithm(C.reshape(-1, *C.shape[-2:]), order)
    if (log.smallest <= 0).any():
        raise InvalidInput("C is not positive definite.")
    return log.z.reshape(*C.shape[:-2], log.z.shape[-1])
