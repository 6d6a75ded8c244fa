"""Turning what callers pass into float64 arrays."""

from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from invgft._errors import InvalidInput

Floats: TypeAlias = NDArray[np.float64]

_REFUSED_KINDS = {"b": "booleans", "c": "complex numbers", "U": "text", "S": "text", "T": "text"}


def as_real(values: ArrayLike, name: str) -> NDArray[np.floating | np.integer]:
    """View `values` as an array of real numbers, in the type and layout that they came in."""
    if isinstance(values, np.ma.MaskedArray) and values.dtype.kind in "fiu":
        return np.asarray(values.astype(np.float64).filled(np.nan))
    try:
        array = np.asarray(values)
    except ValueError:
        raise InvalidInput(f"{name} has rows of different lengths. Pass one size a call.") from None
    if array.dtype.kind not in "fiu":
        kind = _REFUSED_KINDS.get(array.dtype.kind, f"values of type {array.dtype}")
        raise InvalidInput(f"{name} holds {kind}. Pass real numbers.")
    return array


def as_floats(values: ArrayLike, name: str) -> Floats:
    """`values` as a C-ordered float64 array. It may share their memory, so never write to it."""
    return np.asarray(as_real(values, name), dtype=np.float64, order="C")
