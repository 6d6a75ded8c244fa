"""The NPY format: a header that NumPy parses, then the bytes of the array."""

import io
import math
from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import IO, Any, Literal, NamedTuple

import numpy as np
from numpy.lib import format as npy
from numpy.typing import ArrayLike, NDArray

from invgft import InvalidInput
from invgft_service.formats.codec._guards import Buffer, damage_reported

MAGIC = b"\x93NUMPY"
PIECE = 1 << 20  # bytes moved at a time, so that no second copy of an array is ever whole
_MAX_HEADER = 4096  # a plain array's header takes 128 bytes
# NPY has no field for the order of z. Its header is Python, though, and so may end in a comment.
_ROW_ORDER = b"# order: row"
_MAX_EMPTY = 2**31  # an array without elements has no length to check its other axes against


class Header(NamedTuple):
    """What an NPY header says of its array, and its own length in bytes."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    order: Literal["C", "F"]
    length: int
    by_rows: bool = False  # whether it says that its z is in row order

    @property
    def options(self) -> dict[str, str]:
        """Those that the file sets."""
        return {"order": "row"} if self.by_rows else {}

    @property
    def nbytes(self) -> int:
        """The size of the array."""
        return math.prod(self.shape) * self.dtype.itemsize


def read_header(read: Callable[[int], bytes], size: int) -> Header:
    """The header of NPY content of `size` bytes in all, once the two are seen to agree."""
    start = read(12)
    if len(start) < 12 or not start.startswith(MAGIC):
        raise InvalidInput("This is not an NPY array. Write it with numpy.save.")
    text_at = 10 if start[6] == 1 else 12
    length = text_at + int.from_bytes(start[8:text_at], "little")
    if not len(start) <= length <= _MAX_HEADER:
        raise InvalidInput(f"The NPY header claims {length:,} bytes. Write it with numpy.save.")
    header = _parse_header(start + read(length - len(start)))
    if header.nbytes != size - length:
        raise InvalidInput(
            f"The NPY header announces shape {header.shape!s:.60}, or {header.nbytes:,} bytes, "
            f"but {size - length:,} follow. Save or send the whole array again."
        )
    return header


@lru_cache(maxsize=256)  # parsing takes longer than a small inversion, and headers repeat
def _parse_header(raw: bytes) -> Header:
    stream = io.BytesIO(raw)
    with damage_reported("NPY header"):
        major, _ = npy.read_magic(stream)
        parse = npy.read_array_header_1_0 if major == 1 else npy.read_array_header_2_0
        shape, fortran, dtype = parse(stream)
    if dtype.kind not in "biufcSUM" or dtype.itemsize == 0:
        kind = "Python objects, which are never unpickled" if dtype.hasobject else "records"
        raise InvalidInput(f"The array holds {kind}. Save it as plain numbers or strings.")
    sound = len(shape) <= 32 and all(type(axis) is int and axis >= 0 for axis in shape)
    if not sound or (0 in shape and math.prod(filter(None, shape)) > _MAX_EMPTY):
        raise InvalidInput(f"The NPY header has the impossible shape {shape!s:.60}.")
    return Header(shape, dtype, "F" if fortran else "C", len(raw), _ROW_ORDER in raw)


def read_array(stream: IO[bytes], header: Header) -> NDArray[Any]:
    """The array of the header's shape that comes next in `stream`."""
    raw = np.empty(header.nbytes, np.uint8)
    with damage_reported("NPY array"):
        for start in range(0, len(raw), PIECE):
            piece = raw.data[start : start + PIECE]
            piece[:] = stream.read(len(piece))
    return raw.view(header.dtype).reshape(header.shape, order=header.order)


def load_npy(data: Buffer) -> NDArray[Any]:
    """The array in `data`, as a read-only view of it unless that would be misaligned."""
    view = memoryview(data).toreadonly()
    header = read_header(io.BytesIO(view[:_MAX_HEADER]).read, len(view))
    array = np.ndarray(header.shape, header.dtype, view[header.length :], order=header.order)
    return array if array.flags.aligned else array.copy()


def npy_options(data: Buffer) -> dict[str, str]:
    """The options that an NPY file sets: the order of its z, if that is not the usual one."""
    return read_header(io.BytesIO(data[:_MAX_HEADER]).read, len(data)).options


@lru_cache(maxsize=256)
def header_for(shape: tuple[int, ...], dtype: np.dtype[Any], by_rows: bool = False) -> bytes:
    """The NPY header of a C-ordered array, which may be a z `by_rows`."""
    if dtype.hasobject:
        raise TypeError("An array of objects would have to be pickled.")
    stream = io.BytesIO()
    npy.write_array_header_1_0(stream, {"descr": dtype.str, "fortran_order": False, "shape": shape})
    if not by_rows:
        return stream.getvalue()
    text = stream.getvalue()[10:-1] + _ROW_ORDER.ljust(npy.ARRAY_ALIGN) + b"\n"
    return npy.magic(1, 0) + len(text).to_bytes(2, "little") + text


def bytes_as(array: NDArray[Any], dtype: np.dtype[Any]) -> Iterator[memoryview]:
    """The bytes of `array` as `dtype` in C order, a megabyte at a time and if possible as views."""
    flat, step = array.reshape(-1), max(1, PIECE // dtype.itemsize)
    for start in range(0, len(flat), step):
        yield np.ascontiguousarray(flat[start : start + step], dtype).view(np.uint8).data


def dump_npy(values: ArrayLike) -> bytes:
    """`values` as the content of an NPY file."""
    array = np.asarray(values)
    return b"".join([header_for(array.shape, array.dtype), *bytes_as(array, array.dtype)])
