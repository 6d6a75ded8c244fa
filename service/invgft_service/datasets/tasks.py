"""Making the parts of a user's destination, while other runs may be at work there too."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple, TypeAlias

import pyarrow as pa

from invgft import Error, InvalidInput
from invgft_service.datasets.checksums import checksum_of
from invgft_service.datasets.manifest import Assignment
from invgft_service.datasets.model import DatasetRun, Part, RowCounts
from invgft_service.datasets.parts import read_rows, solve_rows, write_results
from invgft_service.datasets.status import footer_at, is_intact, recall
from invgft_service.datasets.storage import retrying

Progress: TypeAlias = Callable[[Part, int], None]


class DatasetTask(NamedTuple):
    """The parts that one call makes. Small ones share a call."""

    manifest: str  # the name of the one that lists them
    parts: tuple[Assignment, ...]

    @property
    def seconds(self) -> float:
        """An estimate."""
        return sum(each.part.seconds for each in self.parts)


class Superseded(Error):
    """The manifest of this run no longer counts."""


def run_task(
    run: DatasetRun,
    task: DatasetTask,
    threads: int = 1,
    progress: Progress = lambda part, rows: None,
) -> RowCounts:
    """Make the parts of a task, and count their rows.

    It is safe to repeat, also while an earlier call is still running. `progress` gets a part and
    its rows so far after each batch, and may raise to stop the task.
    """
    total = RowCounts()
    for each in task.parts:
        part = each.part
        what = f"make {run.destination / part.name} from {run.source / part.source}"
        try:
            total.add(retrying(what, partial(_make, run, task, each, threads, progress)))
        except InvalidInput as error:  # which would say that nothing was done
            raise Error(f"Cannot {what}: {error}") from None
        progress(part, part.results)
    return total


def _make(
    run: DatasetRun, task: DatasetTask, assignment: Assignment, threads: int, progress: Progress
) -> RowCounts:
    part, location = assignment.part, run.destination / assignment.part.name
    source = run.source / part.source

    def check() -> None:
        now = source.info()
        if now is None or (now.size, now.tag) != (assignment.file.size, assignment.file.tag):
            raise Error(f"{source} has changed since the run began. Run it again with --sync.")
        if (run.destination / task.manifest).info() is None:
            raise Superseded(f"Another run has taken over {run.destination}, or it was deleted.")

    def results() -> Iterator[pa.RecordBatch]:
        rows = 0
        for batch in solve_rows(run, read_rows(run, part), threads):
            yield batch
            progress(part, rows := rows + len(batch))

    if present := location.info() is not None:
        footer = footer_at(location)
        if footer and (counts := recall(assignment, footer)) and is_intact(location, footer):
            return counts  # from an earlier try at this task, or from a twin of this run
        if footer is not None and footer.get("part") != part.name:
            raise Error(f"{location} is not from this run. Move it away, and run again.")
    try:
        notes = {
            "run": assignment.stamp,
            "destination": str(run.destination),
            # In S3 the tag itself follows from the content.
            "source_checksum": checksum_of(source, *assignment.share) if source.on_disk else None,
        }
        with location.create(replace=present, folders=False) as file:
            counts = write_results(run, part, results(), file, notes)
            check()
    except (OSError, pa.ArrowException, InvalidInput):
        check()  # which may know the cause
        raise
    return counts
