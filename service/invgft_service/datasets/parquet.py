"""Parquet in and out, so that a column which only passes through stays as it was."""

import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import lru_cache
from typing import Any

import orjson
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from invgft import InvalidInput
from invgft._operations.tables import TableTransform
from invgft_service.datasets.storage import Location

FOOTER_KEY = b"invgft"

_READ_BYTES = 1 << 20  # without a buffer, pyarrow loads the whole of a row group's column
_TEXT_BYTES = 16 << 20  # that the text of one batch may expand to
_VALUES_AT_ONCE = 1 << 15  # which writes lists about a tenth faster than the usual 1,024
_SAMPLE_ROWS = 32
_UTC_TIMES = b"invgft.utc_times"  # Parquet's times of day may have a zone, and Arrow's have none
_SPARK_SCHEMA = b"org.apache.spark.sql.parquet.row.metadata"
_SPARK_ALONE = re.compile(r'[tT]ype":"(interval[a-z ]*|udt)"')
_VARIANT = re.compile(r"group field_id=\S+ (.+) \(Variant")


class ParquetReader:
    """The columns of a Parquet file that a transform does not drop."""

    def __init__(self, file: pa.NativeFile, transform: TableTransform) -> None:
        self._raw, self._transform = file, transform
        self._file = self._open()
        self._metadata, paths = self._file.metadata, self._file.reader.column_paths
        needed = {*transform.columns.values(), transform.faults}
        self._owners = {  # the column to which each leaf of the schema belongs
            leaf: path[0]
            for leaf, path in enumerate(paths)
            if path[0] in needed or transform.keeps(path[0])
        }
        self._kept = {
            leaf: self._metadata.schema.column(leaf)
            for leaf, owner in self._owners.items()
            if owner not in needed
        }
        self._int96 = [
            leaf for leaf, column in self._kept.items() if column.physical_type == "INT96"
        ]
        self.schema = self._schema()

    def check_types(self) -> None:
        """Refuse a column whose type Arrow does not have, and would silently change."""
        kept = [field for field in self.schema if self._transform.keeps(field.name)]
        utc_times = _UTC_TIMES in (self.schema.metadata or {})
        written = [each for field in kept for each in leaves_of(field, utc_times)]
        for (leaf, before), after in zip(self._kept.items(), written, strict=False):
            kind, now = before.logical_type, after.logical_type
            if kind.type == "TIME" and _in_utc(before) != _in_utc(after):
                raise unsupported(self._owners[leaf], "TIME WITH TIME ZONE, beside plain times")
            if kind.type not in ("NONE", "INT", now.type) and now.type != "STRING":
                raise unsupported(self._owners[leaf], str(kind))
        for name, kind in _types_of_spark_alone(self.schema.metadata or {}):
            if self._transform.keeps(name):
                raise unsupported(name, f"{kind} of Spark")
        if any(pa.types.is_nested(field.type) for field in kept):
            for name in _VARIANT.findall(str(self._metadata.schema)):
                for leaf in self._kept:
                    if name in self._file.reader.column_paths[leaf][:-1]:
                        raise unsupported(self._owners[leaf], "VARIANT")

    def group_sizes(self, column: str) -> Iterator[tuple[int, int, int]]:
        """Each row group's rows, its numbers in `column`, and about its bytes when decoded."""
        main = next(leaf for leaf, owner in self._owners.items() if owner == column)
        widths = {leaf: max(8, each.length) for leaf, each in self._kept.items()}
        for group in map(self._metadata.row_group, range(self._metadata.num_row_groups)):
            chunks = {leaf: group.column(leaf) for leaf in self._owners}
            nbytes = sum(
                max(chunk.total_uncompressed_size, chunk.num_values * widths.get(leaf, 8))
                for leaf, chunk in chunks.items()
            )
            yield group.num_rows, chunks[main].num_values, nbytes

    def batches(self, first_group: int, at_once: int) -> Iterator[pa.RecordBatch]:
        """The rows from that group on."""
        for group in range(first_group, self._metadata.num_row_groups):
            rows = min(at_once, max(1, int(_TEXT_BYTES // max(1, self._text_bytes(group)))))
            in_nanoseconds = self._int96 and _read(self._open("ns"), group, self._int96, rows)
            for batch in _read(self._file, group, list(self._owners), rows):
                if in_nanoseconds:
                    _check_microseconds(batch, next(in_nanoseconds))
                    batch = batch.cast(self.schema)
                yield batch.replace_schema_metadata(self.schema.metadata)

    def _open(self, int96_unit: str = "us", **more: Any) -> pq.ParquetFile:
        """Nanoseconds, pyarrow's choice for INT96, reach only from 1677 to 2262."""
        return pq.ParquetFile(
            self._raw,
            buffer_size=_READ_BYTES,
            pre_buffer=False,
            page_checksum_verification=True,
            coerce_int96_timestamp_unit=int96_unit,
            **more,
        )

    def _schema(self) -> pa.Schema:
        """Spark's INT96 is an instant. Without a zone, Spark would read it back as local time."""
        owners, instants = set(self._owners.values()), {self._owners[leaf] for leaf in self._int96}
        fields = [
            _in_utc_zone(field) if field.name in instants else field
            for field in self._file.schema_arrow
            if field.name in owners
        ]
        notes = dict(self._metadata.metadata or {})
        notes.pop(b"ARROW:schema", None)
        notes.pop(_UTC_TIMES, None)
        times = [column for column in self._kept.values() if column.logical_type.type == "TIME"]
        if times and all(map(_in_utc, times)):
            notes[_UTC_TIMES] = b"true"
        return pa.schema(fields, notes)

    def _text_bytes(self, index: int) -> float:
        """The most that the text in a row may take. The footer has only its size when encoded."""
        group, total = self._metadata.row_group(index), 0.0
        for leaf, column in self._kept.items():
            chunk = group.column(leaf)
            at_worst = chunk.total_uncompressed_size * chunk.num_values
            if column.physical_type != "BYTE_ARRAY" or at_worst < _TEXT_BYTES:
                continue
            # Read as a dictionary, the first rows bring every text that later ones can repeat.
            coded = not any(name.startswith("DELTA") for name in chunk.encodings)
            file = self._open(metadata=self._metadata, read_dictionary=[leaf] if coded else None)
            [texts] = _leaf_arrays(next(_read(file, index, [leaf], _SAMPLE_ROWS)).column(0))
            texts = texts.dictionary if pa.types.is_dictionary(texts.type) else texts
            longest = pc.max(pc.binary_length(texts.cast(pa.large_binary()))).as_py() or 0
            total += longest * chunk.num_values / group.num_rows
        return total


def unsupported(column: str, kind: str) -> InvalidInput:
    """The refusal of a column that cannot pass through."""
    return InvalidInput(
        f"The column {column!r} has the type {kind}, which would not stay as it is. "
        f"Leave it out with --drop {column}, or with `drop` in a job."
    )


@lru_cache(maxsize=1024)
def leaves_of(field: pa.Field, utc_times: bool = False) -> tuple[pq.ColumnSchema, ...]:
    """The Parquet columns that a field is written as. Raises InvalidInput if there are none."""
    try:
        return tuple(_empty_file(pa.schema([field]), utc_times).schema)
    except pa.ArrowException:
        raise unsupported(field.name, str(field.type)) from None


def as_stored(schema: pa.Schema) -> pa.Schema:
    """The schema with which a file that was written with this one reads."""
    return _empty_file(schema).schema_arrow


def writer_settings(schema: pa.Schema, results: tuple[str, ...]) -> Mapping[str, Any]:
    """Results and lists of floats are nearly random bits, so only other columns are packed."""
    return _writer_settings(schema.serialize().to_pybytes(), results)


@lru_cache(maxsize=16)
def _writer_settings(serialized: bytes, results: tuple[str, ...]) -> Mapping[str, Any]:
    schema, packed, flat = pa.ipc.read_schema(pa.py_buffer(serialized)), [], []
    for field in schema:
        nested = pa.types.is_nested(field.type)
        for leaf in leaves_of(field):
            if not (
                leaf.physical_type in ("DOUBLE", "FLOAT") and (nested or field.name in results)
            ):
                packed.append(leaf.path)
        if not nested:
            flat.append(field.name)
    return {
        "use_dictionary": packed,
        "compression": dict.fromkeys(packed, "snappy"),
        "write_statistics": flat,
        "write_batch_size": _VALUES_AT_ONCE,
        "write_time_adjusted_to_utc": _UTC_TIMES in (schema.metadata or {}),
    }


def write_footer(writer: pq.ParquetWriter, content: Mapping[str, Any]) -> None:
    """Put `content` into the footer of the file that is being written."""
    writer.add_key_value_metadata({FOOTER_KEY: orjson.dumps(content)})


def read_footer(location: Location) -> dict[str, Any] | None:
    """What `write_footer` put there. Empty for somebody else's file, and None if damaged."""
    with location.open() as file:
        try:
            notes = pq.read_metadata(file).metadata or {}
            content = orjson.loads(notes.get(FOOTER_KEY, b"{}"))
        except (OSError, ValueError) as error:
            if getattr(error, "errno", None):  # of the storage, and not of the content
                raise
            return None
    return content if isinstance(content, dict) else {}


def _empty_file(schema: pa.Schema, utc_times: bool = False) -> pq.ParquetFile:
    content = pa.BufferOutputStream()
    pq.ParquetWriter(content, schema, write_time_adjusted_to_utc=utc_times).close()
    return pq.ParquetFile(pa.BufferReader(content.getvalue()))


def _read(
    file: pq.ParquetFile, group: int, leaves: list[int], rows: int
) -> Iterator[pa.RecordBatch]:
    yield from file.reader.iter_batches(rows, [group], leaves, use_threads=False)


def _types_of_spark_alone(notes: Mapping[bytes, bytes]) -> Iterator[tuple[str, str]]:
    """The columns whose type only Spark's own schema tells, which does not pass through."""
    with suppress(LookupError, TypeError, ValueError):  # there is none, or Spark did not write it
        for field in orjson.loads(notes[_SPARK_SCHEMA])["fields"]:
            if found := _SPARK_ALONE.search(orjson.dumps({"type": field["type"]}).decode()):
                yield field["name"], found[1]


def _in_utc(column: pq.ColumnSchema) -> bool:
    return bool(orjson.loads(column.logical_type.to_json())["isAdjustedToUTC"])


def _in_utc_zone(field: pa.Field) -> pa.Field:
    """The field with a zone for each of its timestamps."""
    kind = field.type
    if pa.types.is_timestamp(kind):
        kind = pa.timestamp(kind.unit, kind.tz or "UTC")
    elif pa.types.is_struct(kind):
        kind = pa.struct(map(_in_utc_zone, kind))
    elif pa.types.is_map(kind):
        kind = pa.map_(_in_utc_zone(kind.key_field), _in_utc_zone(kind.item_field))
    elif pa.types.is_list(kind):
        kind = pa.list_(_in_utc_zone(kind.value_field))
    return field.with_type(kind)


def _leaf_arrays(array: pa.Array) -> list[pa.Array]:
    array = array.storage if isinstance(array, pa.ExtensionArray) else array
    if not pa.types.is_nested(array.type):
        return [array]
    children = array.flatten() if pa.types.is_struct(array.type) else [array.values]
    return [leaf for child in children for leaf in _leaf_arrays(child)]


def _check_microseconds(batch: pa.RecordBatch, in_nanoseconds: pa.RecordBatch) -> None:
    """Out of their range both sides wrap around alike, so only a lost digit makes them differ."""
    for name, fine in zip(in_nanoseconds.schema.names, in_nanoseconds, strict=True):
        if pa.types.is_timestamp(fine.type):
            scaled = pc.multiply(batch[name].cast(pa.int64()), 1000)
            if not scaled.equals(fine.cast(pa.int64())):
                raise unsupported(name, "INT96 with nanoseconds")
