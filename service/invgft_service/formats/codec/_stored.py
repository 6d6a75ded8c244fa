"""ZIP members that are stored as they are, written and read without a copy.

`zipfile` copies every byte twice and checks it at a tenth of the speed, which together takes longer
than inverting small matrices. So it makes only the records, and the content goes past it.
"""

import io
import struct
import zipfile
from functools import lru_cache
from typing import Any, NamedTuple

from zlib_ng.zlib_ng import crc32

_LOCAL = struct.Struct("<26x2H")  # a member's header, which ends in the lengths of two more parts
_ENTRY = struct.Struct("<28x3H12x")  # its entry in the directory, with the lengths of three more
_CHECKSUM_AT = {b"PK\x03\x04": 14, b"PK\x01\x02": 16}  # in each of the two, by its signature
_UTF8_NAME = 0x0800  # a flag, without which zipfile may choose a code page
_ZIP64_SIZES = 20  # bytes more, for a large member
_PADDING = struct.Struct("<2H")
_PADDING_ID, _ALIGNMENT = 0xD935, 16  # so that a reader can use an array where it lies


class Outbox(io.RawIOBase):
    """A file that hands on what is written, which turns a library's writer into a generator."""

    def __init__(self, position: int = 0) -> None:
        self._held, self._position = list[bytes](), position

    def writable(self) -> bool:
        return True

    def write(self, data: Any) -> int:
        self._held.append(bytes(data))
        self._position += len(self._held[-1])
        return len(self._held[-1])

    def tell(self) -> int:
        return self._position

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        raise io.UnsupportedOperation("seek")  # the inherited one overflows past 2 GB

    def take(self) -> bytes:
        """What was written since the last take."""
        held, self._held = self._held, []
        return b"".join(held)


class ZipRecords(NamedTuple):
    """All of an archive but the content of its members. Their checksums are left blank.

    A member's checksum comes before its content. Java's ZipInputStream, like any reader that
    cannot seek, refuses a stored member that has it afterwards.
    """

    headers: tuple[bytes, ...]  # one before each member
    directory: tuple[bytes, ...]  # an entry for each, after the last
    end: bytes


@lru_cache(maxsize=64)  # making them takes longer than a small inversion, and replies repeat
def records_for(sizes: tuple[tuple[str, int], ...]) -> ZipRecords:
    """Those of members with these names and sizes."""
    members, headers, offset = [], [], 0
    for name, size in sizes:
        members.append(member := zipfile.ZipInfo(name))
        member.file_size = member.compress_size = size
        member.CRC, member.header_offset, member.flag_bits = 0, offset, _UTF8_NAME
        large = size > zipfile.ZIP64_LIMIT
        length = _LOCAL.size + len(name.encode()) + _PADDING.size + _ZIP64_SIZES * large
        padding = -(offset + length) % _ALIGNMENT
        member.extra = _PADDING.pack(_PADDING_ID, padding) + bytes(padding)
        headers.append(member.FileHeader(large))
        offset += len(headers[-1]) + size
    with zipfile.ZipFile(outbox := Outbox(offset), "w") as archive:
        archive.filelist += members
    rest, directory = io.BytesIO(outbox.take()), []
    for _ in members:
        start = rest.read(_ENTRY.size)
        directory.append(start + rest.read(sum(_ENTRY.unpack(start))))
    return ZipRecords(tuple(headers), tuple(directory), rest.read())


def with_checksum(record: bytes, checksum: int) -> bytes:
    """A header or an entry of the directory, with its blank filled in."""
    at = _CHECKSUM_AT[record[:4]]
    return record[:at] + checksum.to_bytes(4, "little") + record[at + 4 :]


def stored_content(archive: memoryview, member: zipfile.ZipInfo) -> slice:
    """Where the content of a stored member lies, once its checksum is seen to be right."""
    lengths = _LOCAL.unpack_from(archive, member.header_offset)
    start = member.header_offset + _LOCAL.size + sum(lengths)
    place = slice(start, start + member.file_size)
    if crc32(archive[place]) != member.CRC:
        raise zipfile.BadZipFile(f"Bad CRC-32 for {member.filename!r}")
    return place
