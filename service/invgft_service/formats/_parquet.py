"""Parquet files, through pyarrow."""

import io
import re
from collections.abc import Iterator, Mapping
from typing import IO, Any

import numpy as np
import pyarrow as arrow
from pyarrow import parquet

from invgft import InvalidInput
from invgft._operations.labels import Block, text_of
from invgft_service.formats._grid import Grid, Row, Selection
from invgft_service.formats._model import BATCH_NUMBERS, LONGEST_NAME, as_texts
from invgft_service.formats._sheet import Sheet, Slab
from invgft_service.formats._thrift import Wanted, read_struct
from invgft_service.formats.codec._guards import check_size, damage_reported
from invgft_service.formats.codec._npz import Outbox

_WHAT = "Parquet file"
_BUFFER = 1 << 14  # bytes for each column
_FOOTER_GROWTH = 16  # Arrow's objects take about this many times the bytes of the footer
_GROUP_BYTES = 1 << 25
_PAGE_SIZE, _STORED_SIZE, _DICTIONARY = 2, 3, 7  # fields of a page's header
_PAGE: Wanted = {_PAGE_SIZE: {}, _STORED_SIZE: {}, _DICTIONARY: {1: {}}}
_GROUPS, _COLUMNS, _FACTS, _LENGTH, _DATA_AT, _DICTIONARY_AT = 4, 1, 3, 7, 9, 11  # of the footer
_FOOTER: Wanted = {_GROUPS: {_COLUMNS: {_FACTS: {_LENGTH: {}, _DATA_AT: {}, _DICTIONARY_AT: {}}}}}


class ParquetGrid(Grid):
    """A Parquet file, with the index columns of pandas first."""

    header = True

    def __init__(self, file: IO[bytes], max_bytes: int | None) -> None:
        with damage_reported(_WHAT):
            file.seek(-8, io.SEEK_END)
            footer = int.from_bytes(file.read(4), "little")
            if file.read(4) != b"PAR1":
                raise ValueError("it is cut short")
            check_size(f"the {_WHAT}", _FOOTER_GROWTH * footer, max_bytes)
            metadata = parquet.read_metadata(file)
            schema = metadata.schema.to_arrow_schema()
            for column in schema:
                if arrow.types.is_nested(column.type):
                    raise InvalidInput(
                        f"The column {column.name!r:.60} is nested. Give each number a column, "
                        "or read the file as a dataset, with an output such as -o result/."
                    )
            _check_pages(file, footer, max_bytes)
            self._file = parquet.ParquetFile(
                file,
                metadata=metadata,
                read_dictionary=range(len(schema)),  # so that a long string is never repeated
                buffer_size=_BUFFER,
                pre_buffer=False,
            )
            index = (schema.pandas_metadata or {}).get("index_columns", ())
            self.index_columns = sum(name in index for name in schema.names)
            self._places = sorted(range(len(schema)), key=lambda j: schema.names[j] not in index)
        self._names = [schema.names[place] for place in self._places]
        self.type_names = [_restorable(schema.types[place]) for place in self._places]
        if not any(map(str.strip, self._names)):
            raise InvalidInput("The file holds no numbers.")
        self._lines_read = 0
        super().__init__(self._sampled_rows())

    def _batches(self, size: int) -> Iterator[list[Any]]:
        with damage_reported(_WHAT):
            rows = max(1, size // len(self._names))
            for batch in self._file.iter_batches(rows, use_threads=False):
                yield [batch.column(place) for place in self._places]

    def _sampled_rows(self) -> Iterator[Row]:
        yield Row(0, self._names)
        for columns in self._batches(1 << 12):
            texts = [[cell or "NaN" for cell in self._texts(column)] for column in columns]
            for cells in zip(*texts, strict=True):
                self._lines_read += 1
                yield Row(self._lines_read, list(cells))

    def _texts(self, column: Any) -> list[str]:
        with damage_reported(_WHAT):
            if not arrow.types.is_dictionary(column.type):
                return [text_of(value) for value in column.to_pylist()]
            used = column.indices.unique().drop_null()
            # A key that is cut here is refused later, and no other text is kept.
            entries = column.dictionary.take(used).to_pylist()
            values = [text_of(entry)[: LONGEST_NAME + 1] for entry in entries]
            by_code = dict(zip(used.to_pylist(), values, strict=True))
            return [by_code.get(code, "") for code in column.indices.to_pylist()]

    def _remainder(self, selection: Selection) -> Iterator[Block]:
        types, done = arrow.types, 0
        for columns in self._batches(BATCH_NUMBERS):
            skip, done = max(0, self._lines_read - done), done + len(columns[0])
            columns = [column[skip:] for column in columns]
            lines = range(done - len(columns[0]) + 1, done + 1)
            numbers = [columns[place] for place in selection.numbers]
            if not all(types.is_floating(c.type) or types.is_integer(c.type) for c in numbers):
                cells = zip(*map(self._texts, columns), strict=True)
                yield from self._parse(map(Row, lines, map(list, cells)), selection, last=False)
            elif lines:
                values = np.column_stack([c.to_numpy(zero_copy_only=False) for c in numbers])
                keys = [as_texts(self._texts(columns[place])) for place in selection.keys]
                yield Block(values.astype(np.float64, copy=False), keys, lines, {})


def _check_pages(file: IO[bytes], footer: int, max_bytes: int | None) -> None:
    """Refuse a file in which the largest pages of all columns would not fit in memory together.

    Arrow allocates what the header of a page claims, whatever the footer says. We read the footer
    ourselves, since pyarrow aborts the process when asked for the metadata of a damaged column.
    """
    file.seek(-8 - footer, io.SEEK_END)
    for group in read_struct(io.BytesIO(file.read(footer)), _FOOTER)[_GROUPS]:
        cost = 0
        for column in (chunk[_FACTS] for chunk in group[_COLUMNS]):
            at = min(filter(None, (column.get(_DICTIONARY_AT), column[_DATA_AT])), default=0)
            end, largest = at + column[_LENGTH], 0
            while at and at < end:
                file.seek(at)
                page = read_struct(file, _PAGE)
                if page[_STORED_SIZE] < 0:
                    raise ValueError("a page has a negative size")
                entries = page[_DICTIONARY][1] if _DICTIONARY in page else 0
                largest = max(largest, page[_PAGE_SIZE], 16 * entries)
                at = file.tell() + page[_STORED_SIZE]
            cost += largest + _BUFFER
            check_size(f"the {_WHAT}", cost, max_bytes)


def write_parquet(sheet: Sheet, key_types: Mapping[str, str]) -> Iterator[bytes]:
    """A Parquet file, a row group at a time."""
    if len(set(sheet.names)) < len(sheet.names):
        raise InvalidInput("Parquet needs distinct labels. Rename them, or choose another format.")

    def table_of(slabs: list[Slab]) -> Any:
        columns = [column for slab in slabs for column in slab.T]
        for place, name in enumerate(sheet.keys):
            if name in key_types:
                columns[place] = _typed(columns[place], key_types[name])
        return arrow.table(columns, names=sheet.names)

    tables = map(table_of, sheet.blocks)
    outbox, held = Outbox(), [next(tables)]
    size = held[0].nbytes
    with parquet.ParquetWriter(outbox, held[0].schema) as writer:
        for table in tables:
            if size >= _GROUP_BYTES:
                writer.write_table(arrow.concat_tables(held))
                held, size = [], 0
                yield from outbox.take()
            held.append(table)
            size += table.nbytes
        writer.write_table(arrow.concat_tables(held))
    yield from outbox.take()


def _restorable(key_type: Any) -> str:
    """The name of a type that `_typed` can bring back from text, or else nothing."""
    kinds = ("int", "uint", "float", "double", "bool", "date", "timestamp")
    return str(key_type) if str(key_type).startswith(kinds) else ""


def _typed(texts: Slab, type_name: str) -> Any:
    """Keys as the values that their texts were made from."""
    zoned = re.fullmatch(r"timestamp\[(\w+), tz=(.*)\]", type_name)
    key_type = arrow.timestamp(*zoned.groups()) if zoned else arrow.type_for_alias(type_name)
    return arrow.array(texts, arrow.string(), mask=np.isin(texts, ("", "NaN"))).cast(key_type)
