"""The fields of a result as Arrow columns, and back."""

import math
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from invgft._operations.operation import Fields, Operation
from invgft._operations.tables.lists import LISTS, item_length

_FEW_ROWS = 64
_HISTORY = pa.list_(pa.struct([("residual", pa.float64()), ("step", pa.string())]))


def result_field(operation: Operation, name: str, n: int | None, large: bool = False) -> pa.Field:
    """The column for a field. Outputs are flat lists, of a fixed size if all rows have this `n`."""
    field = operation.fields[name]
    if name == "history":
        kind = _HISTORY
    elif not field.axes:
        kind = pa.scalar(field.blank).type
    elif n is not None:
        kind = pa.list_(pa.float64(), item_length(field.axes, n))
    else:
        kind = (pa.large_list if large else pa.list_)(pa.float64())
    return pa.field(name, kind)


def result_column(fields: Fields, column: pa.Field) -> pa.Array:
    """One of the `fields` as that column. An output that did not converge becomes NaN.

    Whoever reads a table's C seldom reads its status, and the last iterate looks like an answer.
    """
    values, kind = fields[column.name], column.type
    if _holds_numbers(kind) and not np.all(converged := fields.get("converged", True)):
        if isinstance(values, np.ndarray):
            values = np.where(converged[:, None], values.reshape(len(values), -1), np.nan)
        else:
            values = [
                each if ok else each * np.nan for each, ok in zip(values, converged, strict=True)
            ]
    return to_arrow(values, kind)


def to_arrow(values: Any, kind: pa.DataType | None = None) -> pa.Array:
    """A column with a row for each of the `values`. Items that are arrays become flat lists.

    Float64 numbers are not copied. By default the lists have a fixed size.
    """
    if not isinstance(values, np.ndarray):
        flat = [item.ravel() for item in values] if kind and _holds_numbers(kind) else values
        return pa.array(flat, kind)
    if values.ndim > 1:
        length, numbers = math.prod(values.shape[1:]), pa.array(values.ravel())
        kind = kind or pa.list_(numbers.type, length)
        if pa.types.is_fixed_size_list(kind):
            return pa.Array.from_buffers(kind, len(values), [None], children=[numbers])
        lists = pa.LargeListArray if pa.types.is_large_list(kind) else pa.ListArray
        return lists.from_arrays(length * np.arange(len(values) + 1), numbers, kind)
    if values.dtype.kind == "U" and len(values) > _FEW_ROWS:
        # Recoding NumPy's strings one by one would cost as much as a small inversion.
        words = np.ascontiguousarray(values).view(np.uint32).reshape(len(values), -1)
        if np.array_equal(words[1:], words[:-1]):
            return pa.repeat(values.item(0), len(values))
    return pa.array(values, kind)


def to_numpy(column: pa.Array, shape: tuple[int, ...] | None = None) -> Any:
    """What `to_arrow` was given. Lists become items of this `shape`, or stay a list of arrays.

    A null row of a list column is NaN in the first case, and empty in the second.
    """
    if pa.types.is_string(column.type):
        coded = column.dictionary_encode()
        return np.array(coded.dictionary.to_pylist(), str)[coded.indices.to_numpy()]
    if not isinstance(column.type, LISTS):
        return column.to_numpy(zero_copy_only=False)
    if not _holds_numbers(column.type):
        return [[tuple(entry.values()) for entry in history] for history in column.to_pylist()]
    numbers = column.flatten().to_numpy()
    if shape is None:
        lengths = pc.list_value_length(column).fill_null(0).to_numpy()
        return np.split(numbers, np.cumsum(lengths))[:-1]
    values = numbers.reshape(len(column) - column.null_count, *shape)
    if not column.null_count:
        return values
    filled = np.full((len(column), *shape), np.nan)
    filled[column.is_valid().to_numpy(zero_copy_only=False)] = values
    return filled


def _holds_numbers(kind: pa.DataType) -> bool:
    return isinstance(kind, LISTS) and bool(pa.types.is_floating(kind.value_type))
