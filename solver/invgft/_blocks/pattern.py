"""Checking group sizes and the K x K tables of values."""

from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from invgft._core.arrays import Floats, as_floats, as_real
from invgft._core.errors import InvalidInput
from invgft._core.options import MAX_COUNT
from invgft._forward.checks import SYMMETRY_TOLERANCE

Sizes: TypeAlias = NDArray[np.int64]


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


def as_tables(values: ArrayLike, sizes: Sizes) -> Floats:
    """`values` as a float64 array of shape (..., K, K)."""
    values, K = as_floats(values, "values"), len(sizes)
    if values.shape[-2:] != (K, K):
        raise InvalidInput(
            f"values has shape {values.shape}, but sizes lists {K} groups. "
            f"Pass shape {(K, K)}, after any batch axes."
        )
    return values


def symmetrize(values: Floats, sizes: Sizes, limit: float) -> tuple[Floats, dict[int, str]]:
    """The symmetric parts of m tables, and why each unusable one is so, by its index.

    A group of one has no pair within it, so that value is ignored. It and bad tables become zero.
    """
    values = np.where(np.diag(sizes == 1), 0.0, values)
    largest = np.abs(values).max(axis=(1, 2))
    with np.errstate(all="ignore"):
        skew = np.abs(values - values.mT)
    usable = (largest <= limit) & (skew.max(axis=(1, 2)) <= SYMMETRY_TOLERANCE * largest)
    faults = {i: _explain(values[i], skew[i], limit) for i in np.flatnonzero(~usable).tolist()}
    values[~usable] = 0
    return (values + values.mT) / 2, faults


def _explain(table: Floats, skew: Floats, limit: float) -> str:
    if (outside := ~(np.abs(table) <= limit)).any():
        i, j = np.argwhere(outside)[0]
        return f"values[{i}, {j}] is {table[i, j]:g}. Pass numbers from {-limit:g} to {limit:g}."
    i, j = np.argwhere(skew == skew.max())[0]
    return (
        f"values[{i}, {j}] is {table[i, j]:.8g}, but values[{j}, {i}] is {table[j, i]:.8g}. "
        "Pass a symmetric table."
    )
