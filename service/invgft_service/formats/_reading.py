"""From a path or from bytes to vectors, matrices or observations, whatever the format."""

import bz2
import gzip
import io
import lzma
import math
import re
from collections.abc import Collection, Generator, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from itertools import takewhile
from pathlib import Path
from typing import IO, Any, TypeAlias, get_args

import numpy as np

from invgft import InvalidInput
from invgft._operations import Order, check_choice
from invgft._operations import labels as tables
from invgft._operations.labels import Batch, Grid, GridTable, Observations, Table
from invgft_service.formats import _arrays
from invgft_service.formats._arrays import Archive
from invgft_service.formats._format import InputFile, Reading
from invgft_service.formats._registry import FORMATS
from invgft_service.formats.codec import PIECE, check_size, damage_reported

Source: TypeAlias = Path | bytes | IO[bytes]
"""A file. One that is open already must be able to seek, and is left open."""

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
_FAULT_BYTES = 200  # that the sentence on an unreadable item takes


def stream_vectors(
    source: Source,
    reading: Reading,
    *,
    order: Order = "column",
    max_bytes: int | None = None,
    only_bounded: bool = False,
) -> Generator[Batch, None, None]:
    """The vectors of a file, in one Batch or more.

    Args:
        order: That in which to put elements whose names give their pairs.
        max_bytes: The limit on whatever must be in memory at once. Text, NPY, NPZ and Parquet are
            read a few megabytes at a time.
        only_bounded: Refuse the formats whose libraries believe the sizes in a file. A process
            that has no limit on its memory must set this for the files of strangers.
    """
    check_choice("order", order, get_args(Order))
    if reading.layout:
        raise InvalidInput("The option layout is for matrices. A z is read without it.")
    with _opened(source, reading, "z", max_bytes, only_bounded) as (given, content):
        if isinstance(content, Archive):
            yield from _arrays.vectors_in(content, given)
        else:
            table = _as_table(content, given)
            yield from _from_first_window(tables.vectors_in(table, reading, order), table)


def stream_matrices(
    source: Source, reading: Reading, *, max_bytes: int | None = None, only_bounded: bool = False
) -> Generator[Batch, None, None]:
    """The matrices of a file, as `stream_vectors` gives vectors."""
    with _opened(source, reading, "C", max_bytes, only_bounded) as (given, content):
        if isinstance(content, Archive):
            yield from _arrays.matrices_in(content, given)
        else:
            table = _as_table(content, given)
            yield from _from_first_window(tables.matrices_in(table, reading), table)


def read_vectors(source: Source, reading: Reading, **how: Any) -> Batch:
    """All of `stream_vectors`, as one Batch whose shape is known."""
    return _gathered(stream_vectors(source, reading, **how), how.get("max_bytes"))


def read_matrices(source: Source, reading: Reading, **how: Any) -> Batch:
    """All of `stream_matrices`, as one Batch whose shape is known."""
    return _gathered(stream_matrices(source, reading, **how), how.get("max_bytes"))


def read_observations(
    source: Source, reading: Reading | None = None, *, max_bytes: int | None = None
) -> Observations:
    """The observations of a file, which has a column for each variable."""
    with _opened(source, reading or Reading(), "y", max_bytes) as (given, content):
        return tables.observations_in(_as_table(content, given))


def read_groups(
    source: Source,
    reading: Reading | None = None,
    variables: Collection[str] = (),
    *,
    max_bytes: int | None = None,
) -> dict[str, str]:
    """The group of each of the `variables` that a table of two columns names."""
    with _opened(source, reading or Reading(), "groups", max_bytes) as (_, content):
        if isinstance(content, Archive):
            raise InvalidInput("The groups must be a table of two columns. Save it as CSV.")
        return tables.groups_in(content, variables)


@contextmanager
def _opened(
    source: Source, reading: Reading, usual: str, max_bytes: int | None, only_bounded: bool = False
) -> Iterator[tuple[InputFile, Archive | Grid | Table]]:
    """A file, and what the reader of its format makes of it."""
    with ExitStack() as stack:
        file = io.BytesIO(source) if isinstance(source, bytes) else source
        file = stack.enter_context(file.open("rb")) if isinstance(file, Path) else file
        given = _unpacked(InputFile(file, reading, usual, max_bytes))
        for magic, description in _UNREAD.items():
            if given.head.startswith(magic):
                raise InvalidInput(f"The file is {description}.")
        found = next((each for each in reversed(FORMATS.values()) if each.recognizes(given)), None)
        if found is None:
            raise InvalidInput(
                "The file is in no known format. Save it as CSV, XLSX, NPY, MAT or JSON."
            )
        if only_bounded and not found.bounded:
            raise InvalidInput(f"A .{found.name} file is not read here. Submit it as a job.")
        yield given, found.read(given)


def _unpacked(given: InputFile) -> InputFile:
    """The file inside gzip, bzip2, xz or a ZIP archive of one member, or else `given` itself."""
    members = [name for name in given.members if not re.search("^__MACOSX/|/$", name)]
    module = next((m for magic, m in _COMPRESSORS.items() if given.head.startswith(magic)), None)
    if not module and (len(members) != 1 or members[0].endswith(".npy")):
        return given
    content, what = io.BytesIO(), f"{module.__name__} file" if module else "ZIP archive"
    with damage_reported(what):
        packed = module.open(given.rewound()) if module else given.archive.open(members[0])
        while content.write(packed.read(PIECE)):
            given.check_size(f"the {what}", content.tell())
    return InputFile(content, given.reading, given.usual, given.max_bytes)


def _as_table(content: Archive | Grid | Table, given: InputFile) -> Table:
    if isinstance(content, Archive):
        return _arrays.table_of(content, given)
    if isinstance(content, Grid):
        return GridTable(content, given.reading.header, given.usual == "C", given.check_size)
    return content


def _from_first_window(batches: Iterator[Batch], table: Table) -> Iterator[Batch]:
    """The batches without the empty items that come before a rolling window has filled."""
    skipped = 0
    for batch in batches:
        missing = np.isnan(batch.values) & bool(batch.keys)
        empty = np.asarray(missing.all(axis=tuple(range(1, missing.ndim))) & (missing.size > 0))
        empty[list(batch.faults)] = False
        start = len(list(takewhile(bool, empty)))
        skipped += start
        if start == len(empty) and skipped:
            continue
        if skipped:
            table.note(f"Skipped the first {skipped:,} of the items, which hold no numbers.")
        yield replace(
            batch,
            values=batch.values[start:],
            keys={name: column[start:] for name, column in batch.keys.items()},
            faults={row - start: fault for row, fault in batch.faults.items()},
            notes=tuple(table.notes),
        )
        yield from batches
        return
    raise InvalidInput(f"None of the {skipped:,} items holds a number.")


def _gathered(batches: Generator[Batch, None, None], max_bytes: int | None) -> Batch:
    held, faults, key_bytes, count = list[Batch](), dict[int, str](), dict[str, int](), 0
    with closing(batches):
        for batch in batches:
            held.append(batch)
            faults |= {count + row: fault for row, fault in batch.faults.items()}
            count += len(batch.values)
            for name, key in batch.keys.items():  # each key will take the room of the longest
                key_bytes[name] = max(key_bytes.get(name, 0), key.itemsize)
            item_bytes = 8 * max(1, math.prod(batch.values.shape[1:])) + sum(key_bytes.values())
            total = count if batch.shape is None else math.prod(batch.shape)
            check_size("the file", total * item_bytes + _FAULT_BYTES * len(faults), max_bytes)
    last = held[-1]
    return replace(
        last,
        values=np.concatenate([batch.values for batch in held]) if held[1:] else last.values,
        shape=(count,) if last.shape is None else last.shape,
        keys={name: np.concatenate([batch.keys[name] for batch in held]) for name in last.keys},
        faults=faults,
        x0=None if last.x0 is None else np.concatenate([b.x0 for b in held if b.x0 is not None]),
    )
