"""Making one part: read, solve and write, a batch at a time."""

from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from invgft import Error, InvalidInput
from invgft._operations import COUNTS
from invgft_service.datasets import footers
from invgft_service.datasets.model import DatasetPart, DatasetRun, RowCounts, Task
from invgft_service.datasets.readers import open_file, read_rows
from invgft_service.datasets.storage import retrying
from invgft_service.job_models import LISTED_FAILURES

Progress = Callable[[DatasetPart, int], None]


def run_task(
    run: DatasetRun, task: Task, threads: int = 1, progress: Progress | None = None
) -> list[RowCounts]:
    """Write those parts of the task that are missing, and count the rows of each.

    It is safe to repeat, also while an earlier call is still running. `progress` gets a part and
    its rows so far after each batch, and may raise to stop the task.
    """
    tallies = []
    for part in task:
        what = f"make {run.request.destination / part.name} from {run.folder / part.source.name}"
        make = partial(_make, run, part, threads, progress)
        tallies.append(retrying(what, make))
        if progress:
            progress(part, part.rows)
    return tallies


def writer_settings(schema: pa.Schema, wanted: tuple[str, ...]) -> dict[str, Any]:
    """Results are nearly random bits, so only flat columns of the source and text are packed."""
    flat = [field for field in schema if not pa.types.is_nested(field.type)]
    packed = [f.name for f in flat if f.name not in wanted or not pa.types.is_floating(f.type)]
    return {
        "use_dictionary": packed,
        "compression": dict.fromkeys(packed, "snappy"),
        "write_statistics": [field.name for field in flat],
    }


def _make(run: DatasetRun, part: DatasetPart, threads: int, progress: Progress | None) -> RowCounts:
    transform, place = run.request.transform, run.request.destination / part.name
    if place.stat():
        return _recall(run, part)
    tally = RowCounts()
    with place.create() as file:
        _check_source(run, part)
        with open_file(run.folder / part.source.name) as reader:
            schema = footers.without_ours(transform.schema(reader.schema))
            settings = writer_settings(schema, transform.wanted)
            with pq.ParquetWriter(file, schema, **settings) as writer:
                for batch in read_rows(reader, part.group, part.skip, part.rows, part.batch_rows):
                    for result in transform.apply(batch, threads):
                        writer.write_batch(result)
                        tally.add(_count(run, part, tally.rows, result))
                    if progress:
                        progress(part, tally.rows)
                summary = {"rows": tally.rows, "failed": tally.failed, "failures": tally.failures}
                footers.write(writer, {"run": run.digest, "part": part.name, **summary})
        _check_source(run, part)
        # A worker that was thought dead may get here after its destination has been cleared.
        if not (run.request.destination / run.manifest).stat():
            raise Error(f"{run.request.destination} has lost its manifest during the run.")
    return tally


def _recall(run: DatasetRun, part: DatasetPart) -> RowCounts:
    """The tally of a part that is there already."""
    place = run.request.destination / part.name
    footer = footers.read(place)
    if (footer.get("run"), footer.get("part")) != (run.digest, part.name):
        raise InvalidInput(f"{place} is not from this run. Move it away, and run again.")
    return RowCounts(footer["rows"], footer["failed"], footer["failures"], reused=footer["rows"])


def _check_source(run: DatasetRun, part: DatasetPart) -> None:
    place = run.folder / part.source.name
    now = place.stat()
    if now is None or now._replace(name=part.source.name) != part.source:
        raise Error(f"{place} has changed since the run began. Run it into a new destination.")


def _count(run: DatasetRun, part: DatasetPart, before: int, result: pa.RecordBatch) -> RowCounts:
    """The tally of a batch that comes after `before` rows of its part."""
    transform = run.request.transform
    failed = transform.failed_rows(result)
    failures = [
        {
            "index": part.first_in_dataset + before + row,
            "key": f"{part.source.name}, row {part.first_in_file + before + row}",
            "status": result["status"][row].as_py(),
            "reason": result["reason"][row].as_py(),
        }
        for row in failed[:LISTED_FAILURES].tolist()
    ]
    statuses = pc.value_counts(result["status"]).to_pylist()
    counts = {name: pc.sum(result[name]).as_py() for name in COUNTS if name in transform.wanted}
    by_status = Counter({each["values"]: each["counts"] for each in statuses})
    return RowCounts(len(result), len(failed), failures, by_status, Counter(counts))
