"""Checking groups, their sizes and the K x K tables of values."""

from collections.abc import Sized
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from invgft._core.arrays import Floats, as_floats, as_real
from invgft._core.errors import InvalidInput
from invgft._core.options import MAX_COUNT
from invgft._core.rules import MAX_Z
from invgft._kernels.blocks.iteration import SYMMETRY_TOLERANCE

Sizes: TypeAlias = NDArray[np.int64]
Groups: TypeAlias = NDArray[np.int64]


def as_sizes(sizes: ArrayLike) -> Sizes:
    """The number of variables in each group, as a new array."""
    sizes = np.atleast_1d(as_real(sizes, "sizes"))
    if sizes.ndim != 1 or not sizes.size:
        raise InvalidInput(f"sizes has shape {sizes.shape}. Pass one number for each group.")
    fit = (sizes >= 1) & (sizes <= MAX_COUNT) & (sizes == np.floor(sizes))
    if not fit.all():
        k = fit.argmin()
        raise InvalidInput(f"sizes[{k}] is {sizes[k]}. Pass whole numbers from 1 to {MAX_COUNT}.")
    return sizes.astype(np.int64)


def as_groups(labels: ArrayLike) -> Groups:
    """For each variable, the place of its label among the sorted labels."""
    try:
        array = np.atleast_1d(labels)
        if array.ndim != 1 or not array.size:
            raise InvalidInput(f"groups has shape {array.shape}. Pass one label for each variable.")
        if (missing := array != array).any():
            raise InvalidInput(f"groups[{missing.argmax()}] is missing. Give it a label.")
        return np.unique(array, return_inverse=True)[1].astype(np.int64)
    except InvalidInput:
        raise
    except (TypeError, ValueError):
        raise InvalidInput(
            "The labels in groups cannot be sorted. Pass numbers or texts, with none missing."
        ) from None


def as_tables(values: ArrayLike, sizes: Sized) -> Floats:
    """`values` as a float64 array of shape (..., K, K)."""
    values, K = as_floats(values, "values"), len(sizes)
    if values.shape[-2:] != (K, K):
        raise InvalidInput(
            f"values has shape {values.shape}, but sizes lists {K} groups. "
            f"Pass shape {(K, K)}, after any batch axes."
        )
    return values


def explain_table(table: Floats, sizes: NDArray[Any], limit: float = MAX_Z) -> str:
    """Why one table cannot be used. Empty if it can."""
    table = without_lone_values(table, sizes)
    if (outside := ~(np.abs(table) <= limit)).any():
        i, j = np.argwhere(outside)[0]
        return f"values[{i}, {j}] is {table[i, j]:g}. Pass numbers from {-limit:g} to {limit:g}."
    if usable(table, limit):
        return ""
    i, j = np.unravel_index(np.abs(table - table.T).argmax(), table.shape)
    return (
        f"values[{i}, {j}] is {table[i, j]:.8g}, but values[{j}, {i}] is {table[j, i]:.8g}. "
        "Pass a symmetric table."
    )


def without_lone_values(values: Floats, sizes: NDArray[Any]) -> Floats:
    """`values` with a zero for each group of one, which has no pair within it."""
    return np.where(np.diag(sizes == 1), 0.0, values)


def usable(values: Floats, limit: float) -> Any:
    """Which tables are symmetric but for rounding, with no value beyond `limit`."""
    largest = np.abs(values).max(axis=(-2, -1))
    with np.errstate(all="ignore"):
        skew = np.abs(values - values.mT).max(axis=(-2, -1))
    return (largest <= limit) & (skew <= SYMMETRY_TOLERANCE * largest)
