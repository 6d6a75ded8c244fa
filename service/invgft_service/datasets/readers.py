"""Reading the files of a source a batch at a time: Parquet, Arrow IPC and NPY."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple, Protocol

import numpy as np
import pyarrow as pa

from invgft import InvalidInput
from invgft._operations.tables import TableTransform, count_numbers, to_arrow
from invgft_service.datasets import checksums, parquet
from invgft_service.datasets.storage import Location
from invgft_service.formats import codec


class RowGroup(NamedTuple):
    """Rows that can be read without those before them: a row group, or a record batch."""

    rows: int
    numbers: int  # in the column that sets n
    nbytes: int  # of all columns, roughly
    seekable: bool = False  # so that its rows can be reached without decoding those before them


class Reader(Protocol):
    """An open file of the source."""

    schema: pa.Schema

    def groups(self) -> list[RowGroup]:
        """The file's groups. Raises InvalidInput for a column that would not pass unchanged."""

    def batches(self, group: int, skip: int, rows: int, at_once: int) -> Iterator[pa.RecordBatch]:
        """Up to so many `rows`, from `skip` rows into that group, at most `at_once` at a time."""


@contextmanager
def open_file(location: Location, transform: TableTransform) -> Iterator[Reader]:
    """The file as a Reader, chosen by its first bytes. An InvalidInput gets the file's name."""
    try:
        with location.open() as file:
            magic = file.read_at(min(6, file.size()), 0)
            if magic.startswith(b"PAR1"):
                yield _Parquet(file, transform)
            elif magic.startswith(b"\xff\xff\xff\xff"):
                yield _IpcStream(file, transform)
            elif magic == b"ARROW1" and location.on_disk:
                with location.open(mapped=True) as mapped:
                    yield _IpcFile(mapped, transform)
            elif magic == b"ARROW1":
                yield _IpcFile(file, transform)
            elif magic == b"\x93NUMPY":
                yield _Npy(file, transform)
            else:
                raise InvalidInput(
                    "This is neither Parquet nor Arrow IPC. If it is no part of the data, "
                    "pick the files with a glob such as '**/*.parquet'."
                )
    except InvalidInput as error:
        raise InvalidInput(f"{location}: {error}") from None


class _Parquet:
    def __init__(self, file: pa.NativeFile, transform: TableTransform) -> None:
        self._file, self._column = parquet.ParquetReader(file, transform), transform.main_column
        self.schema = self._file.schema

    def groups(self) -> list[RowGroup]:
        self._file.check_types()
        return [RowGroup(*sizes) for sizes in self._file.group_sizes(self._column)]

    def batches(self, group: int, skip: int, rows: int, at_once: int) -> Iterator[pa.RecordBatch]:
        return _slices(self._file.batches(group, at_once), skip, rows, at_once)


class _IpcFile:
    """IPC has no index of its rows, so counting them reads whatever is compressed or remote."""

    def __init__(self, file: pa.NativeFile, transform: TableTransform) -> None:
        self._mapped, self._column = isinstance(file, pa.MemoryMappedFile), transform.main_column
        if checksums.has_checksum(file):
            file.seek(0)
            checksums.read_arrow(content := file.read_buffer(file.size()))
            file = pa.BufferReader(content)
        self._file = pa.ipc.open_file(file, options=pa.ipc.IpcReadOptions(use_threads=False))
        self.schema = self._file.schema

    def groups(self) -> list[RowGroup]:
        return [_measure(batch, self._column, self._mapped) for batch in self._from(0)]

    def batches(self, group: int, skip: int, rows: int, at_once: int) -> Iterator[pa.RecordBatch]:
        return map(_validated, _slices(self._from(group), skip, rows, at_once))

    def _from(self, group: int) -> Iterator[pa.RecordBatch]:
        return map(self._file.get_batch, range(group, self._file.num_record_batches))


class _IpcStream:
    """A stream can only be read from its start, so it is one group."""

    def __init__(self, file: pa.NativeFile, transform: TableTransform) -> None:
        self._file, self._column = file, transform.main_column
        self.schema = self._stream().schema

    def groups(self) -> list[RowGroup]:
        sizes = [_measure(batch, self._column, mapped=False)[:3] for batch in self._stream()]
        rows, numbers, nbytes = (sum(size[i] for size in sizes) for i in range(3))
        return [RowGroup(rows, numbers, nbytes)]

    def batches(self, group: int, skip: int, rows: int, at_once: int) -> Iterator[pa.RecordBatch]:
        return map(_validated, _slices(self._stream(), skip, rows, at_once))

    def _stream(self) -> pa.RecordBatchReader:
        self._file.seek(0)
        return pa.ipc.open_stream(self._file, options=pa.ipc.IpcReadOptions(use_threads=False))


class _Npy:
    """An array whose items lie one after another, as the column of the first input."""

    def __init__(self, file: pa.NativeFile, transform: TableTransform) -> None:
        file.seek(0)
        self._file, self._header = file, codec.read_header(file.read, file.size())
        axes = len(next(iter(transform.operation.inputs.values())).axes)
        shape = self._header.shape
        self._rows, self._length = math.prod(shape[:-axes]), math.prod(shape[-axes:])
        self.schema = pa.schema({transform.main_column: pa.list_(pa.float64(), self._length)})

    def groups(self) -> list[RowGroup]:
        # Only the reader of files knows what the axes of somebody's array mean.
        raise InvalidInput("A dataset is Parquet or Arrow IPC. For an NPY file, pass -o a file.")

    def batches(self, group: int, skip: int, rows: int, at_once: int) -> Iterator[pa.RecordBatch]:
        dtype, end = self._header.dtype, min(skip + rows, self._rows)
        width = self._length * dtype.itemsize
        self._file.seek(self._header.length + skip * width)
        for start in range(skip, end, at_once):
            count = min(at_once, end - start)
            items = np.frombuffer(self._file.read_buffer(count * width), dtype)
            numbers = items.astype(np.float64, copy=False).reshape(count, self._length)
            yield pa.record_batch([to_arrow(numbers)], self.schema)


def _slices(
    batches: Iterator[pa.RecordBatch], skip: int, rows: int, at_once: int
) -> Iterator[pa.RecordBatch]:
    for batch in batches:
        wanted, skip = batch[skip : skip + rows], max(0, skip - len(batch))
        yield from (wanted[start : start + at_once] for start in range(0, len(wanted), at_once))
        rows -= len(wanted)
        if not rows:
            return


def _validated(batch: pa.RecordBatch) -> pa.RecordBatch:
    batch.validate(full=True)  # IPC takes the offsets in a file on trust
    return batch


def _measure(batch: pa.RecordBatch, column: str, mapped: bool) -> RowGroup:
    numbers = count_numbers(batch[column])
    decompressed = any(
        buffer is not None and buffer.is_mutable for buffer in batch[column].buffers()
    )
    nbytes = max(batch.get_total_buffer_size(), 8 * numbers)
    return RowGroup(len(batch), numbers, nbytes, mapped and not decompressed)
