"""NPY and NPZ files as archives whose arrays are read a chunk at a time."""

import io
from collections.abc import Callable
from functools import cache, partial
from typing import IO
from zipfile import ZipFile, ZipInfo

import numpy as np

from invgft import InvalidInput
from invgft_service.formats._arrays import Archive, Array, Stored
from invgft_service.formats.codec._guards import check_size
from invgft_service.formats.codec._npy import Header, load_npy, npy_options, read_array, read_header
from invgft_service.formats.codec._npz import members_of, open_member


def open_npy(file: IO[bytes]) -> Archive:
    """The one array of an NPY file."""
    if isinstance(file, io.BytesIO):
        return Archive(
            {"The array": Stored.of(load_npy(file.getvalue()))}, npy_options(file.getvalue())
        )
    size = file.seek(0, io.SEEK_END)
    file.seek(0)
    header = read_header(file.read, size)

    def view() -> Array:  # mapped anew for each chunk, so that the pages already read are let go
        if not header.nbytes:
            return np.empty(header.shape, header.dtype)
        if not isinstance(file, io.BufferedReader):
            file.seek(header.length)
            return read_array(file, header)
        return np.memmap(file, header.dtype, "r", header.length, header.shape, header.order)

    return Archive(
        {"The array": Stored(header.shape, header.dtype, view)},
        {"order": "row"} if header.by_rows else {},
    )


def open_npz(archive: ZipFile, max_bytes: int | None) -> Archive:
    """The arrays of an NPZ file."""
    members = members_of(archive)
    if not all(member.filename.endswith(".npy") for member in members.values()):
        raise InvalidInput(
            "This ZIP archive is neither NPZ nor XLSX, and holds several files. Unpack it."
        )
    return Archive({name: _stored(archive, member, max_bytes) for name, member in members.items()})


def _stored(archive: ZipFile, member: ZipInfo, max_bytes: int | None) -> Stored:
    _, header = open_member(archive, member)

    @cache
    def view() -> Array:
        check_size(f"{member.filename:.60} whole", header.nbytes, max_bytes)
        return read_array(*open_member(archive, member))

    def elements() -> Callable[[int], Array]:
        return partial(_next_elements, *open_member(archive, member))

    in_order = header.order == "C" or len(header.shape) < 2
    return Stored(header.shape, header.dtype, view, elements if in_order else None)


def _next_elements(stream: IO[bytes], header: Header, count: int) -> Array:
    return read_array(stream, header._replace(shape=(count,)))
