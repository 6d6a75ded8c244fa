"""The tangent predictor for a sequence of slowly moving z."""

import numpy as np

from invgft._arrays import Floats
from invgft._eigen.cg import solve_hessian
from invgft._eigen.point import Point
from invgft._eigen.run import Run

FORCING = 1e-3  # the paper finds a tighter solve no more accurate


def predict(run: Run, previous: Point, dZ: Floats) -> Floats:
    """x* to first order, after the off-diagonal has moved by `dZ` from the solution `previous`."""
    run.matrix_products += 3
    drift = previous.diagonal_derivative(dZ @ previous.Q) + np.exp(previous.ell) * previous.ell
    return previous.x + solve_hessian(run, previous, -drift, FORCING)
