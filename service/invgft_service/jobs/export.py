"""A job's parts as one file, through the writer of the command line. A converter runs this.

The writer of NPZ and NPY passes on views of the arrays that it is given. Those are not stored
again, since they lie in the parts.
"""

from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from zlib_ng.zlib_ng import crc32

from invgft_service import formats
from invgft_service.formats.codec import Buffer
from invgft_service.jobs.content import Content, Extent, Segment, load
from invgft_service.jobs.errors import DiskFull
from invgft_service.jobs.folder import NO_ROOM, Folder, require_disk
from invgft_service.jobs.outputs import Outputs
from invgft_service.jobs.plans import Layout

UNCONVERTED = ("npz", "npy")  # the formats whose numbers are those of the parts, byte for byte

_MEMORY_BYTES = 2 << 20  # of new bytes need no disk, so a full one still gives up its results


class ExportRequest(NamedTuple):
    """What to export, and where."""

    folder: Folder
    kind: str
    layout: Layout
    file_format: str
    scratch: Path  # a folder of its own on this machine, which the caller deletes
    reserved: int  # bytes of that disk's free room that are meant for others


class Export(NamedTuple):
    """A result that is ready to be sent, and the bytes of the disk that it takes."""

    content: Content
    disk_bytes: int


def export(request: ExportRequest) -> Export:
    """Check every part, and make the result. Raises Damaged or DiskFull."""
    with suppress(OSError):  # a small result needs no file, and a larger one finds the disk full
        request.scratch.mkdir(parents=True)
    try:
        return _export(request)
    except (OSError, DiskFull) as error:
        if isinstance(error, OSError) and error.errno not in NO_ROOM:
            raise
        raise DiskFull(
            "The disk of the service's data folder has too little room to convert the result to "
            f"{request.file_format.upper()}. NPZ and NPY need the least. For other formats, "
            "delete finished jobs or free some space."
        ) from None


def _export(request: ExportRequest) -> Export:
    layout, kept = request.layout, _NewBytes(request)
    outputs = Outputs(request.folder, request.kind, layout, kept.store)
    if request.file_format not in UNCONVERTED and outputs.nbytes > _MEMORY_BYTES:
        kept.require(outputs.nbytes)  # the file will be about as large, so refuse it now
    pieces = formats.encode(
        outputs.parts,
        request.file_format,
        shape=tuple(layout["shape"]),
        labels=tuple(layout["labels"]) if layout["labels"] else None,
        order=layout["options"].get("order", "column"),
        scratch=request.scratch,
        key_types=layout.get("key_types"),
    )
    segments: list[Segment] = []
    checksum = 0
    for piece in pieces:
        checksum = crc32(piece, checksum)
        match segments[-1:], segment := outputs.find(piece) or kept.add(piece):
            case [Extent(path, offset, size)], Extent() as new if new[:2] == (path, offset + size):
                segments[-1] = Extent(path, offset, size + new.size)
            case _:
                segments.append(segment)
    return Export(Content(segments, checksum), kept.disk_bytes)


class _NewBytes:
    """The bytes of a result that are in no part: the first few in memory, the rest in a file."""

    def __init__(self, request: ExportRequest) -> None:
        self._folder, self._reserved = request.scratch, request.reserved
        self._seen: dict[int, Segment] = {}
        self._memory_bytes = self.disk_bytes = 0

    def add(self, piece: Buffer) -> Segment:
        """Where `piece` is kept. One that recurs, as the statuses of a part do, is kept once."""
        data = bytes(piece)
        if (segment := self._seen.get(checksum := crc32(data))) and load(segment) == data:
            return segment
        self._memory_bytes += len(data)
        self._seen[checksum] = data if self._memory_bytes <= _MEMORY_BYTES else self.store(data)
        return self._seen[checksum]

    def store(self, data: Buffer, name: str = "content") -> Extent:
        """Put `data` at the end of the file `name`."""
        self.require(len(data))
        with (self._folder / name).open("ab") as file:
            extent = Extent(self._folder / name, file.tell(), file.write(data))
        self.disk_bytes += len(data)
        return extent

    def require(self, nbytes: int) -> None:
        """A download must leave as much room as it takes, so that it cannot starve the jobs."""
        require_disk(self._folder, self._reserved + self.disk_bytes + 2 * nbytes)
