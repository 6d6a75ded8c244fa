"""MATLAB's files: versions 4 to 7 through SciPy, and 7.3 through h5py.

From version 5 on, SciPy trusts the sizes and the type codes in a file, and can crash on wrong ones.
So it is handed only the plain variables, inflated within the limit, with every tag checked.
"""

import io
import math
import re
import struct
import warnings
import zlib
from collections.abc import Iterator, Mapping
from typing import IO, Any, cast

import numpy as np

from invgft import InvalidInput
from invgft._operations.labels import text_of
from invgft_service.formats._arrays import KEY_PREFIX, Archive, Array, Stored
from invgft_service.formats._extras import require
from invgft_service.formats._model import as_texts
from invgft_service.formats.codec import Pieces, stream_mat_variable
from invgft_service.formats.codec._guards import check_size, damage_reported

_HEADER = 128
_MATRIX, _COMPRESSED = 14, 15
_DATA_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CELL, _CHAR, _NUMERIC = 1, 4, range(6, 16)
_LOGICAL, _COMPLEX = 0x200, 0x800
_OBJECT_BYTES = 512  # what SciPy spends on each entry of a cell array
_LARGEST_VARIABLE = 2**31
_KEY_PREFIX = "keys_"  # a variable's name can hold no slash


def is_mat(head: bytes) -> bool:
    """Whether a file begins as MAT does. Version 4 has no signature, only its first variable."""
    if head.startswith(b"MATLAB"):
        return b"\0" in head[:_HEADER]
    for order in "<>" * (len(head) > 20):
        kind, _, _, imaginary, length = struct.unpack_from(f"{order}5I", head)
        if kind < 1100 and imaginary < 2 and re.fullmatch(rb"\w+\0", head[20 : 20 + length]):
            return True
    return False


def open_mat(file: IO[bytes], max_bytes: int | None) -> Archive:
    """The numeric and text variables of a MAT file."""
    header = file.read(_HEADER)
    load = _load_hdf5 if header.startswith(b"MATLAB 7.3") else _load
    with damage_reported("MAT file"), warnings.catch_warnings(action="error"):
        arrays = {
            re.sub(f"^{_KEY_PREFIX}", KEY_PREFIX, name): Stored.of(_plain(value))
            for name, value in load(file, header, max_bytes).items()
            if isinstance(value, np.ndarray) and not name.startswith("__")
        }
    return Archive(arrays, matlab=True)


def _load(file: IO[bytes], header: bytes, max_bytes: int | None) -> dict[str, Any]:
    from scipy.io import loadmat

    if not header.startswith(b"MATLAB"):
        check_size("the MAT file", file.seek(0, io.SEEK_END), max_bytes)
        file.seek(0)
        return loadmat(cast(Any, io.BytesIO(file.read())))
    checker = _Checker({b"IM": "<", b"MI": ">"}[header[-2:]], max_bytes)
    variables = loadmat(cast(Any, io.BytesIO(b"".join([header, *checker.variables(file)]))))
    for name in checker.logical & variables.keys():
        variables[name] = variables[name].astype(bool)
    return variables


def _load_hdf5(file: IO[bytes], _: bytes, max_bytes: int | None) -> dict[str, Any]:
    """The variables of version 7.3, as SciPy gives those of the others."""
    h5py, cost = require("h5py", "hdf5"), 0

    def value(node: Any, top: bool) -> Array | None:
        nonlocal cost
        if not isinstance(node, h5py.Dataset) or node.external or node.is_virtual:
            return None  # a struct, or the content of another file
        kind = bytes(node.attrs.get("MATLAB_class", b""))
        cost += _OBJECT_BYTES + node.size * (_OBJECT_BYTES if kind == b"cell" else 8)
        check_size("the MAT file", cost, max_bytes)
        array: Array = np.empty((0, 0)) if "MATLAB_empty" in node.attrs else node[()].T
        if kind == b"char":
            return np.array(["".join(map(chr, row)) for row in array], np.str_)
        if kind == b"cell" and top:
            return np.asarray(np.frompyfunc(lambda cell: value(root[cell], False), 1, 1)(array))
        return array.astype(bool) if kind == b"logical" else array

    with h5py.File(file, "r") as root:
        own = [name for name in root if isinstance(root.get(name, getlink=True), h5py.HardLink)]
        return {name: value(root[name], top=True) for name in own}


class _Checker:
    """Walks the tags of a file, and counts the memory that its variables will take."""

    def __init__(self, byte_order: str, max_bytes: int | None) -> None:
        self._order, self._max_bytes, self._cost = byte_order, max_bytes, 0
        self.logical: set[str] = set()

    def variables(self, file: IO[bytes]) -> Iterator[bytes]:
        """The tag and the content of each variable that is an array or a cell array of arrays."""
        while tag := file.read(8):
            kind, size = struct.unpack(f"{self._order}II", tag)
            self._spend(size)
            content = file.read(size)
            if kind == _COMPRESSED:
                inflater = zlib.decompressobj()
                tag = inflater.decompress(content, 8)
                kind, size = struct.unpack(f"{self._order}II", tag)
                self._spend(size)
                content = inflater.decompress(inflater.unconsumed_tail, max(1, size))
            if kind != _MATRIX or len(content) != size:
                raise ValueError("a variable is cut short")
            if self._is_plain(memoryview(content), top=True):
                yield from (tag, content)

    def _spend(self, size: int) -> None:
        self._cost += size
        check_size("the MAT file", self._cost, self._max_bytes)

    def _is_plain(self, content: memoryview, top: bool) -> bool:
        if not content:
            return not top
        elements = self._elements(content)
        _, head = next(elements)
        flags, _ = struct.unpack(f"{self._order}II", head)
        kind = flags & 0xFF
        if not (kind == _CHAR or kind in _NUMERIC or (kind == _CELL and top)):
            return False
        (_, sizes), (_, name) = next(elements), next(elements)
        shape = struct.unpack(f"{self._order}{len(sizes) // 4}I", sizes[:128])
        count = math.prod(shape)
        self._spend(
            _OBJECT_BYTES + (_OBJECT_BYTES if kind == _CELL else 8) * math.prod(filter(None, shape))
        )
        if flags & _LOGICAL:
            self.logical.add(bytes(name).decode("latin-1"))
        expected = count if kind == _CELL else 2 if flags & _COMPLEX and kind != _CHAR else 1
        plain = True
        for _ in range(expected):
            code, data = next(elements)
            if code not in ({_MATRIX} if kind == _CELL else _DATA_TYPES):
                raise ValueError(f"unknown type {code}")
            plain &= kind != _CELL or self._is_plain(data, top=False)
        if next(elements, None):
            raise ValueError("a variable is longer than its shape")
        return plain

    def _elements(self, content: memoryview) -> Iterator[tuple[int, memoryview]]:
        """The type and the data of each element. A small one shares eight bytes with its tag."""
        at = 0
        while at < len(content):
            code, size = struct.unpack_from(f"{self._order}II", content, at)
            small = code >> 16
            start, size = (at + 4, small) if small else (at + 8, size)
            if small > 4 or start + size > len(content):
                raise ValueError("an element is cut short")
            yield code & 0xFFFF, content[start : start + size]
            at = -(-(start + size) // 8) * 8


def _plain(value: Array) -> Array:
    """Cell arrays and the padded rows of a char matrix as strings, and numbers as they are."""
    if value.dtype.kind == "U":
        return np.strings.rstrip(value)
    if value.dtype.kind != "O":
        return value
    cells = [
        text_of(cell.item()) if np.size(cell) == 1 and cell is not None else ""
        for cell in value.ravel()
    ]
    return as_texts(cells).reshape(value.shape)


def write_mat(arrays: Mapping[str, Pieces]) -> Iterator[bytes]:
    """A MAT file of `arrays`, one at a time, with labels and keys in cell arrays."""
    from scipy.io import savemat

    for name, pieces in arrays.items():
        if (size := math.prod(pieces.shape) * pieces.dtype.itemsize) >= _LARGEST_VARIABLE:
            raise InvalidInput(f"{name} takes {size:,} bytes, too many for MAT. Choose NPZ.")

    def saved(variables: dict[str, Array], oned_as: Any) -> bytes:
        content: Any = io.BytesIO()
        savemat(content, variables, oned_as=oned_as)
        return bytes(content.getvalue())

    yield saved({}, "row")  # the header
    for title, pieces in arrays.items():
        name = re.sub(r"\W", "_", title, flags=re.ASCII)[:63]
        if pieces.dtype == np.float64 and len(pieces.shape) > 1 and 0 not in pieces.shape:
            yield from stream_mat_variable(name, pieces)
            continue
        array = np.concatenate([piece.ravel() for piece in pieces.pieces]).reshape(pieces.shape)
        if title == "labels" or title.startswith(KEY_PREFIX):
            array = array.astype(object)
        yield saved({name: array}, "row" if name in ("z", "x", "labels") else "column")[_HEADER:]
