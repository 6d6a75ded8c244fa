"""An operation on the rows of a table: one row in, one row out."""

import json
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from invgft._core.errors import InvalidInput
from invgft._core.options import suggestion
from invgft._operations.operation import Fields, Operation, item_shape
from invgft._operations.tables import lists
from invgft._operations.tables.columns import result_column, result_field, to_arrow
from invgft._operations.tables.lists import Indices, Items, item_length
from invgft._tables.squares import looks_like_matrices

# The offsets of a list column are 32-bit, and C has up to four times as many numbers as z.
_MOST_NUMBERS = 1 << 28
_DIAGNOSTIC_BYTES = 100  # of one row, roughly


def works_on_tables(operation: Operation) -> bool:
    """Whether a row can hold all that the operation takes and gives: vectors and matrices of n."""
    inputs = operation.inputs.values()
    return all(each.axes in ("d", "n", "nn") and not each.groups for each in inputs) and all(
        set(field.axes) <= set("dn") for field in operation.fields.values()
    )


def column_options(operation: Operation) -> dict[str, str]:
    """For each input, the option that names its column."""
    return {name: name if place else "column" for place, name in enumerate(operation.inputs)}


@dataclass(frozen=True, eq=False)
class TableTransform:
    """An operation with its options, and the columns that hold its inputs. It can be pickled."""

    operation: Operation
    columns: Mapping[str, str]  # for each input of the operation
    options: Any
    wanted: tuple[str, ...]  # the fields to add, as `operation.select` gives them
    max_n: int | None = None  # a larger row is refused like any bad row
    labels: tuple[str, ...] | None = None  # of the variables, for the reasons
    faults: str | None = None  # a column of text. A row with any fails, with that as its reason
    drop: tuple[str, ...] = ()  # columns that do not pass through
    n: int | None = None  # that the user says all rows have

    def schema(self, given: pa.Schema) -> pa.Schema:
        """The schema of the result. Raises InvalidInput if the `given` one does not fit."""
        fields = {name: _find(given, column) for name, column in self.columns.items()}
        sizes = {name: lists.fixed_size(fields[name], self._axes(name)) for name in fields}
        kept = [field for field in given if self.keeps(field.name)]
        self.check_names([field.name for field in kept])
        n, kind = sizes[self._main], lists.storage(fields[self._main].type)
        if n and (reason := self._unwanted_size(n)):
            raise InvalidInput(reason)
        large = isinstance(kind, pa.LargeListType | pa.LargeListViewType)
        added = [result_field(self.operation, name, n, large) for name in self.wanted]
        gone = [name for name in given.names if not self.keeps(name)]
        return pa.schema(kept + added, _metadata_without(gone, given.metadata or {}))

    def keeps(self, column: str) -> bool:
        """Whether a column of the table passes through to the result."""
        return column not in (*self.columns.values(), self.faults, *self.drop)

    def check_names(self, names: Sequence[str]) -> None:
        """Refuse columns that would have the name of a result."""
        if clash := [name for name in names if name in self.wanted]:
            raise InvalidInput(
                f"The table already has {', '.join(map(repr, clash))}, which {self.operation.name} "
                "adds. Rename or drop those columns."
            )

    def check_not_matrices(self, first_rows: pa.RecordBatch) -> None:
        """Refuse a table whose z are correlation matrices: flattened, or a row to a row."""
        if self.n or self._axes(self._main) != "d" or not len(first_rows):
            return
        items = Items.of(first_rows[self.main_column])
        d = int(items.lengths[0])
        if not d or (items.lengths != d).any():
            return
        rows, side = items.numbers.reshape(-1, d), math.isqrt(d)
        if looks_like_matrices(rows[: len(rows) // d * d]) or (
            side * side == d and looks_like_matrices(rows.reshape(-1, side))
        ):
            raise InvalidInput(
                f"The column {self.main_column!r} holds correlation matrices, which go to forward. "
                f"If its rows really are z, say so with n = {self.size_for(d)}."
            )

    def apply(
        self, batch: pa.RecordBatch, threads: int | None = 1, schema: pa.Schema | None = None
    ) -> list[pa.RecordBatch]:
        """The result for `batch`, in consecutive batches. A bad row only gets its status.

        A caller that has the result's `schema` already saves the time to work it out.
        """
        schema = schema or self.schema(batch.schema)
        if not len(batch):
            return []
        items = {name: Items.of(batch[column]) for name, column in self.columns.items()}
        if len(items[self._main].numbers) > _MOST_NUMBERS and (half := len(batch) // 2):
            return self.apply(batch[:half], threads) + self.apply(batch[half:], threads)
        sizes, reasons = self._sizes(items)
        if self.faults:
            texts = batch[self.faults]
            reasons |= {row: texts[row].as_py() for row in _with_text(texts).tolist()}
        sizes[list(reasons)] = 0
        groups = [(rows, self._compute(items, rows, n, threads)) for n, rows in _by_size(sizes)]
        kept = [c for c, name in zip(batch, batch.schema.names, strict=True) if self.keeps(name)]
        added = [
            self._column(schema.field(i), groups, reasons) for i in range(len(kept), len(schema))
        ]
        return [pa.RecordBatch.from_arrays(kept + added, schema=schema)]

    def failed_rows(self, result: pa.RecordBatch | pa.Table) -> Indices:
        """The rows of a result that have no answer."""
        return _with_text(result["reason"])

    def size_for(self, length: float) -> int:
        """The n of a row whose first input has about `length` numbers."""
        return int(lists.size_for(self._axes(self._main), np.rint(length)))

    def input_bytes(self, n: int) -> int:
        """What the inputs of a row of this n take."""
        return 8 * sum(item_length(self._axes(name), n) for name in self.columns)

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

    def _unwanted_size(self, n: int) -> str | None:
        if self.max_n and n > self.max_n:
            return f"n = {n:,} is over the limit of {self.max_n:,} (max_n)."
        if self.n and n != self.n:
            return f"{self.main_column} has n = {n:,}, but n was given as {self.n:,}."
        return None

    def _sizes(self, items: Mapping[str, Items]) -> tuple[Indices, dict[int, str]]:
        """The n of each row, and the reason for each row that cannot be used."""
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
        if self.max_n or self.n:
            for n, rows in _by_size(sizes):
                if unwanted := self._unwanted_size(n):
                    reasons = dict.fromkeys(rows.tolist(), unwanted) | reasons
        return sizes, reasons

    def _compute(
        self, items: Mapping[str, Items], rows: Indices, n: int, threads: int | None
    ) -> Fields:
        arrays: dict[str, Any] = {"labels": self.labels} if self.labels else {}
        for name, given in items.items():
            shape = item_shape(self._axes(name), n)
            arrays[name] = given.take(rows, math.prod(shape)).reshape(len(rows), *shape)
        return self.operation.compute(arrays, self.options, threads)

    def _column(
        self, column: pa.Field, groups: Sequence[tuple[Indices, Fields]], reasons: Mapping[int, str]
    ) -> pa.Array:
        """The values of the solved `groups` and of the bad rows, in the order of the table."""
        pieces = [result_column(fields, column) for _, fields in groups]
        if len(pieces) == 1 and not reasons:
            return pieces[0]
        field, kind = self.operation.fields[column.name], column.type
        if column.name == "reason":
            blanks = pa.array(reasons.values(), kind)
        elif pa.types.is_fixed_size_list(kind):  # many readers fail on a null one
            blanks = to_arrow(np.full((len(reasons), kind.list_size), np.nan), kind)
        else:
            blanks = pa.array([None if field.axes else field.blank] * len(reasons), kind)
        places = np.concatenate([*(rows for rows, _ in groups), list(reasons)])
        return pa.concat_arrays([*pieces, blanks]).take(np.argsort(places))


def _find(schema: pa.Schema, column: str) -> pa.Field:
    found = schema.get_all_field_indices(column) if isinstance(column, str) else []
    if len(found) > 1:
        raise InvalidInput(f"{len(found)} columns are named {column!r}. Rename all but one.")
    if not found:
        raise InvalidInput(
            f"There is no column {column!r:.60}. {suggestion(column, schema.names[:50])}"
        )
    return schema.field(found[0])


def _metadata_without(
    columns: Sequence[str], metadata: Mapping[bytes, bytes]
) -> dict[bytes, bytes]:
    """The entries that do not name these `columns`.

    Spark, Avro and others keep their own schema there, and trust it over the file's. pandas keeps
    its index there too, so its entry loses only the columns.
    """
    kept = dict(metadata)
    with suppress(LookupError, ValueError, TypeError):  # there is none, or pandas did not write it
        frame = json.loads(kept[b"pandas"])
        frame["columns"] = [each for each in frame["columns"] if each["field_name"] not in columns]
        kept[b"pandas"] = json.dumps(frame).encode()
    quoted = [
        json.dumps(name, ensure_ascii=plain).encode() for name in columns for plain in (False, True)
    ]
    return {key: text for key, text in kept.items() if not any(name in text for name in quoted)}


def _with_text(column: pa.Array | pa.ChunkedArray) -> Indices:
    return np.flatnonzero(pc.binary_length(column).to_numpy(zero_copy_only=False) > 0)


def _by_size(sizes: Indices) -> Iterator[tuple[int, Indices]]:
    """Each n but 0, with its rows."""
    for n in np.flatnonzero(np.bincount(sizes)).tolist():
        if n:
            yield n, np.flatnonzero(sizes == n)
