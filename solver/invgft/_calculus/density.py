"""Checking what the densities assume: a t that has a covariance, and observations of scale 1."""

import math
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np

from invgft._core.arrays import Floats
from invgft._core.errors import InvalidInput

# A quiet or a wild month may be far from 1, but not by this factor over so many days.
_LONG_SERIES, _SCALE_FACTOR = 100, 5


def check_df(df: Any) -> float:
    """`df` as a float, with infinity for the Gaussian. Refuses a t that has no covariance."""
    if df is None:
        return math.inf
    if isinstance(df, np.ndarray) and df.ndim == 0:
        df = df.item()
    if not (isinstance(df, float | numbers.Real) and float(df) > 2):
        raise InvalidInput(
            f"df must be one number above 2, for the covariance to exist, not {df!r:.60}. "
            "Leave it out for the Gaussian."
        )
    return float(df)


def scale_fault(y: Floats, labels: Sequence[str] | None = None) -> str:
    """Why a series of shape (T, n) cannot be standardized observations. Empty if it can be.

    Values that are not finite are left out, since they are another fault or a missing day.
    """
    if len(y) < _LONG_SERIES:
        return ""
    days: Any = len(y)
    with np.errstate(all="ignore"):
        squares = np.einsum("ti,ti->i", y, y)
        if not math.isfinite(squares.sum()):
            observed = np.isfinite(y)
            days, squares = observed.sum(axis=0), np.sum(y * y, axis=0, where=observed)
        scale = np.sqrt(squares / days)
    wrong = (days >= _LONG_SERIES) & ((scale > _SCALE_FACTOR) | (scale < 1 / _SCALE_FACTOR))
    if not wrong.any():
        return ""
    i = int(wrong.argmax())
    variable = f"{labels[i]!r:.60}" if labels else f"{i} (counting from 0)"
    return (
        f"y must be standardized, but variable {variable} has a root mean square of "
        f"{scale[i]:.3g}, not about 1. Pass (y - y.mean(axis=0)) / y.std(axis=0), or divide each "
        "day by its forecast volatility. invgft.models.fit takes raw returns."
    )


def check_scale(y: Floats, labels: Sequence[str] | None) -> None:
    """Refuse observations of shape (..., n) whose summed likelihood would mislead a fit."""
    if y.size >= _LONG_SERIES * y.shape[-1] > 0:
        rows = y.reshape(-1, y.shape[-1])
        sample = rows[:: len(rows) // _LONG_SERIES]  # a wrong unit shows in any part of them
        if scale_fault(sample) and (fault := scale_fault(rows, labels)):
            raise InvalidInput(fault)
