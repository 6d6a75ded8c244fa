"""Making one part: read, solve and write, a batch at a time.

A part whose name ends in .arrow is an Arrow file that `read_arrow` takes. Any other is Parquet.
"""

import itertools
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from typing import IO, Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from invgft import InvalidInput
from invgft._operations import COUNTS
from invgft_service.datasets import cutting, parquet, schemas
from invgft_service.datasets.checksums import Checksummed, write_arrow
from invgft_service.datasets.model import DatasetRun, Part, RowCounts
from invgft_service.datasets.readers import open_file
from invgft_service.datasets.storage import retrying
from invgft_service.job_models import LISTED_FAILURES

_WRITE_BYTES = 1 << 16  # Parquet writes in scraps, each of which would be a call of Python


def make_part(run: DatasetRun, part: Part, threads: int = 1) -> RowCounts:
    """Make a part in a folder that exists. It is safe to repeat, also while a call still runs."""

    def make() -> RowCounts:
        with (run.destination / part.name).create(replace=True, folders=False) as file:
            return write_results(run, part, solve_rows(run, read_rows(run, part), threads), file)

    return retrying(f"make {run.destination / part.name} from {run.source / part.source}", make)


def read_rows(run: DatasetRun, part: Part) -> Iterator[pa.RecordBatch]:
    """The rows of a part, in at least one batch."""
    with open_file(run.source / part.source, run.transform) as reader:
        if not part.rows:
            yield pa.RecordBatch.from_pylist([], reader.schema)
            return
        done, live, at_once = 0, part.live, part.batch_rows or part.rows
        batches = reader.batches(part.group, part.first_row - part.group_start, part.rows, at_once)
        for batch in _gathered(batches, at_once):
            yield batch if live is None else batch.filter(live[done : done + len(batch)])
            done += len(batch)
        if done < part.rows:
            raise InvalidInput("The file has fewer rows than it says.")


def solve_rows(
    run: DatasetRun, batches: Iterable[pa.RecordBatch], threads: int = 1
) -> Iterator[pa.RecordBatch]:
    """The results for the batches of one file: at least one batch for each."""
    schema = None
    for batch in batches:
        if schema is None:
            transform, schema = schemas.for_file(run.transform, batch.schema)
        results = transform.apply(batch, threads, schema)
        for result in results or [pa.RecordBatch.from_pylist([], schema)]:
            yield result if run.schema is None else schemas.conform(result, run.schema)


def write_results(
    run: DatasetRun,
    part: Part,
    results: Iterable[pa.RecordBatch],
    file: IO[bytes],
    footer: Mapping[str, Any] | None = None,
) -> RowCounts:
    """Write a part's `results`, which are at least one batch, to an empty file, and count them.

    A Parquet file's footer gets the counts, a checksum of the bytes before it, and `footer`.
    """
    counts = RowCounts()

    def counted() -> Iterator[pa.RecordBatch]:
        for result in results:
            counts.add(_count(run, part, counts.rows, result))
            yield result

    batches = counted()
    if part.name.endswith(".arrow"):
        write_arrow(_joined(list(batches)), file)
        return counts
    first, sink = next(batches), Checksummed(file)
    settings = parquet.writer_settings(first.schema, run.transform.wanted)
    with (
        pa.BufferedOutputStream(pa.PythonFile(sink, mode="w"), _WRITE_BYTES) as stream,
        pq.ParquetWriter(stream, first.schema, **settings) as writer,
    ):
        for batch in itertools.chain([first], batches):
            if len(batch):
                writer.write_batch(batch)
        stream.flush()
        summary = {"rows": counts.rows, "failed": counts.failed, "failures": counts.failures}
        content = {"part": part.name, **summary, "checksum": [sink.size, sink.checksum]}
        parquet.write_footer(writer, content | dict(footer or {}))
    return counts


def _gathered(batches: Iterable[pa.RecordBatch], rows: int) -> Iterator[pa.RecordBatch]:
    """Small batches join, since each becomes a call of the solver and a row group."""
    held: list[pa.RecordBatch] = []
    count = nbytes = 0
    for batch in batches:
        held.append(batch)
        count, nbytes = count + len(batch), nbytes + batch.get_total_buffer_size()
        if 2 * count > rows or 4 * nbytes > cutting.BATCH_BYTES:
            yield from _joined_if_possible(held)
            held, count, nbytes = [], 0, 0
    yield from _joined_if_possible(held)


def _joined_if_possible(batches: list[pa.RecordBatch]) -> list[pa.RecordBatch]:
    try:
        return [_joined(batches)] if batches else []
    except pa.ArrowException:  # such as for dictionaries that outgrow their indices
        return batches


def _joined(batches: list[pa.RecordBatch]) -> pa.RecordBatch:
    return batches[0] if len(batches) == 1 else pa.concat_batches(batches)


def _count(run: DatasetRun, part: Part, before: int, result: pa.RecordBatch) -> RowCounts:
    """The counts of a batch that comes after `before` rows of its part."""

    def key(row: int) -> str | None:
        if run.keys is None:
            return f"{part.source}, row {part.row_in_file(before + row)}"
        return ", ".join(str(result[name][row]) for name in run.keys) or None

    failed = run.transform.failed_rows(result)
    failures = [
        {
            "index": part.first_index + before + row,
            "key": key(row),
            "status": result["status"][row].as_py(),
            "reason": result["reason"][row].as_py(),
        }
        for row in failed[:LISTED_FAILURES].tolist()
    ]
    statuses, rows = (each.to_pylist() for each in pc.value_counts(result["status"]).flatten())
    work = {
        name: int(result[name].to_numpy().sum()) for name in COUNTS if name in run.transform.wanted
    }
    by_status = Counter(dict(zip(statuses, rows, strict=True)))
    return RowCounts(len(result), len(failed), failures, by_status, Counter(work))
