"""A request whose body or reply is an Arrow table, with one row for each item."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from invgft._operations.tables import (
    TableTransform,
    array_levels,
    column_options,
    count_numbers,
    result_column,
    result_field,
    to_arrow,
    to_numpy,
    works_on_tables,
)
from invgft_service import wire
from invgft_service.formats import codec
from invgft_service.operations import OPERATIONS, Fields, Operation, item_shape
from invgft_service.operations.calls import Call, Group
from invgft_service.operations.ipc import TableRows, check_size, read_table

TABLE_OPERATIONS = tuple(name for name, each in OPERATIONS.items() if works_on_tables(each))

_LOST = "The row may need more memory than a worker has: every worker that took it died."


@dataclass(frozen=True, eq=False)
class Solver:
    """What workers run on chunks of rows. It equals only itself, so requests are never merged."""

    transform: TableTransform

    def __call__(self, chunk: Mapping[str, TableRows]) -> Mapping[str, TableRows]:
        table = chunk["rows"].table.combine_chunks()
        results = [result for batch in table.to_batches() for result in self.transform.apply(batch)]
        return {"rows": TableRows(pa.Table.from_batches(results))}

    def lost(self, chunk: Mapping[str, TableRows]) -> Mapping[str, TableRows]:
        """The result for a row that kills its worker: that of a null row, with its own reason."""
        schema = chunk["rows"].table.schema
        nulls = pa.Table.from_arrays([pa.nulls(1, field.type) for field in schema], schema=schema)
        result = self({"rows": TableRows(nulls)})["rows"].table
        place = result.schema.get_field_index("reason")
        return {"rows": TableRows(result.set_column(place, "reason", [[_LOST]]))}


@dataclass(frozen=True)
class TableCall:
    """An Arrow body. Only its `inputs` go to the workers; `call` counts their rows by size."""

    transform: TableTransform
    inputs: pa.Table
    kept: pa.Table
    schema: pa.Schema  # of the result
    call: Call

    @property
    def n(self) -> int | None:
        """The size of all rows, if they have one."""
        return self.call.groups[0].n if len(self.call.groups) == 1 else None

    def result(self, parts: Sequence[pa.Table]) -> pa.Table:
        """The kept columns, in the batches that they came in, beside those from the workers."""
        if not parts:
            return pa.Table.from_batches([], self.schema)
        # Cutting the kept columns to match the parts would repeat the data of each string view.
        added = pa.concat_tables(parts).combine_chunks()
        return pa.Table.from_arrays(self.kept.columns + added.columns, schema=self.schema)


def decode_table(
    operation: Operation, body: Any, query: Mapping[str, str], max_bytes: int
) -> TableCall:
    """The work in an IPC stream, unless its numbers as float64 would take over `max_bytes`."""
    naming = column_options(operation)
    options = wire.parse_options(operation.options, query, also=(*naming.values(), "outputs"))
    wanted = operation.select(options, query.get("outputs"))
    columns = {
        name: query.get(option, name)
        for name, option in naming.items()
        if option in query or operation.inputs[name].required
    }
    transform, table = TableTransform(operation, columns, options, wanted), read_table(body)
    schema = transform.schema(table.schema)
    read = list(dict.fromkeys(columns.values()))
    inputs, kept = table.select(read), table.drop_columns(read)
    # Nulls and empty lists take no bytes in the stream, however many there are.
    check_size(
        8 * sum(count_numbers(each) for column in inputs for each in column.chunks), max_bytes
    )
    names = {name: np.empty(0) for name in columns}
    sizes = _count_sizes(transform, inputs[transform.main_column]) or {1: 0}
    groups = [Group(n, count, names, {}) for n, count in sizes.items()]
    return TableCall(transform, inputs, kept, schema, Call(options, wanted, (len(table),), groups))


def to_fields(
    operation: Operation, result: pa.Table, names: Sequence[str], n: int | None = None
) -> Fields:
    """The named columns of a result as arrays. Without a common `n`, outputs are lists of them."""
    fields = {}
    for name in names:
        axes = operation.fields[name].axes
        values = to_numpy(result[name].combine_chunks(), None if n is None else item_shape(axes, n))
        if n is None and axes == "nn":
            values = [item.reshape((math.isqrt(len(item)),) * 2) for item in values]
        fields[name] = values
    return fields


def reply_schema(operation: Operation, call: Call) -> pa.Schema:
    """The schema of the Arrow reply to a body in another format."""
    group, keys = call.groups[0], list(call.extras.get("keys", ()))
    TableTransform(operation, {}, call.options, call.wanted).check_names(keys)
    n = group.n if group.places is None else None
    added = [result_field(operation, name, n) for name in call.wanted]
    notes = {name: codec.dump_json(value) for name, value in call.extras.items() if name != "keys"}
    return pa.schema([pa.field(name, pa.string()) for name in keys] + added, notes)


def from_fields(schema: pa.Schema, parts: Sequence[Fields], keys: Mapping[str, Any]) -> pa.Table:
    """A table of the `keys` and of the fields in consecutive `parts`, with the batch flattened."""
    columns = [
        to_arrow(keys[column.name], column.type)
        if column.name in keys
        else pa.chunked_array([result_column(part, column) for part in parts], column.type)
        for column in schema
    ]
    return pa.Table.from_arrays(columns, schema=schema)


def _count_sizes(transform: TableTransform, column: pa.ChunkedArray) -> dict[int, int]:
    """How many rows have about each n. This copies no numbers."""
    sizes: Counter[int] = Counter()
    for chunk in column.chunks:
        rows, *below = array_levels(chunk)
        if isinstance(rows, pa.FixedSizeListArray):  # whose null rows still get full outputs
            lengths = [{"values": rows.type.list_size, "counts": len(rows)}]
        else:
            lengths = pc.list_value_length(rows).value_counts().to_pylist()
        for entry in lengths:
            sizes[transform.size_for((entry["values"] or 0) ** len(below))] += entry["counts"]
    return sizes
