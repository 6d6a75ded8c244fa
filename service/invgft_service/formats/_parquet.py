"""Parquet files, through pyarrow, which is slow to load and so is imported on first use."""

import re
from collections.abc import Iterator
from itertools import chain
from typing import Any

import numpy as np

from invgft import InvalidInput
from invgft._operations.labels import ArrowFileTable, Table
from invgft_service.formats._arrays import Array
from invgft_service.formats._format import BATCH_NUMBERS, Format, InputFile
from invgft_service.formats._results import ResultFile
from invgft_service.formats.codec import Outbox, damage_reported

_WHAT = "Parquet file"
_BUFFER_BYTES = 1 << 14  # for each column
_BATCHES_HELD = 4  # the first, the one in use, the next, and one to spare
_GROUP_BYTES = 1 << 25


def _read(given: InputFile) -> Table:
    import pyarrow as pa
    from pyarrow import parquet

    with damage_reported(_WHAT):
        file = parquet.ParquetFile(given.rewound(), buffer_size=_BUFFER_BYTES, pre_buffer=False)
        schema = file.schema_arrow
        if nested := [column.name for column in schema if column.type.num_fields]:
            raise InvalidInput(
                f"The column {nested[0]!r:.60} is nested. Give each number a column, "
                "or read the file as a dataset, with an output such as -o result/."
            )

    def batches() -> Iterator[Any]:
        with damage_reported(_WHAT):
            rows = max(3, BATCH_NUMBERS // max(1, len(schema)))
            usual = pa.total_allocated_bytes() + _BATCHES_HELD * 8 * BATCH_NUMBERS
            for batch in file.iter_batches(rows, use_threads=False):
                # pyarrow holds a whole page of each column, however large that is.
                given.check_size(f"the {_WHAT}", pa.total_allocated_bytes() - usual)
                batch.validate(full=True)
                yield batch
            yield schema.empty_table()  # which shows the columns, if there are no rows

    with damage_reported(_WHAT):
        return ArrowFileTable(batches(), file.metadata.num_rows, given.check_size)


def _write(result: ResultFile) -> Iterator[bytes]:
    """A row group at a time."""
    import pyarrow as pa
    from pyarrow import parquet

    sheet = result.sheet()
    if len(set(sheet.names)) < len(sheet.names):
        raise InvalidInput("Parquet needs distinct labels. Rename them, or choose another format.")

    def table_of(block: list[Array]) -> Any:
        columns = [column for array in block for column in array.T]
        for place, name in enumerate(sheet.keys):
            if name in result.key_types:
                columns[place] = _typed(columns[place], result.key_types[name])
        return pa.table(columns, names=sheet.names)

    first = next(tables := map(table_of, sheet.blocks))
    outbox, held, nbytes = Outbox(), list[Any](), 0
    with parquet.ParquetWriter(outbox, first.schema) as writer:
        for table in chain([first], tables):
            if nbytes >= _GROUP_BYTES:
                writer.write_table(pa.concat_tables(held))
                held, nbytes = [], 0
                yield outbox.take()
            held.append(table)
            nbytes += table.nbytes
        writer.write_table(pa.concat_tables(held))
    yield outbox.take()


def _typed(texts: Array, type_name: str) -> Any:
    """Keys as the values that their texts were made from."""
    import pyarrow as pa

    zoned = re.fullmatch(r"timestamp\[(\w+), tz=(.*)\]", type_name)
    key_type = pa.timestamp(*zoned.groups()) if zoned else pa.type_for_alias(type_name)
    return pa.array(texts, pa.string(), mask=np.isin(texts, ("", "NaN"))).cast(key_type)


PARQUET = Format(
    "parquet",
    "application/vnd.apache.parquet",
    lambda given: given.head.startswith(b"PAR1") and b"\0" in given.head,
    _read,
    _write,
    is_table=True,
    bounded=False,
)
