"""ZIP members that are stored as they are, written and read without a copy.

`zipfile` copies every byte twice and checks it at a tenth of the speed, which together takes longer
than inverting small matrices. The records are those of PKWARE's APPNOTE, section 4.3.
"""

import struct
import zipfile

from zlib_ng.zlib_ng import crc32

_LOCAL = struct.Struct("<4s5H3L2H")
_LOCAL_EXTRA = struct.Struct("<2H2Q")  # the ZIP64 sizes
_PADDING = struct.Struct("<2H")
_CENTRAL = struct.Struct("<4s6H3L5H2L")
_CENTRAL_EXTRA = struct.Struct("<2H3Q")
_END64 = struct.Struct("<4sQ2H2L4Q")
_LOCATOR = struct.Struct("<4sLQL")
_END = struct.Struct("<4s4H2LH")

_VERSION = 45  # the first with ZIP64
_FLAGS = 0x0800  # the name is UTF-8
_COMMON = _VERSION, _FLAGS, zipfile.ZIP_STORED, 0, 33  # at midnight on 1 January 1980
_SEE_ZIP64 = 0xFFFFFFFF
_PADDING_ID, _ALIGNMENT = 0xD935, 16  # so that a reader can use an array where it lies


class ZipRecords:
    """All of an archive but the content of its members.

    A member's checksum comes before its content. Java's ZipInputStream, like any reader that
    cannot seek, refuses a stored member that has it afterwards.
    """

    def __init__(self) -> None:
        self._directory: list[bytes] = []
        self._offset = 0

    def header(self, name: str, size: int, checksum: int) -> bytes:
        """What precedes the next member."""
        header = _local_header(name.encode(), size, checksum, self._offset)
        self._directory.append(_central_header(name.encode(), size, checksum, self._offset))
        self._offset += len(header) + size
        return header

    def end(self) -> bytes:
        """What follows the last member."""
        directory = b"".join(self._directory)
        return directory + _end(len(self._directory), len(directory), self._offset)


def stored_content(archive: memoryview, member: zipfile.ZipInfo) -> slice:
    """Where the content of a stored member lies, once its checksum is seen to be right."""
    *_, name_length, extra_length = _LOCAL.unpack_from(archive, member.header_offset)
    start = member.header_offset + _LOCAL.size + name_length + extra_length
    place = slice(start, start + member.file_size)
    if crc32(archive[place]) != member.CRC:
        raise zipfile.BadZipFile(f"Bad CRC-32 for {member.filename!r}")
    return place


def _local_header(name: bytes, size: int, checksum: int, offset: int) -> bytes:
    extra = b""
    if size >= _SEE_ZIP64:
        extra, size = _LOCAL_EXTRA.pack(1, 16, size, size), _SEE_ZIP64
    padding = -(offset + _LOCAL.size + len(name) + len(extra) + _PADDING.size) % _ALIGNMENT
    extra += _PADDING.pack(_PADDING_ID, padding) + bytes(padding)
    facts = checksum, size, size, len(name), len(extra)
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
