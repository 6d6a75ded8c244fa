"""ZIP members that are stored as they are, written and read without a copy.

`zipfile` copies every byte twice and checks it at a tenth of the speed, which together takes longer
than inverting small matrices. So it makes only the records, and the content goes past it.
"""

import io
import struct
import zipfile
from typing import Any

from zlib_ng.zlib_ng import crc32

_LOCAL = struct.Struct("<26x2H")  # a member's header, which ends in the lengths of two more parts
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


class ZipRecords:
    """All of an archive but the content of its members.

    A member's checksum comes before its content. Java's ZipInputStream, like any reader that
    cannot seek, refuses a stored member that has it afterwards.
    """

    def __init__(self) -> None:
        self._members, self._offset = list[zipfile.ZipInfo](), 0

    def header(self, name: str, size: int, checksum: int) -> bytes:
        """What precedes the next member."""
        member, large = zipfile.ZipInfo(name), size > zipfile.ZIP64_LIMIT
        member.file_size = member.compress_size = size
        member.CRC, member.header_offset, member.flag_bits = checksum, self._offset, _UTF8_NAME
        length = _LOCAL.size + len(name.encode()) + _PADDING.size + _ZIP64_SIZES * large
        padding = -(self._offset + length) % _ALIGNMENT
        member.extra = _PADDING.pack(_PADDING_ID, padding) + bytes(padding)
        header = member.FileHeader(large)
        self._members.append(member)
        self._offset += len(header) + size
        return header

    def end(self) -> bytes:
        """What follows the last member."""
        with zipfile.ZipFile(outbox := Outbox(self._offset), "w") as archive:
            archive.filelist += self._members
        return outbox.take()


def stored_content(archive: memoryview, member: zipfile.ZipInfo) -> slice:
    """Where the content of a stored member lies, once its checksum is seen to be right."""
    lengths = _LOCAL.unpack_from(archive, member.header_offset)
    start = member.header_offset + _LOCAL.size + sum(lengths)
    place = slice(start, start + member.file_size)
    if crc32(archive[place]) != member.CRC:
        raise zipfile.BadZipFile(f"Bad CRC-32 for {member.filename!r}")
    return place
