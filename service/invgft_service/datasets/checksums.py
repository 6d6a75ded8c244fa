"""CRC-32 checksums of files, and Arrow files that carry their own."""

from typing import IO, Any

import pyarrow as pa
from zlib_ng.zlib_ng import crc32

from invgft_service.datasets.storage import Location

_PIECE_BYTES = 4 << 20
_HEAD_BYTES = 1 << 16  # in which an Arrow file's schema has the checksum

# A value of the schema's metadata. Its copy at the file's start, which readers skip, is filled in.
_LABEL, _BLANK = b"invgft-crc32:", b"00000000"


class Checksummed:
    """Passes bytes on to a file, and keeps their number and their checksum."""

    closed = False

    def __init__(self, file: IO[bytes]) -> None:
        self._file, self.size, self.checksum = file, 0, 0

    def write(self, data: Any) -> None:
        self._file.write(data)
        self.size, self.checksum = self.size + len(data), crc32(data, self.checksum)

    def flush(self) -> None:
        """The file is its owner's to flush."""

    def close(self) -> None:
        """And to close."""


def checksum_of(location: Location, start: int, end: int) -> int:
    """That of a range of a file."""
    checksum = 0
    with location.open() as file:
        file.seek(start)
        for offset in range(start, end, _PIECE_BYTES):
            checksum = crc32(file.read_buffer(min(_PIECE_BYTES, end - offset)), checksum)
    return checksum


def write_arrow(batch: pa.RecordBatch, file: IO[bytes]) -> None:
    """Fill an empty, seekable file with one uncompressed batch, and a checksum of every byte."""
    schema = batch.schema.with_metadata({b"checksum": _LABEL + _BLANK})
    with pa.ipc.new_file(sink := Checksummed(file), schema) as writer:
        writer.write_batch(batch)
    with pa.ipc.new_file(empty := pa.BufferOutputStream(), schema):
        pass  # which starts with the same bytes
    file.seek(_checksum_at(memoryview(empty.getvalue())) or 0)
    file.write(b"%08x" % sink.checksum)
    file.seek(sink.size)


def read_arrow(content: Any, verify: bool = True) -> pa.RecordBatch:
    """The batch in what `write_arrow` wrote, with no copy. Raises ArrowInvalid if it is damaged."""
    if verify:
        view = memoryview(content).cast("B")
        if (at := _checksum_at(view)) is None:
            raise pa.ArrowInvalid("It has no checksum")
        end = at + len(_BLANK)
        if bytes(view[at:end]) != b"%08x" % crc32(view[end:], crc32(_BLANK, crc32(view[:at]))):
            raise pa.ArrowInvalid("Its checksum is wrong")
    batch = pa.ipc.open_file(pa.py_buffer(content)).get_batch(0)
    return batch.replace_schema_metadata(None)


def has_checksum(file: pa.NativeFile) -> bool:
    """Whether `write_arrow` wrote this Arrow file."""
    return _checksum_at(memoryview(file.read_at(min(_HEAD_BYTES, file.size()), 0))) is not None


def _checksum_at(content: memoryview) -> int | None:
    found = bytes(content[:_HEAD_BYTES]).find(_LABEL)
    return None if found < 0 else found + len(_LABEL)
