"""MATLAB's files: versions 4 to 7 through SciPy, and 7.3 through h5py.

Both libraries trust the sizes and the type codes in a file, and wrong ones can crash them. So a
child process with a limit on its memory turns the file into NPZ.
"""

import io
import math
import os
import re
import struct
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from invgft import InvalidInput
from invgft._operations.labels import as_texts, text_of
from invgft_service.formats import codec
from invgft_service.formats._arrays import KEY_PREFIX, Archive, Array, Stored
from invgft_service.formats._extras import require
from invgft_service.formats._format import Format, InputFile
from invgft_service.formats._results import ResultFile

_KEY_PREFIX = "keys_"  # a variable's name can hold no slash
_LARGEST_VARIABLE = 2**31
_TITLE = b"MATLAB 5.0 MAT-file, written by invgft".ljust(116)  # SciPy's own has the time in it
_REFUSED, _TOO_LARGE = 2, 3  # exit codes of the child


def _recognizes(given: InputFile) -> bool:
    """Version 4 has no signature, only the header of its first variable."""
    head = given.head
    if head.startswith(b"MATLAB"):
        return b"\0" in head[:128]
    for order in "<>" * (len(head) > 20):
        kind, _, _, imaginary, length = struct.unpack_from(f"{order}5I", head)
        if kind < 1100 and imaginary < 2 and re.fullmatch(rb"\w+\0", head[20 : 20 + length]):
            return True
    return False


def _read(given: InputFile) -> Archive:
    given.check_size("the MAT file", given.size)
    variables = _variables_from_child(given.rewound().read(), given.max_bytes)
    arrays = {re.sub(f"^{_KEY_PREFIX}", KEY_PREFIX, name): variables[name] for name in variables}
    return Archive({name: Stored.of(array) for name, array in arrays.items()}, matlab=True)


def _variables_from_child(content: bytes, max_bytes: int | None) -> dict[str, Array]:
    child = subprocess.run(
        [sys.executable, "-P", "-c", f"import {__name__} as mat; mat._convert({max_bytes})"],
        input=content,
        capture_output=True,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "OPENBLAS_NUM_THREADS": "1"},
    )
    if child.returncode in (_REFUSED, _TOO_LARGE):
        refusal = InvalidInput if child.returncode == _REFUSED else codec.TooLarge
        raise refusal(child.stdout.decode())
    if child.returncode:
        raise InvalidInput("This is not a valid MAT file (its reader crashed). Save it again.")
    return codec.load_npz(child.stdout)


def _convert(max_bytes: int | None) -> None:
    """The child's work: from MAT on standard input to NPZ, or a refusal, on standard output."""
    try:
        with codec.memory_limited(max_bytes):
            variables = _variables(sys.stdin.buffer.read(), max_bytes)
    except InvalidInput as error:
        sys.stdout.buffer.write(str(error).encode(errors="replace"))
        sys.exit(_TOO_LARGE if isinstance(error, codec.TooLarge) else _REFUSED)
    members = [(name, codec.whole(array)) for name, array in variables.items()]
    sys.stdout.buffer.writelines(codec.npz_pieces(members))


def _variables(content: bytes, max_bytes: int | None) -> dict[str, Array]:
    """Those that hold numbers or text."""
    load = _load_hdf5 if content.startswith(b"MATLAB 7.3") else _load
    with codec.damage_reported("MAT file"), warnings.catch_warnings(action="ignore"):
        loaded = {name: _plain(value) for name, value in load(io.BytesIO(content)).items()}
    plain = {name: a for name, a in loaded.items() if a is not None and not name.startswith("__")}
    codec.check_size("the MAT file", sum(array.nbytes for array in plain.values()), max_bytes)
    return plain


def _load(file: Any) -> dict[str, Any]:
    from scipy.io import loadmat

    variables = loadmat(file)
    # Only mat_dtype tells a logical from a byte, but it would drop the imaginary part of the rest.
    small = [name for name in variables if getattr(variables[name], "dtype", None) == np.uint8]
    return variables | loadmat(file, variable_names=small, mat_dtype=True)


def _load_hdf5(file: Any) -> dict[str, Any]:
    """The variables of version 7.3, as SciPy gives those of the others."""
    h5py = require("h5py", "hdf5")

    def value(node: Any, top: bool) -> Array | None:
        if not isinstance(node, h5py.Dataset) or node.external or node.is_virtual:
            return None  # a struct, or the content of another file
        kind = bytes(node.attrs.get("MATLAB_class", b""))
        array: Array = np.empty((0, 0)) if "MATLAB_empty" in node.attrs else node[()].T
        if kind == b"char":
            return np.array(["".join(map(chr, row)) for row in array], np.str_)
        if kind == b"cell" and top:
            return np.asarray(np.frompyfunc(lambda cell: value(root[cell], False), 1, 1)(array))
        return array.astype(bool) if kind == b"logical" else array

    with h5py.File(file, "r") as root:
        own = [name for name in root if isinstance(root.get(name, getlink=True), h5py.HardLink)]
        return {name: value(root[name], top=True) for name in own}


def _plain(value: Any) -> Array | None:
    """A variable as numbers or strings, if it can be. A cell array of arrays is a batch."""
    if not isinstance(value, np.ndarray) or value.dtype.kind not in "biufcUO":
        return None
    if value.dtype.kind != "O":
        return np.strings.rstrip(value) if value.dtype.kind == "U" else value  # rows are padded
    items = [_plain(cell) for cell in value.ravel("F")]
    arrays = [item for item in items if item is not None]
    if len(arrays) < len(items):
        return None
    if all(array.size <= 1 for array in arrays):
        texts = [text_of(array.item()) if array.size else "" for array in arrays]
        return as_texts(texts).reshape(value.shape, order="F")
    if len({array.squeeze().shape for array in arrays}) > 1:
        return None
    return np.stack([array.squeeze() for array in arrays])


def _write(result: ResultFile) -> Iterator[bytes]:
    from scipy.io import savemat

    variables = {
        re.sub(r"\W", "_", name, flags=re.ASCII)[:63]: _variable(name, pieces, result)
        for name, pieces in result.arrays().items()
    }
    file: Any
    with tempfile.TemporaryFile(dir=result.scratch) as file:
        savemat(file, variables, oned_as="column")
        file.seek(len(_TITLE))
        yield _TITLE
        yield from iter(partial(file.read, codec.PIECE), b"")


def _variable(name: str, pieces: codec.Pieces, result: ResultFile) -> Array:
    """An array as MATLAB users expect it: a vector is a row, and names are a cell array."""
    if (nbytes := math.prod(pieces.shape) * pieces.dtype.itemsize) >= _LARGEST_VARIABLE:
        raise InvalidInput(f"{name} takes {nbytes:,} bytes, too many for MAT. Choose NPZ.")
    array: Array
    if nbytes > codec.PIECE:  # SciPy will make a copy, which should be the only one in memory
        with tempfile.TemporaryFile(dir=result.scratch) as file:
            file.writelines(pieces.npy())
            file.flush()
            array = np.memmap(file, pieces.dtype, "r", pieces.npy_length - nbytes, pieces.shape)
    else:
        array = np.concatenate([piece.ravel() for piece in pieces.pieces]).reshape(pieces.shape)
    if name == "labels" or name.startswith(KEY_PREFIX):
        array = array.astype(object)
    return np.atleast_2d(array) if name in ("z", "x", "labels") else array


MAT = Format("mat", "application/x-matlab-data", _recognizes, _read, _write, bounded=False)
