"""An operation on the rows of a table: one row in, one row out."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from invgft._core.errors import InvalidInput
from invgft._core.options import suggestion
from invgft._operations.operation import Fields, Operation, item_shape
from invgft._operations.tables import lists
from invgft._operations.tables.lists import Indices, Items, item_length

# The offsets of a list column are 32-bit, and C has up to four times as many numbers as z.
_MOST_NUMBERS = 1 << 28
_DIAGNOSTIC_BYTES = 100  # of one row, roughly
_HISTORY = pa.list_(pa.struct([("residual", pa.float64()), ("step", pa.string())]))


@dataclass(frozen=True)
class TableTransform:
    """An operation with its options, and the columns that hold its inputs. It can be pickled.

    `columns` gives the column for each input of the operation. `wanted` names the fields to add,
    as `operation.select` gives them. A row whose n is over `max_n` is refused like any bad row.
    """

    operation: Operation
    columns: Mapping[str, str]
    options: Any
    wanted: tuple[str, ...]
    max_n: int | None = None

    def schema(self, given: pa.Schema) -> pa.Schema:
        """The schema of the result. Raises InvalidInput if the `given` one does not fit."""
        fields = {name: _find(given, column) for name, column in self.columns.items()}
        sizes = {name: lists.fixed_size(fields[name], self._axes(name)) for name in fields}
        kept = [field for field in given if field.name not in self.columns.values()]
        self.check_names([field.name for field in kept])
        n, kind = sizes[self._main], lists.storage(fields[self._main].type)
        if n and self.max_n and n > self.max_n:
            raise InvalidInput(self._too_large(n))
        added = [pa.field(name, self._type(name, kind, n)) for name in self.wanted]
        return pa.schema(kept + added, given.metadata)

    def check_names(self, names: Sequence[str]) -> None:
        """Refuse columns that would have the name of a result."""
        if clash := [name for name in names if name in self.wanted]:
            raise InvalidInput(
                f"The table already has {', '.join(map(repr, clash))}, which {self.operation.name} "
                "adds. Rename or drop those columns."
            )

    def apply(self, batch: pa.RecordBatch, threads: int | None = 1) -> list[pa.RecordBatch]:
        """The result for `batch`, in consecutive batches. A bad row only gets its status."""
        schema = self.schema(batch.schema)
        if not len(batch):
            return []
        items = self._items(batch)
        if len(items[self._main].numbers) > _MOST_NUMBERS and (half := len(batch) // 2):
            return self.apply(batch[:half], threads) + self.apply(batch[half:], threads)
        sizes, reasons = self._sizes(items)
        groups = [(rows, self._compute(items, rows, n, threads)) for n, rows in _by_size(sizes)]
        read = self.columns.values()
        kept = [c for c, f in zip(batch, batch.schema, strict=True) if f.name not in read]
        added = [
            self._column(name, schema.field(name).type, len(batch), groups, reasons)
            for name in self.wanted
        ]
        return [pa.RecordBatch.from_arrays(kept + added, schema=schema)]

    def failed_rows(self, result: pa.RecordBatch | pa.Table) -> Indices:
        """The rows of a result that have no answer."""
        return np.flatnonzero(pc.binary_length(result["reason"]).to_numpy())

    def size_for(self, length: float) -> int:
        """The n of a row whose first input has about `length` numbers."""
        return int(lists.size_for(self._axes(self._main), np.rint(length)))

    def result_bytes(self, n: int) -> int:
        """About how much the result adds to a row of this n."""
        axes = (self.operation.fields[name].axes for name in self.wanted)
        return _DIAGNOSTIC_BYTES + 8 * sum(item_length(each, n) for each in axes if each)

    @property
    def main_column(self) -> str:
        """The column that sets the n of a row."""
        return self.columns[self._main]

    @property
    def _main(self) -> str:
        return next(iter(self.operation.inputs))

    def _axes(self, name: str) -> str:
        return self.operation.inputs[name].axes

    def _items(self, batch: pa.RecordBatch) -> dict[str, Items]:
        return {name: Items.of(batch[column]) for name, column in self.columns.items()}

    def _too_large(self, n: int) -> str:
        return f"n = {n:,} is over the limit of {self.max_n:,} (max_n)."

    def _type(self, name: str, given: pa.DataType, n: int | None) -> pa.DataType:
        field = self.operation.fields[name]
        if not field.axes:
            if name == "history":
                return _HISTORY
            return pa.string() if isinstance(field.blank, str) else pa.scalar(field.blank).type
        if n is not None:
            return pa.list_(pa.float64(), item_length(field.axes, n))
        return (pa.large_list if isinstance(given, pa.LargeListType) else pa.list_)(pa.float64())

    def _sizes(self, items: Mapping[str, Items]) -> tuple[Indices, dict[int, str]]:
        """The n of each row, which is 0 for a row that cannot be used, and the reason for those."""
        sizes = lists.size_for(self._axes(self._main), items[self._main].lengths)
        reasons: dict[int, str] = {}
        for name, given in items.items():
            axes, lengths, column = self._axes(name), given.lengths, self.columns[name]
            needed = item_length(axes, sizes)
            for row in np.flatnonzero(given.null | given.not_square | (lengths != needed)).tolist():
                if given.null[row]:
                    reason = f"{column} is null. Pass a list of numbers."
                elif given.not_square[row]:
                    reason = f"{column} is not square. Pass n lists of n numbers."
                elif name == self._main:
                    reason = lists.wrong_length(column, axes, lengths[row])
                else:
                    reason = (
                        f"{column} has {lengths[row]} elements, but this row needs {needed[row]}."
                    )
                if name == self._main or row not in reasons:
                    reasons[row] = reason
        if self.max_n:
            for row in np.flatnonzero(sizes > self.max_n).tolist():
                reasons.setdefault(row, self._too_large(sizes[row]))
        sizes[list(reasons)] = 0
        return sizes, reasons

    def _compute(
        self, items: Mapping[str, Items], rows: Indices, n: int, threads: int | None
    ) -> Fields:
        arrays = {}
        for name, given in items.items():
            shape = item_shape(self._axes(name), n)
            arrays[name] = given.take(rows, math.prod(shape)).reshape(len(rows), *shape)
        return self.operation.compute(arrays, self.options, threads)

    def _column(
        self,
        name: str,
        kind: pa.DataType,
        count: int,
        groups: Sequence[tuple[Indices, Fields]],
        reasons: Mapping[int, str],
    ) -> pa.Array:
        field = self.operation.fields[name]
        if field.axes:
            return lists.to_lists(kind, count, [(rows, fields[name]) for rows, fields in groups])
        pieces = [_to_arrow(fields[name], kind) for _, fields in groups]
        if len(pieces) == 1 and not reasons:
            return pieces[0]
        blanks = list(reasons.values()) if name == "reason" else [field.blank] * len(reasons)
        places = np.concatenate([*(rows for rows, _ in groups), list(reasons)])
        return pa.concat_arrays([*pieces, pa.array(blanks, kind)]).take(np.argsort(places))


def _find(schema: pa.Schema, column: str) -> pa.Field:
    found = schema.get_all_field_indices(column) if isinstance(column, str) else []
    if len(found) > 1:
        raise InvalidInput(f"{len(found)} columns are named {column!r}. Rename all but one.")
    if not found:
        raise InvalidInput(
            f"There is no column {column!r:.60}. {suggestion(column, schema.names[:50])}"
        )
    return schema.field(found[0])


def _by_size(sizes: Indices) -> Iterator[tuple[int, Indices]]:
    """Each n but 0, with its rows."""
    for n in np.flatnonzero(np.bincount(sizes)).tolist():
        if n:
            yield n, np.flatnonzero(sizes == n)


def _to_arrow(values: Any, kind: pa.DataType) -> pa.Array:
    if kind == pa.string():
        # Recoding NumPy's strings one by one would cost as much as a small inversion.
        words = np.ascontiguousarray(values).view(np.uint32).reshape(len(values), -1)
        if np.array_equal(words[1:], words[:-1]):
            return pa.repeat(values.item(0), len(values))
    return pa.array(values, kind)
