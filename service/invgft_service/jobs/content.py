"""A result in one format, as a list of the places where its bytes are.

Most of an NPZ or NPY result lies in the job's parts already, and is sent from there. Since the
length of every segment is known, any range of the result can be read without the rest.
"""

import bisect
import io
import itertools
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple, TypeAlias

from invgft_service.jobs.errors import Damaged


class Extent(NamedTuple):
    """A stretch of a file on this machine."""

    path: Path
    offset: int
    size: int

    def open(self) -> io.BufferedReader:
        """Its file."""
        return self.path.open("rb")

    def cut_short(self) -> Damaged:
        """The error for a file that has lost these bytes since it was checked."""
        return Damaged(f"{self.path} was cut short while it was being sent.")


Segment: TypeAlias = bytes | Extent


def load(segment: Segment) -> bytes:
    """The bytes that a segment stands for. Waits for the disk."""
    if isinstance(segment, bytes):
        return segment
    with segment.open() as file:
        file.seek(segment.offset)
        if len(data := file.read(segment.size)) < segment.size:
            raise segment.cut_short()
    return data


class Content:
    """The bytes of a result, which are those of its `segments` and have this CRC-32."""

    def __init__(self, segments: Sequence[Segment], checksum: int) -> None:
        sizes = (len(each) if isinstance(each, bytes) else each.size for each in segments)
        self._segments, self._starts = segments, [0, *itertools.accumulate(sizes)]
        self.size, self.checksum = self._starts[-1], checksum

    def within(self, part: range) -> Iterator[tuple[int, Segment]]:
        """The segments that make up `part`, cut to it, each with the place where it starts."""
        start, index = part.start, bisect.bisect_right(self._starts, part.start) - 1
        while start < part.stop:
            skip = start - self._starts[index]
            count = min(part.stop, self._starts[index + 1]) - start
            match self._segments[index]:
                case Extent(path, offset):
                    yield start, Extent(path, offset + skip, count)
                case bytes(data):
                    yield start, data[skip : skip + count]
            start, index = start + count, index + 1

    def read(self, part: range) -> bytes:
        """The bytes of `part`. Waits for the disk."""
        return b"".join(load(segment) for _, segment in self.within(part))
