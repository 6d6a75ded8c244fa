"""From a path or from bytes to Batches, whatever the format."""

import bz2
import gzip
import io
import lzma
import math
import re
from collections.abc import Collection, Generator, Iterator
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext
from dataclasses import replace
from itertools import takewhile
from pathlib import Path
from typing import IO, Any, TypeAlias, get_args

import numpy as np

from invgft import InvalidInput
from invgft._operations import Order, check_choice
from invgft._operations.labels import Batch, Table, matrices_in, vectors_in
from invgft_service.formats import _arrays
from invgft_service.formats._arrays import Archive
from invgft_service.formats._grid import Grid
from invgft_service.formats._groups import groups_in
from invgft_service.formats._json import open_json
from invgft_service.formats._mat import is_mat, open_mat
from invgft_service.formats._model import Reading
from invgft_service.formats._numpy import open_npy, open_npz
from invgft_service.formats._outline import FileTable
from invgft_service.formats._text import HEAD_BYTES, TextGrid, encoding_of
from invgft_service.formats._xlsx import WORKBOOK, open_xlsx
from invgft_service.formats.codec._guards import check_size, damage_reported
from invgft_service.formats.codec._npy import MAGIC, PIECE
from invgft_service.formats.codec._npz import open_zip

Source: TypeAlias = Path | bytes | IO[bytes]

_BINARY = re.compile(r"[\x00-\x07\x0e-\x19]")  # control characters that no text file has
_JSON = re.compile(r'\s*(\{\s*["}]|\[\s*([-\d\[\]{"]|null|NaN|Infinity|true|false))')
_JSON_BELOW = re.compile(r'^\s*(\{\s*"|\[\s*\[)', re.MULTILINE)  # a table would lose its ends
_COMPRESSORS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh9": bz2, b"\xfd7zXZ": lzma}
_UNREAD = {
    b"X\n\0\0": "in R's own format. Save it with write.csv",
    b"RDX3\n": "in R's own format. Save it with write.csv",
    b"\xd0\xcf\x11\xe0": "an old or an encrypted Excel workbook. Save it as XLSX or CSV",
    b"\x89HDF": "in HDF5. Save it as NPY or CSV, or from MATLAB with save -v7",
    b"\x80\x04\x95": "a pickle, which is never loaded. Save it with numpy.save or to_csv",
    b"\x80\x05\x95": "a pickle, which is never loaded. Save it with numpy.save or to_csv",
    b"# Created by Octave": "in Octave's own text format. Save it with save -v7",
}


def stream_vectors(
    source: Source,
    reading: Reading,
    *,
    order: Order = "column",
    max_bytes: int | None = None,
    only_bounded: bool = False,
) -> Generator[Batch, None, None]:
    """The vectors of a file, in one Batch or more.

    Elements whose names give their pairs are put in `order`. Text, NPY, NPZ and Parquet are read a
    few megabytes at a time. Whatever must be in memory at once has to fit in `max_bytes`.
    """
    check_choice("order", order, get_args(Order))
    if reading.layout:
        raise InvalidInput("The option layout is for matrices. A z is read without it.")
    with _open(source) as file:
        content = _content(_unpacked(file, max_bytes), "z", reading, max_bytes, only_bounded)
        if isinstance(content, Grid):
            table = FileTable(content, reading, max_bytes, matrix=False)
            yield from vectors_in(table, reading, order)
        else:
            yield from _arrays.vectors_in(content, reading, max_bytes)


def stream_matrices(
    source: Source, reading: Reading, *, max_bytes: int | None = None, only_bounded: bool = False
) -> Generator[Batch, None, None]:
    """The matrices of a file, as `stream_vectors` gives vectors."""
    with _open(source) as file:
        content = _content(_unpacked(file, max_bytes), "C", reading, max_bytes, only_bounded)
        if isinstance(content, Grid):
            table = FileTable(content, reading, max_bytes, matrix=True)
            yield from _from_first_window(matrices_in(table, reading), table)
        else:
            yield from _arrays.matrices_in(content, reading, max_bytes)


def read_vectors(
    source: Source,
    reading: Reading,
    *,
    order: Order = "column",
    max_bytes: int | None = None,
    only_bounded: bool = False,
) -> Batch:
    """All the vectors of a file, as one Batch whose shape is known."""
    with closing(
        stream_vectors(source, reading, order=order, max_bytes=max_bytes, only_bounded=only_bounded)
    ) as batches:
        return _gather(batches, max_bytes)


def read_matrices(
    source: Source, reading: Reading, *, max_bytes: int | None = None, only_bounded: bool = False
) -> Batch:
    """All the matrices of a file, as one Batch whose shape is known."""
    with closing(
        stream_matrices(source, reading, max_bytes=max_bytes, only_bounded=only_bounded)
    ) as batches:
        return _gather(batches, max_bytes)


@contextmanager
def open_table(
    source: Source, reading: Reading, *, max_bytes: int | None = None
) -> Iterator[Table]:
    """A file as columns under their names, whatever they mean."""
    with _open(source) as file:
        content = _content(_unpacked(file, max_bytes), "y", reading, max_bytes)
        if isinstance(content, Archive):
            content = _arrays.grid_of(content, "y", reading, max_bytes)
        yield FileTable(content, reading, max_bytes, matrix=False)


def read_groups(
    source: Source,
    reading: Reading | None = None,
    variables: Collection[str] = (),
    *,
    max_bytes: int | None = None,
) -> dict[str, str]:
    """The group of each of the `variables` that a table of two columns names."""
    with _open(source) as file:
        content = _content(_unpacked(file, max_bytes), "groups", reading or Reading(), max_bytes)
        if isinstance(content, Archive):
            raise InvalidInput("The groups must be a table of two columns. Save it as CSV.")
        return groups_in(content, variables)


def _open(source: Source) -> AbstractContextManager[IO[bytes]]:
    if isinstance(source, bytes):
        return io.BytesIO(source)
    return source.open("rb") if isinstance(source, Path) else nullcontext(source)


def _unpacked(file: IO[bytes], max_bytes: int | None) -> IO[bytes]:
    """The file inside gzip, bzip2, xz or a ZIP archive of one member, or else `file` itself."""
    head, packed, what = file.read(8), None, "ZIP archive"
    file.seek(0)
    if head.startswith(b"PK\x03\x04"):
        archive = open_zip(file, "NPZ or XLSX file")
        names = [name for name in archive.namelist() if not re.search("^__MACOSX/|/$", name)]
        if len(names) == 1 and not names[0].endswith(".npy"):
            with damage_reported(what):
                packed = archive.open(names[0])
    for magic, module in _COMPRESSORS.items():
        if head.startswith(magic):
            packed, what = module.open(file), f"{module.__name__} file"
    if packed is None:
        file.seek(0)
        return file
    content = io.BytesIO()
    with damage_reported(what), packed:
        while content.write(packed.read(PIECE)):
            check_size(f"the {what}", content.tell(), max_bytes)
    content.seek(0)
    return content


def _content(
    file: IO[bytes], usual: str, reading: Reading, max_bytes: int | None, only_bounded: bool = False
) -> Archive | Grid:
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
    if only_bounded and (is_mat(head) or (head.startswith(b"PAR1") and b"\0" in head)):
        raise InvalidInput("Parquet and MAT files are not read here. Submit the file as a job.")
    if head.startswith(b"PAR1") and b"\0" in head:
        from invgft_service.formats._parquet import ParquetGrid  # pyarrow is slow to load

        return ParquetGrid(file, max_bytes)
    if is_mat(head):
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
    return TextGrid(file, reading, max_bytes)


def _from_first_window(batches: Iterator[Batch], table: FileTable) -> Iterator[Batch]:
    """The batches without the empty matrices that come before a rolling window has filled."""
    skipped = 0
    for batch in batches:
        empty = np.asarray(np.isnan(batch.values).all(axis=(1, 2)) & bool(batch.keys))
        empty[list(batch.faults)] = False
        start = len(list(takewhile(bool, empty)))
        skipped += start
        if start == len(empty) > 0:
            continue
        if skipped:
            table.note(f"Skipped the first {skipped:,} of the matrices, which hold no numbers.")
        yield replace(
            batch,
            values=batch.values[start:],
            keys={name: column[start:] for name, column in batch.keys.items()},
            faults={row - start: fault for row, fault in batch.faults.items()},
            notes=tuple(table.notes),
        )
        yield from batches
        return
    raise InvalidInput(f"None of the {skipped:,} matrices holds a number.")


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
