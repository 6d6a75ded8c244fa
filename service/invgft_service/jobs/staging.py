"""Turning an upload into a dataset in the job's folder. A converter runs this.

The file is read once, front to back, into one Arrow file for each part. From then on any part can
be taken up alone. An NPY file that holds its items one after another is a dataset as it is.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable, Generator, Mapping
from contextlib import closing
from typing import IO, Any, NamedTuple

import numpy as np
import pyarrow as pa

from invgft import InvalidInput
from invgft._operations.tables import to_arrow
from invgft_service import datasets, dispatch, formats, wire
from invgft_service.formats import codec
from invgft_service.jobs.fingerprint import check_upload
from invgft_service.jobs.folder import SCRATCH, Folder
from invgft_service.jobs.plans import FAULTS, UploadPlan, staged_name, transform_for
from invgft_service.jobs.records import Record
from invgft_service.operations import OPERATIONS, Operation
from invgft_service.settings import Settings

_WIDENING = 8  # float64 takes at most this many times the bytes of an uncompressed file
_MAX_NAME = 255


class FileParameters(NamedTuple):
    """The parameters of a job with an upload, checked."""

    reading: formats.Reading
    options: Any
    parameters: dict[str, Any]  # those that were given, in their proper types


def parse_with(options_type: type[Any], given: Mapping[str, Any], **own: Any) -> FileParameters:
    """Check the parameters of a query string or a record. The caller has checked its `own`."""
    others = (*formats.READING_NAMES, *own, "filename")
    options = wire.parse_options(options_type, given, also=others)
    reading = wire.parse_options(formats.Reading, given, also=tuple(given))
    typed = dataclasses.asdict(options) | dataclasses.asdict(reading) | own
    typed["filename"] = str(given.get("filename"))[:_MAX_NAME]
    return FileParameters(reading, options, {name: typed[name] for name in given})


def parse(operation: Operation, given: Mapping[str, Any]) -> FileParameters:
    """The parameters of an inverse or a forward job."""
    fields = operation.select(operation.options(), given.get("outputs"))
    outputs = [name for name in fields if name in operation.outputs]
    request = parse_with(operation.options, given, outputs=outputs)
    if getattr(request.options, "history", False):
        raise InvalidInput("A job keeps no history. Send the rows of interest to /inverse.")
    return request


class Staged(NamedTuple):
    """How far the staging came."""

    total: int  # items in the file, or else those found so far
    plan: UploadPlan | None  # once all of the file has been read


def stage(
    record: Record,
    folder: Folder,
    settings: Settings,
    enough: float = math.inf,
    *,
    progress: Callable[[int], None] = lambda total: None,
) -> Staged:
    """Cut a job's upload into parts, or stop once `enough` bytes of arrays have been read.

    Raises InvalidInput for a file that cannot be read.
    """
    check_upload(record, folder)
    with folder.open_upload() as file:
        header = _npy_header(file, record)
        with closing(_read(record, file, settings)) as batches:
            first = next(batches)
            plan = _plan(record, first, settings, in_place=_is_unchanged(header, first, record))
            waiting = to_table(plan["inputs"][0], first)[:0]
            rows = nbytes = 0
            for batch in itertools.chain([first], batches):
                rows += len(batch.values)
                plan["shape"] = [rows] if batch.shape is None else list(batch.shape)
                plan["notes"] = list(dict.fromkeys([*plan["notes"], *batch.notes]))
                total, size = math.prod(plan["shape"]), plan["chunk_rows"]
                plan["chunks"] = max(1, math.ceil(total / size))
                _check_expansion(total * 8 * math.prod(batch.values.shape[1:]), record, settings)
                if plan["in_place"] or nbytes > enough:
                    return Staged(total, plan if plan["in_place"] else None)
                waiting = pa.concat_tables([waiting, to_table(plan["inputs"][0], batch)])
                while len(waiting) > size:
                    write_part(folder, waiting[:size], rows - len(waiting))
                    waiting = waiting[size:]
                nbytes += batch.values.nbytes
                progress(total)
    write_part(folder, waiting, rows - len(waiting))  # even with no rows, for the result's shapes
    return Staged(rows, plan)


def to_table(main: str, batch: formats.Batch) -> pa.Table:
    """Items as the rows of a dataset, with their numbers in the column `main`."""
    arrays: dict[str, Any] = {main: batch.values} | ({} if batch.x0 is None else {"x0": batch.x0})
    arrays |= {f"key{i}": keys for i, keys in enumerate(batch.keys.values())}
    faults = np.full(len(batch.values), None)
    faults[list(batch.faults)] = list(batch.faults.values())
    columns = {name: to_arrow(values) for name, values in arrays.items()}
    return pa.table(columns | {FAULTS: pa.array(faults, pa.string())})


def write_part(folder: Folder, rows: pa.Table, first: int) -> str:
    """Stage the items from the `first` on, and give the name of their file."""
    name = staged_name(first, len(rows))
    folder.make(SCRATCH)
    folder.write_table(name, rows)
    return name


def _read(
    record: Record, file: IO[bytes], settings: Settings
) -> Generator[formats.Batch, None, None]:
    request, limit = parse(OPERATIONS[record.kind], record.parameters), settings.max_body_bytes
    if record.kind == "forward":
        return formats.stream_matrices(file, request.reading, max_bytes=limit)
    order = request.options.order
    return formats.stream_vectors(file, request.reading, order=order, max_bytes=limit)


def _npy_header(file: IO[bytes], record: Record) -> codec.Header | None:
    try:
        return codec.read_header(file.read, record.upload_bytes)
    except InvalidInput:
        return None
    finally:
        file.seek(0)


def _is_unchanged(header: codec.Header | None, batch: formats.Batch, record: Record) -> bool:
    """Whether the reader gives the items of an NPY file just as they lie in it."""
    return (
        header is not None
        and batch.shape is not None
        and header.shape == batch.shape + batch.values.shape[1:]
        and header.order == "C"
        and header.dtype.itemsize <= 8  # a long double may overflow, which the reader sees to
        and record.parameters.get("batch_axis") != "last"
    )


def _plan(record: Record, batch: formats.Batch, settings: Settings, in_place: bool) -> UploadPlan:
    """The plan as far as the first items tell it."""
    operation = OPERATIONS[record.kind]
    name, spec = next(iter(operation.inputs.items()))
    n = spec.size(name, batch.values.shape)
    dispatch.check_n(n, settings)
    request = parse(operation, {**batch.options, **record.parameters})
    if name == "z" and batch.options.get("order", request.options.order) != request.options.order:
        raise InvalidInput(
            f"The file's z is in {batch.options['order']!s:.20} order. Leave the option order out."
        )
    plan = UploadPlan(
        chunks=0,
        chunk_rows=0,
        shape=[],
        n=n,
        labels=list(batch.labels) if batch.labels else None,
        keys=list(batch.keys),
        key_types=dict(batch.key_types),
        notes=[],
        options=dataclasses.asdict(request.options),
        fields=list(operation.select(request.options, request.parameters.get("outputs"))),
        inputs=[name] if batch.x0 is None else [name, "x0"],
        in_place=in_place,
    )
    plan["chunk_rows"] = datasets.rows_per_part(transform_for(operation, plan), n)
    return plan


def _check_expansion(nbytes: int, record: Record, settings: Settings) -> None:
    if nbytes > max(settings.max_upload_bytes, _WIDENING * record.upload_bytes):
        raise codec.TooLarge(
            f"The file expands to at least {nbytes:,} bytes of numbers, over the limit of "
            f"{settings.max_upload_bytes:,} (max_upload_bytes). Split it into several jobs."
        )
