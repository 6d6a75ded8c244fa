"""The finished chunks of a file job, checked and ready to be read. A converter runs this."""

import io
import math
import mmap
import zipfile
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from zlib_ng.zlib_ng import crc32, crc32_combine

from invgft_service.formats import codec
from invgft_service.jobs.chunks import Plan, key_arrays, pack_faults
from invgft_service.jobs.content import Extent
from invgft_service.jobs.errors import Damaged
from invgft_service.jobs.folder import OUTPUT, Folder, chunk_name

_HEADER_BYTES = 4096  # enough for the header of any array


class StoredArray(NamedTuple):
    """An array of a chunk."""

    header: codec.Header
    extent: Extent
    checksum: int  # the CRC-32 of the extent


@dataclass(frozen=True)
class OutputChunk:
    """A finished chunk whose checksums were seen to be right."""

    folder: Folder
    arrays: Mapping[str, StoredArray]

    @property
    def rows(self) -> int:
        """The number of its items."""
        return self.arrays["status"].header.shape[0]

    def dtype(self, name: str) -> np.dtype[Any]:
        """The type of a field or a key."""
        return self.arrays["fault_reasons" if name == "reason" else name].header.dtype

    def load(self, name: str) -> NDArray[Any]:
        """A field or a key, from the disk."""
        if name == "reason":
            reasons = np.zeros(self.rows, self.dtype(name))
            reasons[self.load("fault_rows")] = self.load("fault_reasons")
            return reasons
        header, extent, _ = self.arrays[name]
        return (
            self.folder.read(*extent).view(header.dtype).reshape(header.shape, order=header.order)
        )

    def lazy(self, names: Mapping[str, str]) -> Mapping[str, NDArray[Any]]:
        """Under each key of `names`, the array that it names, loaded when it is asked for."""
        return _Lazy(self, names)


@dataclass(frozen=True)
class _Lazy(Mapping[str, NDArray[Any]]):
    chunk: OutputChunk
    names: Mapping[str, str]

    def __getitem__(self, name: str) -> NDArray[Any]:
        return self.chunk.load(self.names[name])

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def __len__(self) -> int:
        return len(self.names)


def open_outputs(folder: Folder, plan: Plan) -> list[OutputChunk]:
    """All chunks of a job that has succeeded. Raises Damaged, which names the first bad one."""
    expected = {*plan["fields"], *key_arrays(plan).values(), *pack_faults({})} - {"reason"}
    chunks = []
    for number in range(plan["chunks"]):
        name = chunk_name(OUTPUT, number)
        try:
            arrays = _check(folder, name)
            if missing := expected - arrays.keys():
                raise ValueError(f"it has no array {min(missing)}")
        except MemoryError:
            raise
        except Exception as error:  # zipfile raises nearly every built-in exception
            raise Damaged.file(folder.id, name, error) from None
        chunks.append(OutputChunk(folder, arrays))
    if (rows := sum(chunk.rows for chunk in chunks)) != (total := math.prod(plan["shape"])):
        raise Damaged.file(folder.id, OUTPUT, f"it holds {rows:,} of {total:,} items")
    return chunks


def _check(folder: Folder, name: str) -> dict[str, StoredArray]:
    with (folder.path / name).open("rb") as file:
        members = zipfile.ZipFile(file).infolist()
        view = memoryview(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ))
    arrays = {}
    for member in members:
        place = codec.stored_content(view, member)
        start = io.BytesIO(view[place][:_HEADER_BYTES])
        header = codec.read_header(start.read, member.file_size)
        # A CRC is linear, so the header's part in it can be taken out without reading the rest.
        of_header = crc32_combine(crc32(view[place][: header.length]), 0, header.nbytes)
        extent = Extent(name, place.start + header.length, header.nbytes)
        stored = StoredArray(header, extent, member.CRC ^ of_header)
        arrays[member.filename.removesuffix(".npy")] = stored
    return arrays
