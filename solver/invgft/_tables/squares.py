"""What a correlation matrix looks like, before anything is computed from it."""

import numpy as np

from invgft._core.arrays import Floats

_ROUNDING = 1e-5  # a last digit of five


def looks_like_matrices(values: Floats) -> bool:
    """Whether rows that were given as z are rather correlation matrices, one below the other.

    `values` has shape (..., rows, d). Each d x d square must have ones on its diagonal, and be
    symmetric or one triangle of numbers in [-1, 1]. Zeros and ones alone are a usual batch of z.
    """
    if values.ndim < 2 or not values.size:
        return False
    if not (abs(values.item(0) - 1) <= _ROUNDING or abs(values.item(-1) - 1) <= _ROUNDING):
        return False  # as nearly every z shows at once
    rows, d = values.shape[-2:]
    if rows % d:
        return False
    squares, off_diagonal = values.reshape(-1, d, d), ~np.eye(d, dtype=bool)
    if (np.abs(squares[:, ~off_diagonal] - 1) > _ROUNDING).any():
        return False
    entries, mirrored = squares[:, off_diagonal], squares.swapaxes(1, 2)[:, off_diagonal]
    # A missing entry fails every comparison, and so contradicts nothing.
    if (np.abs(entries) > 1 + _ROUNDING).any() or (np.abs(entries - mirrored) > _ROUNDING).any():
        return False
    return bool(((np.abs(entries) > 0) & (np.abs(entries) < 1)).any())
