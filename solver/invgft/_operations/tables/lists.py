"""Reading Arrow's list columns as batches of numbers."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from invgft._core.arrays import Floats
from invgft._core.errors import InvalidInput
from invgft._operations.operation import item_shape

Indices: TypeAlias = NDArray[np.int64]

_NUMBERS = (pa.types.is_floating, pa.types.is_integer, pa.types.is_decimal, pa.types.is_null)
_VIEWS = (pa.ListViewType, pa.LargeListViewType)  # whose rows may overlap, and lie in any order
LISTS = (pa.ListType, pa.LargeListType, pa.FixedSizeListType, *_VIEWS)


def item_length(axes: str, n: Any) -> Any:
    """How many numbers an item with these axes has. `n` may be an array."""
    return math.prod(item_shape(axes, n))


def size_for(axes: str, lengths: Any) -> Any:
    """The largest n, or 1, whose items have at most these lengths."""
    if axes == "d":
        return ((1 + np.sqrt(1 + 8.0 * lengths)) // 2).astype(np.int64)
    return np.maximum(np.sqrt(lengths) if axes == "nn" else lengths, 1).astype(np.int64)


def wrong_length(name: str, axes: str, length: int) -> str:
    """Why no n fits an item of this length."""
    n = int(size_for(axes, length))
    below, above = item_length(axes, n), item_length(axes, n + 1)
    return (
        f"{name} has {length} elements, which fits no n x n matrix. "
        f"The nearest lengths are {below} (n = {n}) and {above} (n = {n + 1})."
    )


def storage(kind: pa.DataType) -> pa.DataType:
    """The type under an extension, such as the tensors of Arrow and of Ray Data."""
    return kind.storage_type if isinstance(kind, pa.BaseExtensionType) else kind


def array_levels(array: pa.Array) -> Iterator[pa.Array]:
    """A list array, then its values, and so on down to the numbers."""
    while True:
        array = array.storage if isinstance(array, pa.ExtensionArray) else array
        yield array
        if not isinstance(array.type, LISTS):
            return
        array = array.values


def count_numbers(array: pa.Array) -> int:
    """A bound on the elements that any level of a list array has once its rows are laid out."""
    counts, shared = [len(array)], False
    for level in list(array_levels(array))[:-1]:
        if shared:
            counts.append(counts[-1] * (pc.max(pc.list_value_length(level)).as_py() or 0))
        elif shared := isinstance(level.type, _VIEWS):
            counts.append(pc.sum(level.sizes.cast(pa.float64(), safe=False)).as_py() or 0)
        else:
            counts.append(len(level.values))
    return int(max(counts))


def fixed_size(field: pa.Field, axes: str) -> int | None:
    """The n of all rows, if the type fixes it. Raises unless the column can hold such items."""
    levels, kind = [], storage(field.type)
    while isinstance(kind, LISTS):
        levels.append(kind)
        kind = storage(kind.value_type)
    if not (1 <= len(levels) <= len(axes) and any(test(kind) for test in _NUMBERS)):
        nested = ", or a list of such lists" if len(axes) > 1 else ""
        raise InvalidInput(
            f"The column {field.name!r} has the type {field.type}. "
            f"Each row must be a list of numbers{nested}."
        )
    # A tensor is stored as a flat list, whose length alone may well fit.
    sides = [side for side in getattr(field.type, "shape", ()) if side != 1]
    if len(sides) > len(axes) or len(set(sides)) > 1:
        raise InvalidInput(
            f"The column {field.name!r} holds tensors of shape {' x '.join(map(str, sides))}. "
            + ("Each must be square." if len(axes) > 1 else "Each row must be a vector.")
            + (" Correlation matrices go to forward." if axes == "d" else "")
        )
    if not isinstance(levels[0], pa.FixedSizeListType):
        return None
    length = levels[0].list_size ** len(levels)
    n = int(size_for(axes, length))
    if item_length(axes, n) != length:
        raise InvalidInput(wrong_length(f"Each row of {field.name!r}", axes, length))
    return n


@dataclass(frozen=True)
class Items:
    """The rows of a list column, each as a run of `numbers`. A null number is NaN."""

    numbers: Floats
    offsets: Indices
    null: NDArray[np.bool_]
    not_square: NDArray[np.bool_]  # of a list of lists

    @classmethod
    def of(cls, column: pa.Array) -> "Items":
        """The numbers stay in Arrow's memory, if they are float64 and none is null."""
        offsets, null, values = _unpack(column)
        not_square = np.zeros(len(null), bool)
        if isinstance(storage(values.type), LISTS):
            inner, inner_null, values = _unpack(values)
            counts = np.diff(offsets)
            owners = np.repeat(np.arange(len(counts)), counts)
            not_square[owners[inner_null | (np.diff(inner) != counts[owners])]] = True
            offsets = inner[offsets]
        numbers = values.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
        return cls(numbers, offsets, null, not_square)

    @property
    def lengths(self) -> Indices:
        """How many numbers each row has."""
        return np.diff(self.offsets)

    def take(self, rows: Indices, length: int) -> Floats:
        """The `rows`, which ascend and all have this length, as a matrix."""
        first, last = self.offsets[rows[0]], self.offsets[rows[-1] + 1]
        if last - first == len(rows) * length:
            return self.numbers[first:last].reshape(len(rows), length)
        windows = np.lib.stride_tricks.sliding_window_view(self.numbers, length)
        return np.asarray(windows[self.offsets[rows]])


def _unpack(column: pa.Array) -> tuple[Indices, NDArray[np.bool_], pa.Array]:
    """One level of lists: offsets from 0, the null rows, and the values that they reach."""
    if isinstance(column, pa.ExtensionArray):
        column = column.storage
    null = column.is_null().to_numpy(zero_copy_only=False)
    if isinstance(column.type, _VIEWS):
        lengths = np.where(null, 0, column.sizes.to_numpy())
        return np.concatenate([[0], np.cumsum(lengths, dtype=np.int64)]), null, column.flatten()
    if isinstance(column, pa.FixedSizeListArray):
        offsets = (column.offset + np.arange(len(column) + 1)) * column.type.list_size
    else:
        offsets = column.offsets.to_numpy().astype(np.int64)
    return offsets - offsets[0], null, column.values[offsets[0] : offsets[-1]]
