"""The columns of a part: which a file gives, and the one schema that a folder's parts share."""

from collections.abc import Iterable
from dataclasses import replace
from functools import lru_cache

import pyarrow as pa

from invgft import InvalidInput
from invgft._operations.tables import TableTransform
from invgft_service.datasets.parquet import FOOTER_KEY

_RESULTS = b"invgft.results"  # the columns of a part that operations have added, with commas


def for_file(transform: TableTransform, given: pa.Schema) -> tuple[TableTransform, pa.Schema]:
    """The transform for a file with this schema, and the schema of its result.

    If the file is an earlier operation's result, new results take the place of those with the same
    name, and a row that failed there fails again with its reason.
    """
    return _for_file(transform, given.serialize().to_pybytes())


@lru_cache(maxsize=16)  # a tiny file takes less time than this, and most have the same schema
def _for_file(transform: TableTransform, serialized: bytes) -> tuple[TableTransform, pa.Schema]:
    given = pa.ipc.read_schema(pa.py_buffer(serialized))
    notes = dict(given.metadata or {})
    earlier = notes.get(_RESULTS, b"").decode(errors="replace").split(",")
    if notes.pop(FOOTER_KEY, None) and _RESULTS not in notes:  # a part of format 1 does not say
        earlier = [name for name in given.names if name in transform.wanted]
    if replaced := [name for name in earlier if name in transform.wanted and name in given.names]:
        faults = "reason" if "reason" in replaced and "reason" not in transform.drop else None
        transform = replace(transform, drop=(*transform.drop, *replaced), faults=faults)
    kept = [name for name in earlier if name in given.names and transform.keeps(name)]
    notes[_RESULTS] = ",".join([*kept, *transform.wanted]).encode()
    return transform, transform.schema(given.with_metadata(notes))


def unite(schemas: Iterable[tuple[str, pa.Schema]]) -> pa.Schema:
    """The narrowest schema that holds the results of all files, which come with their names.

    Any column may be null, since a later file may lack it.
    """
    fields: dict[str, pa.Field] = {}
    origins: dict[str, str] = {}
    for name, schema in schemas:
        if len(set(schema.names)) < len(schema):
            raise InvalidInput(f"Two columns of {name} have the same name. Rename one.")
        for field in schema:
            before, origin = fields.get(field.name, field), origins.setdefault(field.name, name)
            if (both := _unite_fields(before, field)) is None:
                raise InvalidInput(
                    f"The column {field.name!r} has the type {field.type} in {name}, but "
                    f"{before.type} in {origin}. Give it one type, or leave it out with "
                    f"--drop {field.name}."
                )
            fields[field.name] = both.with_nullable(True)
    return pa.schema(fields.values())


def first_difference(one: pa.Schema, other: pa.Schema) -> str | None:
    """A column that only one of them has, or that has another type in each."""
    types = [dict(zip(each.names, each.types, strict=True)) for each in (one, other)]
    return next(
        (name for name in types[0] | types[1] if types[0].get(name) != types[1].get(name)), None
    )


def conform(batch: pa.RecordBatch, schema: pa.Schema) -> pa.RecordBatch:
    """The batch in a schema from `unite`. Raises InvalidInput if a value would change."""
    if batch.schema.equals(schema):
        return batch
    columns = []
    for field in schema:
        column = batch[field.name] if field.name in batch.schema.names else pa.nulls(len(batch))
        try:
            columns.append(column.cast(field.type))
        except pa.ArrowException as error:
            raise InvalidInput(
                f"The column {field.name!r} does not fit the type {field.type} that it has in "
                f"other files ({error}). Give it one type, or leave it out with "
                f"--drop {field.name}."
            ) from None
    return pa.record_batch(columns, schema.with_metadata(batch.schema.metadata or {}))


def _unite_fields(one: pa.Field, other: pa.Field) -> pa.Field | None:
    if one.type == other.type:
        return one
    for pair in ((one, other), (_plain(one), _plain(other))):
        try:
            both = [pa.schema([field]) for field in pair]
            return pa.unify_schemas(both, promote_options="permissive").field(0)
        except (pa.ArrowTypeError, pa.ArrowInvalid):
            continue
    return None


def _plain(field: pa.Field) -> pa.Field:
    """Without what only says how the values lie in memory."""
    kind = field.type.value_type if pa.types.is_dictionary(field.type) else field.type
    return field.with_type(
        {pa.string_view(): pa.string(), pa.binary_view(): pa.binary()}.get(kind, kind)
    )
