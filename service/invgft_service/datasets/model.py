"""The pieces of a run. They hold names and counts only, and travel between processes."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self, TypeAlias

from invgft_service.datasets.request import DatasetRequest
from invgft_service.datasets.storage import ListedFile, Place
from invgft_service.job_models import LISTED_FAILURES


class DatasetPart(NamedTuple):
    """One file of the destination, made from consecutive rows of one file of the source."""

    name: str
    source: ListedFile
    group: int  # the row group of that file in which it begins
    skip: int  # the rows of that group before it
    rows: int
    first_in_file: int
    first_in_dataset: int
    seconds: float  # an estimate
    batch_rows: int  # how many rows to hold at a time


Task: TypeAlias = tuple[DatasetPart, ...]
"""The parts that one call does. Small ones share a call."""


@dataclass(frozen=True)
class DatasetRun:
    """What all tasks of a request share."""

    request: DatasetRequest
    folder: Place  # the names of the source's files are below it
    digest: str  # of the source's files and the settings; each part carries it
    manifest: str  # its name in the destination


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
    def total(cls, tallies: Iterable["RowCounts"]) -> Self:
        """All of them together."""
        total = cls()
        for tally in tallies:
            total.add(tally)
        return total
