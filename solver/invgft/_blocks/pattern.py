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
from invgft._tables import words
from invgft._tables.arguments import places_of, unlabel
from invgft._tables.frames import is_pandas, last_axis, text_of
from invgft._tables.labelled import Names
from invgft._tables.table import Labels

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


def as_groups(groups: ArrayLike, labels: Labels = None) -> Groups:
    """For each variable, the place of its group in a table of values that has these `labels`.

    Numbers that count from 0 or from 1 are places already. Other groups need `labels`, unless they
    first appear in their sorted order, since a table could be meant in either.
    """
    distinct, places = _sorted_groups(groups)
    if labels and not words.is_counter(labels):
        moves = places_of([*map(text_of, distinct)], labels, "values")
        return np.array(moves)[places] if moves else places
    counts = distinct.dtype.kind in "fiu" and distinct[0] in (0, 1)
    if counts and distinct[-1] - distinct[0] == len(distinct) - 1:
        return places
    if np.diff(np.maximum.accumulate(places), prepend=-1).max() > 1:
        appearing = [*dict.fromkeys(map(text_of, distinct[places]))]
        raise InvalidInput(
            f"The groups first appear as {words.listed(appearing)}, which is not their sorted "
            "order, so values could be meant in either. Label its rows and columns in a DataFrame, "
            "or give as each group its row in values, counting from 0."
        )
    return places


def _sorted_groups(groups: ArrayLike) -> tuple[NDArray[Any], Groups]:
    """The distinct groups in their sorted order, and the place of each variable's among them."""
    try:
        array = np.atleast_1d(groups)
        if array.ndim != 1 or not array.size:
            raise InvalidInput(f"groups has shape {array.shape}. Pass one label for each variable.")
        if array.dtype.kind not in "iuU" and (missing := array != array).any():
            raise InvalidInput(f"groups[{missing.argmax()}] is missing. Give it a label.")
        distinct, places = np.unique(array, return_inverse=True)
    except InvalidInput:
        raise
    except (TypeError, ValueError):
        raise InvalidInput(
            "The labels in groups cannot be sorted. Pass numbers or texts, with none missing."
        ) from None
    return distinct, places.astype(np.int64, copy=False)


def read_blocks(values: Any, sizes: Any) -> tuple[Any, Any, Names | None]:
    """A table of blocks, the sizes of its groups in the order of its columns, and their labels."""
    values, names = unlabel(values, "values", "nn")
    sizes, names = unlabel(sizes, "sizes", "n", names)
    return values, sizes, names


def read_groups(values: Any, y: Any, groups: Any) -> tuple[Any, Any, Groups, Names | None]:
    """A table of blocks, `y`, the place in that table of each column of `y`, and the labels."""
    values, of_groups = unlabel(values, "values", "nn")
    labels, rows = of_groups or (None, None)
    y, of_y = unlabel(y, "y", "n", None if rows is None else Names(None, rows))
    if is_pandas(groups) and groups.ndim == 1:
        as_groups(groups, labels)  # whose own order may be the one that is meant
        if hasattr(groups, "cat"):  # and so may that of its categories
            as_groups(groups.cat.remove_unused_categories().cat.categories, labels)
        if (
            of_y
            and of_y.variables
            and (at := places_of(of_y.variables, last_axis(groups), "groups"))
        ):
            groups = groups.iloc[at]
    return values, y, as_groups(groups, labels), Names(labels, of_y.rows) if of_y else of_groups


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
