"""A file job's result in a chosen format. A converter runs this.

NPZ and NPY are put together from the arrays in the chunks, where they lie. Other formats are
encoded, and kept in a file for as long as somebody downloads them.
"""

import math
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import numpy as np
from zlib_ng.zlib_ng import crc32, crc32_combine

from invgft_service import formats
from invgft_service.formats import codec
from invgft_service.formats.codec import Buffer
from invgft_service.jobs.chunks import Plan, key_arrays
from invgft_service.jobs.content import Content, Extent, Segment, Zeros, size_of
from invgft_service.jobs.errors import DiskFull
from invgft_service.jobs.folder import Folder, full_disk_reported
from invgft_service.jobs.outputs import OutputChunk, open_outputs

ASSEMBLED = ("npz", "npy")

_MEMORY_BYTES = 1 << 20  # of new bytes need no disk, so a full one still gives up its results
_LEAST_ZEROS = 4096  # that are worth a segment of their own


class ExportRequest(NamedTuple):
    """What to export, and where."""

    folder: Folder
    plan: Plan
    failed: int
    file_format: str
    place: str  # a new subfolder of `folder`, which the caller deletes
    reserved: int  # bytes of the disk's free room that are meant for others


class Export(NamedTuple):
    """A result that is ready to be sent, and the bytes of the disk that it takes."""

    content: Content
    disk_bytes: int


def export(request: ExportRequest) -> Export:
    """Check every chunk, and make the result. Raises Damaged or DiskFull."""
    chunks = open_outputs(request.folder, request.plan)
    spill = _Spill(request)
    whole = _Stretch(spill)
    try:
        with full_disk_reported(), _temporary_files_in(request):
            if request.file_format == "npy":
                whole.extend(_array(spill, chunks, *_npy_field(request.plan, chunks[0])))
            elif request.file_format == "npz":
                _assemble_npz(whole, chunks, request)
            else:
                whole.write(_encoded(chunks, request))
            segments = spill.close(whole.segments)
    except DiskFull:
        raise DiskFull(
            "The disk of the service's data folder has too little room to convert the result to "
            f"{request.file_format.upper()}. NPZ and NPY need next to none. For other formats, "
            "delete finished jobs or free some space."
        ) from None
    return Export(Content.of(request.folder, segments, whole.checksum), spill.disk_bytes)


class _Spill:
    """The bytes of a result that are in no chunk: in memory if they are few, or else in a file."""

    def __init__(self, request: ExportRequest) -> None:
        self._folder, self._reserved = request.folder, request.reserved
        self._name = f"{request.place}/content"
        self._held = bytearray()
        self.disk_bytes = 0

    def keep(self, piece: Buffer) -> Extent:
        """Where `piece` will be."""
        extent = Extent(self._name, self.disk_bytes + len(self._held), len(piece))
        self._held += piece
        if len(self._held) > _MEMORY_BYTES:
            self._flush()
        return extent

    def close(self, segments: list[Segment]) -> list[Segment]:
        """The `segments`, with their bytes in place of those that never reached the file."""
        if self.disk_bytes:
            self._flush()
            return segments
        return [
            bytes(self._held[each.offset : each.offset + each.size])
            if isinstance(each, Extent) and each.name == self._name
            else each
            for each in segments
        ]

    def _flush(self) -> None:
        self.disk_bytes += len(self._held)
        # It must leave as much room as it takes, so that downloads cannot starve the jobs.
        self._folder.require(self._reserved + self.disk_bytes + len(self._held))
        self._folder.append(self._name, [self._held], sync=False)
        self._held.clear()


class _Stretch:
    """Consecutive bytes of a result, with their length and checksum."""

    def __init__(self, spill: _Spill) -> None:
        self.spill = spill
        self.segments: list[Segment] = []
        self.size = self.checksum = 0

    def write(self, pieces: Iterable[Buffer]) -> "_Stretch":
        """Add new bytes."""
        for piece in pieces:
            blank = len(piece) >= _LEAST_ZEROS and not np.frombuffer(piece, np.uint8).any()
            self.add(Zeros(len(piece)) if blank else self.spill.keep(piece), crc32(piece))
        return self

    def add(self, segment: Segment, checksum: int) -> None:
        """Add bytes that are stored already."""
        self._count(size_of(segment), checksum)
        match self.segments[-1:], segment:
            case [Extent(name, offset, size)], Extent() if segment[:2] == (name, offset + size):
                self.segments[-1] = Extent(name, offset, size + segment.size)
            case _:
                self.segments.append(segment)

    def extend(self, other: "_Stretch") -> None:
        """Add another stretch."""
        self._count(other.size, other.checksum)
        self.segments += other.segments

    def _count(self, size: int, checksum: int) -> None:
        self.checksum = crc32_combine(self.checksum, checksum, size)
        self.size += size


def _array(spill: _Spill, chunks: list[OutputChunk], name: str, batch: tuple[int, ...]) -> _Stretch:
    """The NPY file of a field or a key, over all chunks."""
    dtype = np.result_type(*{chunk.dtype(name) for chunk in chunks})  # strings differ in width
    item = chunks[0].arrays[name].header.shape[1:] if name in chunks[0].arrays else ()
    array = _Stretch(spill).write([codec.header_for(batch + item, dtype)])
    for chunk in chunks:
        stored = chunk.arrays.get(name)
        if stored and stored.header.dtype == dtype and stored.header.order == "C":
            array.add(stored.extent, stored.checksum)
        else:
            array.write(codec.bytes_as(chunk.load(name), dtype))
    return array


def _npy_field(plan: Plan, chunk: OutputChunk) -> tuple[str, tuple[int, ...]]:
    """NPY has room for one array: the first of the outputs, or else the first diagnostic."""
    stored = [name for name in plan["fields"] if name in chunk.arrays]
    outputs = [name for name in stored if chunk.arrays[name].header.shape[1:]]
    return (outputs or stored)[0], tuple(plan["shape"])


def _assemble_npz(whole: _Stretch, chunks: list[OutputChunk], request: ExportRequest) -> None:
    """The same members as `formats.encode` gives."""
    plan, spill, records = request.plan, whole.spill, codec.ZipRecords()
    batch, flat = tuple(plan["shape"]), (math.prod(plan["shape"]),)
    members = {name: _array(spill, chunks, name, batch) for name in plan["fields"]}
    for name, stored_name in key_arrays(plan).items():
        members[formats.KEY_PREFIX + name] = _array(spill, chunks, stored_name, flat)
    facts: dict[str, Any] = {"labels": plan["labels"]} if plan["labels"] else {}
    for name, value in (
        facts | {"order": plan["options"]["order"], "failed": request.failed}
    ).items():
        members[name] = _Stretch(spill).write(codec.whole(value).npy())
    for name, member in members.items():
        whole.write([records.header(f"{name}.npy", member.size, member.checksum)])
        whole.extend(member)
    whole.write([records.end()])


def _encoded(chunks: list[OutputChunk], request: ExportRequest) -> Iterator[bytes]:
    plan = request.plan
    fields, keys = {name: name for name in plan["fields"]}, key_arrays(plan)
    stored_bytes = sum(array.extent.size for chunk in chunks for array in chunk.arrays.values())
    if stored_bytes > _MEMORY_BYTES:  # the result will be about as large, so refuse it now
        request.folder.require(request.reserved + 2 * stored_bytes)
    return formats.encode(
        [formats.Part(chunk.lazy(fields), chunk.lazy(keys)) for chunk in chunks],
        request.file_format,
        shape=tuple(plan["shape"]),
        labels=tuple(plan["labels"]) if plan["labels"] else None,
        order=plan["options"]["order"],
        key_types=plan.get("key_types"),
    )


@contextmanager
def _temporary_files_in(request: ExportRequest) -> Iterator[None]:
    """Make every library's temporary files go with the download, even if this process is killed."""
    place = request.folder.path / request.place
    with suppress(OSError):  # a small result needs no file, and larger ones report a full disk
        place.parent.mkdir(exist_ok=True)  # but not the job's own folder, if that has been deleted
        place.mkdir()
    tempfile.tempdir = str(place)
    try:
        yield
    finally:
        tempfile.tempdir = None
