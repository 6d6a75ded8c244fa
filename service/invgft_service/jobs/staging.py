"""Reading an upload once, front to back, into chunks of plain arrays. A converter runs this.

From then on a job needs no reader, and any chunk can be taken up alone. An NPY file that holds its
items one after another is not copied: its chunks are ranges of the upload.
"""

import dataclasses
import math
from collections.abc import Callable, Generator, Mapping
from contextlib import closing
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from invgft import InvalidInput
from invgft_service import dispatch, formats, wire
from invgft_service.formats import codec
from invgft_service.jobs.chunks import (
    Plan,
    UploadRows,
    call_for,
    even_share,
    key_arrays,
    pack_faults,
)
from invgft_service.jobs.errors import Damaged
from invgft_service.jobs.folder import SCRATCH, UPLOAD, Folder, chunk_name
from invgft_service.jobs.store import Record
from invgft_service.operations import OPERATIONS, Operation
from invgft_service.settings import Settings
from invgft_workers import Cost

# A chunk is what a crash can cost. Smaller ones would spend their time waiting for the disk.
_CHUNK_SECONDS = 0.25
_CHUNK_BYTES = 16 << 20
_WIDENING = 8  # float64 takes at most this many times the bytes of an uncompressed file
_MAX_NAME = 255


class FileParameters(NamedTuple):
    """The parameters of a file job, checked."""

    reading: formats.Reading
    options: Any
    fields: tuple[str, ...]
    parameters: dict[str, Any]  # those that were given, in their proper types


def parse(operation: Operation, given: Mapping[str, Any]) -> FileParameters:
    """Check the parameters of a query string, or those of a record."""
    own = (*formats.READING_NAMES, "outputs", "filename")
    options = wire.parse_options(operation.options, given, also=own)
    if getattr(options, "history", False):
        raise InvalidInput("A job keeps no history. Send the rows of interest to /inverse.")
    reading = wire.parse_options(formats.Reading, given, also=tuple(given))
    fields = operation.select(options, given.get("outputs"))
    typed = {
        **dataclasses.asdict(options),
        **dataclasses.asdict(reading),
        "outputs": [name for name in fields if name in operation.outputs],
        "filename": str(given.get("filename"))[:_MAX_NAME],
    }
    return FileParameters(reading, options, fields, {name: typed[name] for name in given})


def row_cost(operation: Operation, plan: Plan) -> Cost:
    """The time and the memory that one row takes."""
    call = call_for(operation, plan, {next(iter(operation.inputs)): np.empty(0)})
    return dispatch.cost(operation, call, call.groups[0])


class Staged(NamedTuple):
    """How far the staging came."""

    total: int  # items in the file, or else those found so far
    plan: Plan | None  # once all of the file has been read


def stage(
    record: Record,
    folder: Folder,
    settings: Settings,
    enough: float = math.inf,
    *,
    progress: Callable[[int], None] = lambda total: None,
) -> Staged:
    """Cut a job's upload into chunks, or stop once `enough` bytes of arrays have been read.

    Raises InvalidInput for a file that cannot be read.
    """
    operation = OPERATIONS[record.kind]
    plan: Plan | None = None
    rows = nbytes = 0
    with closing(_read(record, folder, settings)) as batches:
        for batch in batches:
            plan = plan or _first_plan(operation, record, batch, settings)
            total = rows + len(batch.values) if batch.shape is None else math.prod(batch.shape)
            _check_expansion(total * 8 * math.prod(batch.values.shape[1:]), record, settings)
            plan["shape"] = [total] if batch.shape is None else list(batch.shape)
            plan["notes"] = list(dict.fromkeys([*plan["notes"], *batch.notes]))
            if not rows and (where := _rows_in_upload(record, folder, batch)):
                plan["upload_rows"] = where
                _add_chunks(operation, plan, total)
                return Staged(total, plan)
            if nbytes > enough:
                return Staged(total, None)
            _write_chunks(operation, plan, folder, batch, rows)
            rows, nbytes = rows + len(batch.values), nbytes + batch.values.nbytes
            progress(total)
    return Staged(rows, plan)


def _rows_in_upload(record: Record, folder: Folder, batch: formats.Batch) -> UploadRows | None:
    """Where the items lie, if the upload is an NPY array whose rows the reader gives unchanged."""
    try:
        with (folder.path / UPLOAD).open("rb") as file:
            header = codec.read_header(file.read, record.upload_bytes)
    except InvalidInput:
        return None
    if (
        batch.shape is not None
        and header.shape == batch.shape + batch.values.shape[1:]
        and header.order == "C"
        and header.dtype.itemsize <= 8  # a long double may overflow, which the reader sees to
        and record.parameters.get("batch_axis") != "last"
    ):
        return UploadRows(offset=header.length, dtype=header.dtype.str)
    return None


def _add_chunks(operation: Operation, plan: Plan, count: int) -> dict[int, slice]:
    """Cut `count` more rows into chunks, and return their rows by number.

    An empty file needs one chunk too, for its result's shapes.
    """
    cost, first = row_cost(operation, plan), plan["chunks"]
    most = max(1, int(min(_CHUNK_SECONDS / cost.seconds, _CHUNK_BYTES / cost.nbytes)))
    pieces = max(math.ceil(count / most), 0 if first else 1)
    plan["chunks"] += pieces
    plan["chunk_rows"] = max(plan["chunk_rows"], math.ceil(count / max(pieces, 1)))
    return {first + piece: even_share(count, piece, pieces) for piece in range(pieces)}


def _write_chunks(
    operation: Operation, plan: Plan, folder: Folder, batch: formats.Batch, first: int
) -> None:
    """Stage a batch that starts at the item `first`."""
    columns: dict[str, NDArray[Any]] = {next(iter(operation.inputs)): batch.values}
    columns |= {} if batch.x0 is None else {"x0": batch.x0}
    columns |= {stored: batch.keys[name] for name, stored in key_arrays(plan).items()}
    for number, rows in _add_chunks(operation, plan, len(batch.values)).items():
        chunk = {name: values[rows] for name, values in columns.items()}
        faults = {
            row - rows.start: reason
            for row, reason in batch.faults.items()
            if rows.start <= row < rows.stop
        }
        chunk |= pack_faults(faults) | {"first": np.array(first + rows.start)}
        folder.write_arrays(chunk_name(SCRATCH, number), chunk)


def _read(
    record: Record, folder: Folder, settings: Settings
) -> Generator[formats.Batch, None, None]:
    request = parse(OPERATIONS[record.kind], record.parameters)
    path, limit = folder.path / UPLOAD, settings.max_body_bytes
    if not path.is_file() or path.stat().st_size != record.upload_bytes:
        raise Damaged.file(folder.id, UPLOAD, f"it no longer has its {record.upload_bytes:,} bytes")
    if record.kind == "forward":
        yield from formats.stream_matrices(path, request.reading, max_bytes=limit)
    else:
        order = request.options.order
        yield from formats.stream_vectors(path, request.reading, order=order, max_bytes=limit)


def _first_plan(
    operation: Operation, record: Record, batch: formats.Batch, settings: Settings
) -> Plan:
    name, spec = next(iter(operation.inputs.items()))
    n = spec.size(name, batch.values.shape)
    dispatch.check_n(n, settings)
    request = parse(operation, {**batch.options, **record.parameters})
    return Plan(
        chunks=0,
        chunk_rows=0,
        n=n,
        shape=[],
        labels=list(batch.labels) if batch.labels else None,
        keys=list(batch.keys),
        key_types=dict(batch.key_types),
        notes=[],
        options=dataclasses.asdict(request.options),
        fields=list(request.fields),
    )


def _check_expansion(nbytes: int, record: Record, settings: Settings) -> None:
    if nbytes > max(settings.max_upload_bytes, _WIDENING * record.upload_bytes):
        raise codec.TooLarge(
            f"The file expands to at least {nbytes:,} bytes of numbers, over the limit of "
            f"{settings.max_upload_bytes:,} (max_upload_bytes). Split it into several jobs."
        )
