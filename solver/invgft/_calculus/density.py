"""Checking the degrees of freedom of a Student t."""

import math
import numbers
from typing import Any

import numpy as np

from invgft._core.errors import InvalidInput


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
