"""ZIP archives, and the NPZ format: an archive of NPY arrays."""

import io
import math
import zipfile
from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import IO, Any, NamedTuple, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray
from zlib_ng.zlib_ng import crc32

from invgft import InvalidInput
from invgft_service.formats.codec._guards import Buffer, TooLarge, check_size, damage_reported
from invgft_service.formats.codec._npy import (
    PIECE,
    Header,
    bytes_as,
    header_for,
    load_npy,
    read_array,
    read_header,
)
from invgft_service.formats.codec._stored import (
    ZipRecords,
    records_for,
    stored_content,
    with_checksum,
)

_MAX_DIRECTORY = 1 << 18  # bytes of an archive's table of contents: some 4,000 members


class _DirectoryGuard:
    """A file that refuses one long read, which is how `zipfile` loads the table of contents."""

    def __init__(self, file: IO[bytes]) -> None:
        self.seek, self.tell, self.seekable = file.seek, file.tell, file.seekable
        self._read = file.read
        self.armed = True

    def read(self, size: int = -1) -> bytes:
        if self.armed and size > _MAX_DIRECTORY:
            raise TooLarge("The archive has thousands of members. Save only the data in it.")
        return self._read(size)


class _ViewFile(io.RawIOBase):
    """Memory as a file to read. BytesIO would copy all of it first."""

    def __init__(self, view: memoryview) -> None:
        self._view, self._at = view, 0

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._at = max(0, offset + (0, self._at, len(self._view))[whence])
        return self._at

    def read(self, size: int = -1) -> bytes:
        piece = self._view[self._at : self._at + size if size >= 0 else None]
        self._at += len(piece)
        return bytes(piece)


def open_zip(file: IO[bytes], what: str) -> zipfile.ZipFile:
    """An archive whose members, read in pieces, give no more than their declared sizes."""
    guard = _DirectoryGuard(file)
    with damage_reported(what):
        archive = zipfile.ZipFile(cast(IO[bytes], guard))
    guard.armed = False
    # The other methods are inflated without a bound on the output.
    plain = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
    if any(member.compress_type not in plain for member in archive.infolist()):
        raise InvalidInput(f"The {what} uses an unusual compression. Store or deflate its members.")
    return archive


def open_member(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> tuple[IO[bytes], Header]:
    """The stream of an NPZ member, placed just after its header, and that header."""
    with damage_reported("NPZ archive"):
        stream = archive.open(member)
        return stream, read_header(stream.read, member.file_size)


def members_of(archive: zipfile.ZipFile) -> dict[str, zipfile.ZipInfo]:
    """The members of an NPZ archive, by the names of their arrays."""
    return {member.filename.removesuffix(".npy"): member for member in archive.infolist()}


def load_npz(data: Buffer, max_bytes: int | None = None) -> dict[str, NDArray[Any]]:
    """The arrays in `data`, unless together they would take more than `max_bytes`.

    Those that are not compressed may be read-only views of it.
    """
    view = memoryview(data)
    archive = open_zip(cast(IO[bytes], _ViewFile(view)), "NPZ archive")
    members = members_of(archive)
    check_size("the NPZ archive", sum(member.file_size for member in members.values()), max_bytes)

    def load(member: zipfile.ZipInfo) -> NDArray[Any]:
        if member.compress_type != zipfile.ZIP_STORED:
            return read_array(*open_member(archive, member))
        with damage_reported("NPZ archive"):
            return load_npy(view[stored_content(view, member)])

    return {name: load(member) for name, member in members.items()}


class Pieces(NamedTuple):
    """An array that is never whole in memory: consecutive pieces of it, in C order.

    An NPZ file needs `pieces` twice, first for their checksum, so they cannot be an iterator there.
    """

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    pieces: Iterable[NDArray[Any]]

    def npy(self) -> Iterator[Buffer]:
        """The content of its NPY file."""
        yield header_for(self.shape, self.dtype)
        for piece in self.pieces:
            yield from bytes_as(piece, self.dtype)

    @property
    def npy_length(self) -> int:
        """The bytes that `npy` will give."""
        return len(header_for(self.shape, self.dtype)) + math.prod(self.shape) * self.dtype.itemsize


def npz_pieces(members: Collection[tuple[str, Pieces]]) -> Iterator[Buffer]:
    """The content of an NPZ file, in pieces of up to a megabyte that may be views of the arrays.

    Each megabyte of a checksum gives an empty piece, so that no piece takes long to come.
    """
    records, checksums = _records(members), []
    for header, (name, array) in zip(records.headers, members, strict=True):
        if isinstance(array.pieces, Iterator):
            raise TypeError(f"The pieces of {name} can be gone through only once.")
        checksum = 0
        for piece in array.npy():
            checksum = crc32(piece, checksum)
            if len(piece) > PIECE // 2:
                yield b""
        checksums.append(checksum)
        yield with_checksum(header, checksum)
        yield from array.npy()
    yield b"".join([*map(with_checksum, records.directory, checksums), records.end])


def npz_length(members: Collection[tuple[str, Pieces]]) -> int:
    """The bytes that `npz_pieces` will give."""
    headers, directory, end = _records(members)
    content = sum(array.npy_length for _, array in members)
    return content + sum(map(len, (*headers, *directory, end)))


def _records(members: Collection[tuple[str, Pieces]]) -> ZipRecords:
    return records_for(tuple((f"{name}.npy", array.npy_length) for name, array in members))


def whole(values: ArrayLike) -> Pieces:
    """An array as its own single piece."""
    array = np.asarray(values)
    return Pieces(array.shape, array.dtype, [array])


def dump_npz(arrays: Mapping[str, ArrayLike]) -> bytes:
    """The content of an NPZ file of `arrays`."""
    return b"".join(npz_pieces([(name, whole(values)) for name, values in arrays.items()]))
