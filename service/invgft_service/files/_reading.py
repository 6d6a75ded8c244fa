"""From a path or from bytes to Batches, whatever the format."""

import io
import math
import re
from collections.abc import Generator, Iterator
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import IO, TypeAlias, get_args

import numpy as np

from invgft import InvalidInput
from invgft._door import Order, check_choice
from invgft_service.files import _arrays, _matrices, _vectors
from invgft_service.files._arrays import Archive
from invgft_service.files._json import open_json
from invgft_service.files._mat import open_mat
from invgft_service.files._model import Batch, Reading
from invgft_service.files._numpy import open_npy, open_npz
from invgft_service.files._parquet import ParquetTable
from invgft_service.files._table import Table
from invgft_service.files._text import HEAD_BYTES, TextTable, encoding_of
from invgft_service.files._xlsx import WORKBOOK, open_xlsx
from invgft_service.files.codec._guards import check_size
from invgft_service.files.codec._npy import MAGIC
from invgft_service.files.codec._npz import open_zip

Source: TypeAlias = Path | bytes

_BINARY = re.compile(r"[\x00-\x07\x0e-\x19]")  # control characters that no text file has
_JSON = re.compile(r'\s*(\{\s*["}]|\[\s*([-\d\[\]{"]|null|NaN|Infinity|true|false))')
_JSON_BELOW = re.compile(r'^\s*(\{\s*"|\[\s*\[)', re.MULTILINE)  # a table would lose its ends
_UNREAD = {
    b"\x1f\x8b": "compressed with gzip, as R's own formats also are. Unpack it, or save it as CSV",
    b"\xd0\xcf\x11\xe0": "an old or an encrypted Excel workbook. Save it as XLSX or CSV",
    b"\x89HDF": "in HDF5. Save it as NPY or CSV, or from MATLAB with save -v7",
    b"\x80\x04\x95": "a pickle, which is never loaded. Save it with numpy.save or to_csv",
    b"\x80\x05\x95": "a pickle, which is never loaded. Save it with numpy.save or to_csv",
    b"# Created by Octave": "in Octave's own text format. Save it with save -v7",
}


def stream_vectors(
    source: Source, reading: Reading, *, order: Order = "column", max_bytes: int | None = None
) -> Generator[Batch, None, None]:
    """The vectors of a file, in one Batch or more.

    Elements whose names give their pairs are put in `order`. Text, NPY, NPZ and Parquet are read a
    few megabytes at a time. Whatever must be in memory at once has to fit in `max_bytes`.
    """
    check_choice("order", order, get_args(Order))
    with _open(source) as file:
        content = _content(file, "z", reading, max_bytes)
        if isinstance(content, Table):
            yield from _vectors.vectors_in(content, reading, order, max_bytes)
        else:
            yield from _arrays.vectors_in(content, reading, max_bytes)


def stream_matrices(
    source: Source, reading: Reading, *, max_bytes: int | None = None
) -> Generator[Batch, None, None]:
    """The matrices of a file, as `stream_vectors` gives vectors."""
    with _open(source) as file:
        content = _content(file, "C", reading, max_bytes)
        if isinstance(content, Table):
            yield from _matrices.matrices_in(content, reading, max_bytes)
        else:
            yield from _arrays.matrices_in(content, reading, max_bytes)


def read_vectors(
    source: Source, reading: Reading, *, order: Order = "column", max_bytes: int | None = None
) -> Batch:
    """All the vectors of a file, as one Batch whose shape is known."""
    with closing(stream_vectors(source, reading, order=order, max_bytes=max_bytes)) as batches:
        return _gather(batches, max_bytes)


def read_matrices(source: Source, reading: Reading, *, max_bytes: int | None = None) -> Batch:
    """All the matrices of a file, as one Batch whose shape is known."""
    with closing(stream_matrices(source, reading, max_bytes=max_bytes)) as batches:
        return _gather(batches, max_bytes)


def _open(source: Source) -> IO[bytes]:
    return source.open("rb") if isinstance(source, Path) else io.BytesIO(source)


def _content(
    file: IO[bytes], usual: str, reading: Reading, max_bytes: int | None
) -> Archive | Table:
    """Open a file in the format that its first bytes show."""
    head = file.read(HEAD_BYTES)
    size = file.seek(0, io.SEEK_END)
    file.seek(0)
    if head.startswith(MAGIC):
        return open_npy(file)
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        archive = open_zip(file, "NPZ or XLSX file")
        if WORKBOOK in archive.namelist():
            return open_xlsx(file, archive, reading.variable, max_bytes)
        return open_npz(archive, max_bytes)
    if head.startswith(b"PAR1") and b"\0" in head:
        return ParquetTable(file, max_bytes)
    if head.startswith(b"MATLAB") and b"\0" in head[:128]:
        return open_mat(file, max_bytes)
    for magic, description in _UNREAD.items():
        if head.startswith(magic):
            raise InvalidInput(f"The file is {description}.")
    text = head.decode(encoding_of(head), "replace")
    if _BINARY.search(text) and not reading.encoding:
        raise InvalidInput(
            "The file is in no known format. Save it as CSV, XLSX, NPY, MAT or JSON."
        )
    if _JSON.match(text):
        check_size("the JSON", size, max_bytes)
        return open_json(file.read(), usual, reading, max_bytes)
    if _JSON_BELOW.search(text, endpos=1000):
        raise InvalidInput("The file is JSON with other lines above it. Remove those.")
    return TextTable(file, reading, max_bytes)


def _gather(batches: Iterator[Batch], max_bytes: int | None) -> Batch:
    held: list[Batch] = []
    faults: dict[int, str] = {}
    widths: dict[str, int] = {}
    count = 0
    for batch in batches:
        held.append(batch)
        faults |= {count + row: fault for row, fault in batch.faults.items()}
        count += len(batch.values)
        widths = {name: max(widths.get(name, 0), key.itemsize) for name, key in batch.keys.items()}
        item = 8 * max(1, math.prod(batch.values.shape[1:])) + sum(widths.values())
        total = count if batch.shape is None else math.prod(batch.shape)
        check_size("the file", total * item + 200 * len(faults), max_bytes)
    last = held[-1]
    return replace(
        last,
        values=np.concatenate([batch.values for batch in held]) if held[1:] else last.values,
        shape=(count,) if last.shape is None else last.shape,
        keys={name: np.concatenate([batch.keys[name] for batch in held]) for name in last.keys},
        faults=faults,
        x0=None if last.x0 is None else np.concatenate([b.x0 for b in held if b.x0 is not None]),
    )
