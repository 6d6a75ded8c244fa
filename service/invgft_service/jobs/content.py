"""A result in one format, as a list of the places where its bytes are.

Most of an NPZ or NPY result lies in the job's chunks already, and is sent from there. Since the
length of every segment is known, any range of the result can be read without the rest.
"""

import bisect
import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, Self, TypeAlias

from zlib_ng.zlib_ng import crc32

from invgft_service.jobs.folder import Folder


class Extent(NamedTuple):
    """A stretch of a file in the job's folder."""

    name: str
    offset: int
    size: int


class Zeros(NamedTuple):
    """Zero bytes, which need no storage."""

    size: int


Segment: TypeAlias = bytes | Extent | Zeros


def size_of(segment: Segment) -> int:
    """The number of bytes that a segment stands for."""
    return len(segment) if isinstance(segment, bytes) else segment.size


@dataclass(frozen=True)
class Content:
    """The bytes of a result."""

    folder: Folder
    segments: list[Segment]
    starts: list[int]  # of each segment, and then the end of the last
    checksum: int  # CRC-32

    @classmethod
    def of(cls, folder: Folder, segments: Iterable[Segment], checksum: int) -> Self:
        """The content that consists of `segments`."""
        kept = list(filter(size_of, segments))
        return cls(folder, kept, [0, *itertools.accumulate(map(size_of, kept))], checksum)

    @classmethod
    def in_memory(cls, folder: Folder, data: bytes) -> Self:
        """A small result that is at hand."""
        return cls.of(folder, [data], crc32(data))

    @property
    def size(self) -> int:
        """Its length in bytes."""
        return self.starts[-1]

    def within(self, part: range) -> Iterator[tuple[int, Segment]]:
        """The segments that make up `part`, cut to it, each with the place where it starts."""
        start, index = part.start, bisect.bisect_right(self.starts, part.start) - 1
        while start < part.stop:
            skip, count = start - self.starts[index], min(part.stop, self.starts[index + 1]) - start
            match self.segments[index]:
                case Extent(name, offset):
                    yield start, Extent(name, offset + skip, count)
                case Zeros():
                    yield start, Zeros(count)
                case bytes(data):
                    yield start, data[skip : skip + count]
            start, index = start + count, index + 1

    def read(self, part: range) -> bytes:
        """The bytes of `part`. Waits for the disk, and raises Damaged."""
        return b"".join(self._load(segment) for _, segment in self.within(part))

    def _load(self, segment: Segment) -> bytes | memoryview:
        if isinstance(segment, Extent):
            return self.folder.read(*segment).data
        return bytes(segment.size) if isinstance(segment, Zeros) else segment
