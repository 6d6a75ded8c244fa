"""A request whose body or reply is an Arrow table, with one row for each item."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from invgft._operations.tables import TableTransform, array_levels
from invgft_service import wire
from invgft_service.formats import codec
from invgft_service.operations import Fields, Operation, item_shape
from invgft_service.operations.calls import Call, Group
from invgft_service.operations.ipc import Rows, check_size, read_table

TABLE_OPERATIONS = ("inverse", "forward", "loglik")

_LOST = "The row may need more memory than a worker has: every worker that took it died."
_LISTS = (pa.ListArray, pa.LargeListArray, pa.FixedSizeListArray)


@dataclass(frozen=True, eq=False)
class Solver:
    """What workers run on chunks of rows. It equals only itself, so requests are never merged."""

    transform: TableTransform

    def __call__(self, chunk: Mapping[str, Rows]) -> Mapping[str, Rows]:
        table = chunk["rows"].table.combine_chunks()
        results = [result for batch in table.to_batches() for result in self.transform.apply(batch)]
        return {"rows": Rows(pa.Table.from_batches(results))}

    def lost(self, chunk: Mapping[str, Rows]) -> Mapping[str, Rows]:
        """The result for a row that kills its worker: that of a null row, with its own reason."""
        schema = chunk["rows"].table.schema
        nulls = pa.Table.from_arrays([pa.nulls(1, field.type) for field in schema], schema=schema)
        result = self({"rows": Rows(nulls)})["rows"].table
        place = result.schema.get_field_index("reason")
        return {"rows": Rows(result.set_column(place, "reason", [[_LOST]]))}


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


def column_options(operation: Operation) -> dict[str, str]:
    """For each input, the option that names its column."""
    return {name: name if place else "column" for place, name in enumerate(operation.inputs)}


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
    check_size(8 * sum(_longest(each) for column in inputs for each in column.chunks), max_bytes)
    names = {name: np.empty(0) for name in columns}
    sizes = _count_sizes(transform, inputs[transform.main_column]) or {1: 0}
    groups = [Group(n, count, names, {}) for n, count in sizes.items()]
    return TableCall(transform, inputs, kept, schema, Call(options, wanted, (len(table),), groups))


def to_fields(
    operation: Operation, result: pa.Table, names: Sequence[str], n: int | None = None
) -> Fields:
    """The named columns of a result as arrays. Without a common `n`, outputs are lists of them."""
    return {
        name: _to_numpy(result[name].combine_chunks(), operation.fields[name].axes, n)
        for name in names
    }


def reply_schema(operation: Operation, call: Call) -> pa.Schema:
    """The schema of the Arrow reply to a body in another format."""
    group = call.groups[0]
    inputs = {name: spec for name, spec in operation.inputs.items() if spec.required}
    lengths = {name: math.prod(item_shape(spec.axes, group.n)) for name, spec in inputs.items()}
    fields = [(name, pa.string()) for name in call.extras.get("keys", ())]
    fields += [
        (f"\0{name}", pa.list_(pa.float64(), length if group.places is None else -1))
        for name, length in lengths.items()
    ]
    notes = {name: codec.dump_json(value) for name, value in call.extras.items() if name != "keys"}
    columns = {name: f"\0{name}" for name in inputs}  # names that no key has
    transform = TableTransform(operation, columns, call.options, call.wanted)
    return transform.schema(pa.schema(fields, notes))


def from_fields(schema: pa.Schema, parts: Sequence[Fields], keys: Mapping[str, Any]) -> pa.Table:
    """A table of the `keys` and of the fields in consecutive `parts`, with the batch flattened."""
    columns = []
    for field in schema:
        pieces = [keys[field.name]] if field.name in keys else [part[field.name] for part in parts]
        columns.append(
            pa.chunked_array([_to_arrow(each, field.type) for each in pieces], field.type)
        )
    return pa.Table.from_arrays(columns, schema=schema)


def _longest(array: pa.Array) -> int:
    return max(map(len, array_levels(array)))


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


def _to_numpy(column: pa.Array, axes: str, n: int | None) -> Any:
    if pa.types.is_string(column.type):
        coded = column.dictionary_encode()
        return np.array(coded.dictionary.to_pylist(), str)[coded.indices.to_numpy()]
    if not isinstance(column, _LISTS):
        return column.to_numpy(zero_copy_only=False)
    if not axes:
        return [[tuple(entry.values()) for entry in history] for history in column.to_pylist()]
    numbers = column.flatten().to_numpy()
    if n is None:
        lengths = pc.list_value_length(column).fill_null(0).to_numpy()
        items = np.split(numbers, np.cumsum(lengths)[:-1])
        return [
            item.reshape((math.isqrt(len(item)),) * 2) if axes == "nn" else item for item in items
        ]
    values = numbers.reshape(len(column) - column.null_count, *item_shape(axes, n))
    if not column.null_count:
        return values
    filled = np.full((len(column), *values.shape[1:]), np.nan)
    filled[column.is_valid().to_numpy(zero_copy_only=False)] = values
    return filled


def _to_arrow(values: Any, kind: pa.DataType) -> pa.Array:
    if pa.types.is_fixed_size_list(kind):
        return pa.Array.from_buffers(kind, len(values), [None], children=[pa.array(values.ravel())])
    if kind == pa.list_(pa.float64()):
        values = [item.ravel() for item in values]
    return pa.array(values, kind)
