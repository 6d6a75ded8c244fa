"""Turning what callers pass into float64 arrays."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray
from zlib_ng import zlib_ng  # its CRC is ten times as fast as that of zlib

from invgft._core.errors import InvalidInput

Floats: TypeAlias = NDArray[np.float64]

_FLOAT64 = np.dtype(np.float64)
_KEPT_WHOLE = 1024  # elements
_REFUSED_KINDS = {"b": "booleans", "c": "complex numbers", "U": "text", "S": "text", "T": "text"}


def as_real(values: ArrayLike, name: str) -> NDArray[np.floating | np.integer]:
    """View `values` as an array of real numbers, in the type and layout that they came in."""
    if isinstance(values, np.ma.MaskedArray) and values.dtype.kind in "fiu":
        return np.asarray(np.ma.filled(values.astype(np.float64), np.nan))
    try:
        array = np.asarray(values)
    except ValueError:
        raise InvalidInput(f"{name} has rows of different lengths. Pass one size a call.") from None
    if array.dtype.kind == "O" and hasattr(values, "iloc"):  # pandas' nullable and Arrow columns
        frame: Any = values
        dtypes = frame.dtypes if frame.ndim == 2 else [frame.dtype]
        if all(dtype.kind in "fiu" for dtype in dtypes):
            array = frame.to_numpy(np.float64, na_value=np.nan)
    if array.dtype.kind not in "fiu":
        kind = _REFUSED_KINDS.get(array.dtype.kind, f"values of type {array.dtype}")
        raise InvalidInput(f"{name} holds {kind}. Pass real numbers.")
    return array


def as_floats(values: ArrayLike, name: str) -> Floats:
    """`values` as a C-ordered float64 array. It may share their memory, so never write to it."""
    return np.asarray(as_real(values, name), dtype=np.float64, order="C")


def as_vectors(values: ArrayLike, name: str) -> Floats:
    """`as_floats`, where a scalar stands for a vector of one."""
    if type(values) is np.ndarray and values.dtype is _FLOAT64 and values.ndim:
        return np.ascontiguousarray(values)  # the usual case, which a single small call feels
    return np.atleast_1d(as_floats(values, name))


def fingerprint(values: Floats) -> object:
    """A cheap witness of what a C-ordered array holds, which changes when it is written to.

    A small array is kept whole. A large one gets a CRC, which depends on where each bit is. A sum
    would not notice swapped rows, or an even number of changed signs.
    """
    if values.size <= _KEPT_WHOLE:
        return values.shape, values.tobytes()
    return values.shape, zlib_ng.crc32(values.data)
