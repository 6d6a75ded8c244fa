"""ZIP members that are stored as they are, written and read without a copy.

`zipfile` copies every byte twice and checks it at a tenth of the speed, which together takes longer
than inverting small matrices. The records are those of PKWARE's APPNOTE, section 4.3.
"""

import struct
import zipfile
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from zlib_ng.zlib_ng import crc32

from invgft_service.files.codec._guards import Buffer

_LOCAL = struct.Struct("<4s5H3L2H")
_LOCAL_EXTRA = struct.Struct("<2H2Q2H")  # the ZIP64 sizes, then the start of the padding
_DESCRIPTOR = struct.Struct("<4sL2Q")
_CENTRAL = struct.Struct("<4s6H3L5H2L")
_CENTRAL_EXTRA = struct.Struct("<2H3Q")
_END64 = struct.Struct("<4sQ2H2L4Q")
_LOCATOR = struct.Struct("<4sLQL")
_END = struct.Struct("<4s4H2LH")

_VERSION = 45  # the first with ZIP64
_FLAGS = 0x0808  # the name is UTF-8, and the checksum follows the content
_COMMON = _VERSION, _FLAGS, zipfile.ZIP_STORED, 0, 33  # at midnight on 1 January 1980
_SEE_ZIP64 = 0xFFFFFFFF
_PADDING_ID, _ALIGNMENT = 0xD935, 16  # so that a reader can use an array where it lies


class Member(NamedTuple):
    """A file whose size is known before its content is made."""

    name: str
    size: int
    content: Iterable[Buffer]


def stream_zip(members: Iterable[Member]) -> Iterator[Buffer]:
    """An archive, in pieces. Those of the members' content are passed on as they are."""
    directory, offset = [], 0
    for text, size, content in members:
        name, checksum = text.encode(), 0
        header = _local_header(name, offset)
        yield header
        for piece in content:
            checksum = crc32(piece, checksum)
            yield piece
        yield _DESCRIPTOR.pack(b"PK\x07\x08", checksum, size, size)
        directory.append(_central_header(name, size, checksum, offset))
        offset += len(header) + size + _DESCRIPTOR.size
    yield b"".join(directory) + _end(len(directory), sum(map(len, directory)), offset)


def zip_length(members: Iterable[Member]) -> int:
    """The bytes that `stream_zip` will give."""
    hollow = [member._replace(content=()) for member in members]
    return sum(map(len, stream_zip(hollow))) + sum(member.size for member in hollow)


def stored_content(archive: memoryview, member: zipfile.ZipInfo) -> memoryview:
    """The content of a stored member, once its checksum is seen to be right."""
    *_, name_length, extra_length = _LOCAL.unpack_from(archive, member.header_offset)
    start = member.header_offset + _LOCAL.size + name_length + extra_length
    content = archive[start : start + member.file_size]
    if crc32(content) != member.CRC:
        raise zipfile.BadZipFile(f"Bad CRC-32 for {member.filename!r}")
    return content


def _local_header(name: bytes, offset: int) -> bytes:
    padding = -(offset + _LOCAL.size + len(name) + _LOCAL_EXTRA.size) % _ALIGNMENT
    extra = _LOCAL_EXTRA.pack(1, 16, 0, 0, _PADDING_ID, padding) + bytes(padding)
    facts = 0, _SEE_ZIP64, _SEE_ZIP64, len(name), len(extra)
    return _LOCAL.pack(b"PK\x03\x04", *_COMMON, *facts) + name + extra


def _central_header(name: bytes, size: int, checksum: int, offset: int) -> bytes:
    extra = b""
    if max(size, offset) >= _SEE_ZIP64:
        extra = _CENTRAL_EXTRA.pack(1, 24, size, size, offset)
        size = offset = _SEE_ZIP64
    facts = checksum, size, size, len(name), len(extra), 0, 0, 0, 0, offset
    return _CENTRAL.pack(b"PK\x01\x02", _VERSION, *_COMMON, *facts) + name + extra


def _end(count: int, size: int, offset: int) -> bytes:
    end = _END.pack(b"PK\x05\x06", 0, 0, count, count, size, min(offset, _SEE_ZIP64), 0)
    if offset < _SEE_ZIP64:
        return end
    facts = _END64.size - 12, _VERSION, _VERSION, 0, 0, count, count, size, offset
    return (
        _END64.pack(b"PK\x06\x06", *facts) + _LOCATOR.pack(b"PK\x06\x07", 0, offset + size, 1) + end
    )
