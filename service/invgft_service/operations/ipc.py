"""Arrow's IPC stream format: reading it within a limit, and writing it without a copy."""

import struct
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from invgft import InvalidInput
from invgft_service.formats.codec import TooLarge

_BUFFER_BYTES = 128  # that pyarrow takes to describe one buffer, about
_PIECE_BYTES = 1 << 20

# Positions of fields in the tables of Arrow's Message.fbs.
_MESSAGE_HEADER = 2
_DICTIONARY_DATA, _DICTIONARY_IS_DELTA = 1, 2
_BATCH_BUFFERS, _BATCH_COMPRESSION = 2, 3


def expanded_bytes(data: Any) -> int:
    """The memory that reading the stream in `data` takes, from its headers alone."""
    total = dictionaries = 0
    try:
        for message in pa.ipc.MessageReader.open_stream(pa.py_buffer(data)):
            header = _Flatbuffer.root(message.metadata.to_pybytes()).table(_MESSAGE_HEADER)
            if message.type == "record batch":
                total += _batch_bytes(header, message.body)
            elif message.type == "dictionary":
                size = _batch_bytes(header.table(_DICTIONARY_DATA), message.body)
                dictionaries += size
                # Each addition to a dictionary makes a new copy of all of it.
                total += dictionaries if header.flag(_DICTIONARY_IS_DELTA) else size
    except (pa.ArrowException, OSError, struct.error) as error:
        raise _damaged(error) from None
    return total


def read_table(data: Any) -> pa.Table:
    """The table in `data`, fully validated. Judge `expanded_bytes` first."""
    try:
        options = pa.ipc.IpcReadOptions(use_threads=False)
        table = pa.ipc.open_stream(pa.py_buffer(data), options=options).read_all()
        table.validate(full=True)
        table.schema.names  # noqa: B018 (which decodes them)
    except (pa.ArrowException, OSError, ValueError) as error:
        raise _damaged(error) from None
    return table


def check_size(nbytes: int, max_bytes: int) -> None:
    """Refuse a table that would take `nbytes` of memory, if that is over the limit."""
    if nbytes > max_bytes:
        raise TooLarge(
            f"The Arrow stream expands to about {nbytes:,} bytes, over the limit of {max_bytes:,}. "
            "Split it, or store it as a dataset: POST /jobs/dataset."
        )


def stream_bytes(table: pa.Table) -> int:
    """The length of all `stream_pieces` together."""
    sink = pa.MockOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)
    return int(sink.size())


def stream_pieces(table: pa.Table) -> Iterator[memoryview]:
    """`table` as a stream. The large pieces are views of its memory."""
    sink = _Collector()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        for batch in table.to_reader():
            writer.write_batch(batch)
            yield from sink.take()
    yield from sink.take()


class TableRows:
    """A table in the guise of an array, which the pool can cut into chunks and send to workers.

    A pickled slice of a table would carry the memory of all of it.
    """

    dtype = np.dtype(object)

    def __init__(self, table: pa.Table) -> None:
        self.table, self.shape = table, (table.num_rows,)

    def __len__(self) -> int:
        return int(self.table.num_rows)

    def __getitem__(self, rows: slice) -> "TableRows":
        return TableRows(self.table[rows])

    def __reduce__(self) -> tuple[Any, ...]:
        data = np.empty(stream_bytes(self.table), np.uint8)  # which Ray passes without a copy
        sink = pa.FixedSizeBufferWriter(pa.py_buffer(data))
        with pa.ipc.new_stream(sink, self.table.schema) as writer:
            writer.write_table(self.table)
        return _rows, (data,)


def _rows(data: Any) -> TableRows:
    return TableRows(pa.ipc.open_stream(pa.py_buffer(data)).read_all())


class _Collector:
    """A file that keeps what is written to it, uncopied."""

    closed = False

    def __init__(self) -> None:
        self._written: list[Any] = []

    def write(self, data: Any) -> None:
        self._written.append(data)

    def take(self) -> Iterator[memoryview]:
        written, self._written = self._written, []
        for data in written:
            view = memoryview(data)
            yield from (view[at : at + _PIECE_BYTES] for at in range(0, len(view), _PIECE_BYTES))


class _Flatbuffer:
    """A table in a message's metadata. pyarrow has verified it, but does not show its sizes."""

    def __init__(self, data: bytes, start: int) -> None:
        self.data, self._start = data, start

    @classmethod
    def root(cls, data: bytes) -> "_Flatbuffer":
        return cls(data, struct.unpack_from("<I", data)[0])

    def has(self, field: int) -> bool:
        return self._position(field) != self._start

    def flag(self, field: int) -> bool:
        return self.has(field) and bool(self.data[self._position(field)])

    def table(self, field: int) -> "_Flatbuffer":
        return _Flatbuffer(self.data, self._target(field))

    def pairs(self, field: int) -> list[tuple[int, int]]:
        """A vector of structs of two 64-bit integers."""
        start = self._target(field) + 4
        stop = start + 16 * self._number("<I", start - 4)
        return list(struct.iter_unpack("<QQ", self.data[start:stop]))

    def _position(self, field: int) -> int:
        offsets = self._start - self._number("<i", self._start)
        entry = 4 + 2 * field
        present = entry < self._number("<H", offsets)
        return self._start + (self._number("<H", offsets + entry) if present else 0)

    def _target(self, field: int) -> int:
        if not self.has(field):
            raise struct.error("a part of a message is missing")
        position = self._position(field)
        return position + self._number("<I", position)

    def _number(self, layout: str, position: int) -> int:
        return int(struct.unpack_from(layout, self.data, position)[0])


def _batch_bytes(batch: _Flatbuffer, body: pa.Buffer | None) -> int:
    if b"ARROW:experimental_compression" in batch.data:  # which pyarrow would expand unjudged
        raise InvalidInput("The Arrow stream is compressed as before Arrow 1.0. Write it anew.")
    compressed = batch.has(_BATCH_COMPRESSION)
    total = _BUFFER_BYTES
    for offset, length in batch.pairs(_BATCH_BUFFERS):
        if compressed and length:  # it starts with its expanded length, or -1 if it is left as is
            start = memoryview(body or b"")[offset : offset + 8]
            length = max(length, *struct.unpack("<q", start))
        total += length + _BUFFER_BYTES
    return total


def _damaged(error: Exception) -> InvalidInput:
    cause = str(error).partition("\n")[0].rstrip(". ")
    return InvalidInput(
        f"The body is not a valid Arrow IPC stream ({cause:.120}). Write it in the stream format, "
        "not the file format."
    )
