"""The tangent predictor for a sequence of slowly moving z."""

import numpy as np

from invgft._core.arrays import Floats
from invgft._kernels.eigen.linear import System, conjugate_gradients
from invgft._kernels.eigen.point import Point
from invgft._kernels.eigen.run import Run

FORCING = 1e-3  # the paper finds a tighter solve no more accurate
TIGHT_FORCING = 1e-8  # the one that it compares with


def predict(run: Run, previous: Point, dZ: Floats) -> Floats:
    """x* to first order, after the off-diagonal has moved by `dZ` from the solution `previous`."""
    run.matrix_products += 3
    forcing = TIGHT_FORCING if run.variant.tight_predictor else FORCING
    with np.errstate(under="ignore"):
        drift = previous.diagonal_derivative(dZ @ previous.Q) + previous.d * previous.ell
        return previous.x + conjugate_gradients(run, previous, System(-drift, forcing))
