"""Reading Parquet and Arrow IPC files a batch at a time."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple, Protocol

import pyarrow as pa
import pyarrow.parquet as pq

from invgft import InvalidInput
from invgft._operations.tables import array_levels
from invgft_service.datasets.storage import Place

_READ_BYTES = 1 << 20  # without a buffer, pyarrow loads the whole of a row group's column


class RowGroup(NamedTuple):
    """Rows that can be read without those before them: a row group, or a record batch."""

    rows: int
    numbers: int  # in the column that sets n
    nbytes: int  # of all columns, roughly
    mapped: bool = False  # so that its rows can be reached without decoding those before them


class Reader(Protocol):
    """An open file of the source."""

    schema: pa.Schema

    def groups(self, column: str) -> list[RowGroup]:
        """The file's groups, with the numbers that each has in `column`."""

    def batches(self, group: int, batch_rows: int) -> Iterator[pa.RecordBatch]:
        """The rows from that group on. A format that can choose takes `batch_rows` at a time."""


@contextmanager
def open_file(place: Place) -> Iterator[Reader]:
    """The file as a Reader, chosen by its first bytes. An InvalidInput gets the file's name."""
    try:
        with place.open() as file:
            magic = file.read_at(min(6, file.size()), 0)
            if magic.startswith(b"PAR1"):
                yield _Parquet(file)
            elif magic.startswith(b"\xff\xff\xff\xff"):
                yield _IpcStream(file)
            elif magic == b"ARROW1":
                with place.open(mapped=True) as mapped:
                    yield _IpcFile(mapped)
            else:
                raise InvalidInput(
                    "This is neither Parquet nor Arrow IPC. If it is no part of the data, "
                    "pick the files with a glob such as '**/*.parquet'."
                )
    except InvalidInput as error:
        raise InvalidInput(f"{place}: {error}") from None


def read_rows(
    reader: Reader, group: int, skip: int, rows: int, batch_rows: int
) -> Iterator[pa.RecordBatch]:
    """So many `rows`, from `skip` rows into the `group`, in batches of at most `batch_rows`."""
    if not rows:
        return
    for batch in reader.batches(group, batch_rows):
        wanted, skip = batch[skip : skip + rows], max(0, skip - len(batch))
        for start in range(0, len(wanted), batch_rows):
            piece = wanted[start : start + batch_rows]
            piece.validate(full=True)  # IPC takes the offsets in a file on trust
            yield piece
        rows -= len(wanted)
        if not rows:
            return
    raise InvalidInput("The file has fewer rows than it says.")


class _Parquet:
    def __init__(self, file: pa.NativeFile) -> None:
        self._file = pq.ParquetFile(
            file, buffer_size=_READ_BYTES, pre_buffer=False, page_checksum_verification=True
        )
        self.schema = self._file.schema_arrow

    def groups(self, column: str) -> list[RowGroup]:
        leaf = [path[0] for path in self._file.reader.column_paths].index(column)
        groups = []
        for group in map(self._file.metadata.row_group, range(self._file.num_row_groups)):
            numbers = group.column(leaf).num_values
            groups.append(
                RowGroup(group.num_rows, numbers, max(group.total_byte_size, 8 * numbers))
            )
        return groups

    def batches(self, group: int, batch_rows: int) -> Iterator[pa.RecordBatch]:
        groups = range(group, self._file.num_row_groups)
        yield from self._file.iter_batches(batch_rows, groups, use_threads=False)


class _IpcFile:
    """IPC has no index of its rows, so counting them reads whatever is compressed or remote."""

    def __init__(self, file: pa.NativeFile) -> None:
        self._file = pa.ipc.open_file(file, options=pa.ipc.IpcReadOptions(use_threads=False))
        self._mapped = isinstance(file, pa.MemoryMappedFile)
        self.schema = self._file.schema

    def groups(self, column: str) -> list[RowGroup]:
        return [_measure(batch, column, self._mapped) for batch in self.batches(0, 0)]

    def batches(self, group: int, batch_rows: int) -> Iterator[pa.RecordBatch]:
        yield from map(self._file.get_batch, range(group, self._file.num_record_batches))


class _IpcStream:
    """A stream can only be read from its start, so it is one group."""

    def __init__(self, file: pa.NativeFile) -> None:
        file.seek(0)
        self._stream = pa.ipc.open_stream(file, options=pa.ipc.IpcReadOptions(use_threads=False))
        self.schema = self._stream.schema

    def groups(self, column: str) -> list[RowGroup]:
        rows = numbers = nbytes = 0
        for group in (_measure(batch, column, mapped=False) for batch in self._stream):
            rows, numbers, nbytes = (
                rows + group.rows,
                numbers + group.numbers,
                nbytes + group.nbytes,
            )
        return [RowGroup(rows, numbers, nbytes)]

    def batches(self, group: int, batch_rows: int) -> Iterator[pa.RecordBatch]:
        yield from self._stream


def _measure(batch: pa.RecordBatch, column: str, mapped: bool) -> RowGroup:
    *_, numbers = array_levels(batch[column])
    decompressed = any(buffer is not None and buffer.is_mutable for buffer in numbers.buffers())
    return RowGroup(
        len(batch), len(numbers), batch.get_total_buffer_size(), mapped and not decompressed
    )
