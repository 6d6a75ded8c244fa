"""The pieces of a run. They hold names and counts only, and travel between processes."""

import base64
import zlib
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from invgft._operations.tables import TableTransform
from invgft_service.datasets.storage import FileInfo, Location
from invgft_service.job_models import LISTED_FAILURES

Mask = NDArray[np.bool_]


@dataclass(frozen=True)
class DatasetRun:
    """What all parts share: what is done to a row, and the folders that their names are below."""

    transform: TableTransform
    source: Location
    destination: Location
    keys: tuple[str, ...] | None = None  # the columns that name a failed row; by default its place
    schema: pa.Schema | None = None  # of every part, where the source's files may differ in theirs


class SourceFile(NamedTuple):
    """A file of a source."""

    info: FileInfo
    target: str  # its name, in the partition folder where its parts belong
    deleted: str | None = None  # which of its rows a Delta table has deleted, from `pack`


class Part(NamedTuple):
    """One file of results, made from consecutive rows of one file of the source."""

    name: str
    source: str
    first_row: int  # in that file
    rows: int
    first_index: int  # the results before its own, in all parts
    seconds: float = 0.0  # an estimate
    batch_rows: int | None = None  # how many rows to hold at a time; by default all
    group: int = 0  # a row group of the file from which its rows can be reached
    group_start: int = 0  # the first row of that group
    deleted: str | None = None  # of its own rows, as in SourceFile

    @property
    def live(self) -> Mask | None:
        """Which of its rows count, unless all do."""
        return None if self.deleted is None else ~unpack(self.deleted, self.rows)

    @property
    def results(self) -> int:
        """How many rows it gives."""
        return self.rows if (live := self.live) is None else int(live.sum())

    def row_in_file(self, result: int) -> int:
        """The row from which one of its results comes."""
        return self.first_row + (
            result if (live := self.live) is None else int(np.flatnonzero(live)[result])
        )

    def index_of(self, row_in_file: int) -> int:
        """The place of a row's result among those of all parts."""
        before = row_in_file - self.first_row
        return self.first_index + (
            before if (live := self.live) is None else int(live[:before].sum())
        )


def pack(mask: Mask) -> str:
    """A mask as short text."""
    return base64.b64encode(zlib.compress(np.packbits(mask).tobytes())).decode()


def unpack(text: str, length: int) -> Mask:
    """The mask that `pack` was given, filled up with False to this `length`."""
    bits = np.frombuffer(zlib.decompress(base64.b64decode(text)), np.uint8)
    return np.unpackbits(bits, count=length).astype(bool)


@dataclass
class RowCounts:
    """How some rows ended. `failures` has the fields of `job_models.Failure`, for the first few."""

    rows: int = 0
    failed: int = 0
    failures: list[dict[str, Any]] = field(default_factory=list)
    statuses: Counter[str] = field(default_factory=Counter)
    counts: Counter[str] = field(default_factory=Counter)  # of the solver's work
    reused: int = 0  # rows that an earlier run had written

    def add(self, other: "RowCounts") -> None:
        """Count the rows of `other` too."""
        self.rows += other.rows
        self.failed += other.failed
        self.reused += other.reused
        failures = sorted(self.failures + other.failures, key=lambda failure: failure["index"])
        self.failures = failures[:LISTED_FAILURES]
        self.statuses.update(other.statuses)
        self.counts.update(other.counts)

    @classmethod
    def total(cls, several: Iterable["RowCounts"]) -> Self:
        """All of them together."""
        total = cls()
        for each in several:
            total.add(each)
        return total
