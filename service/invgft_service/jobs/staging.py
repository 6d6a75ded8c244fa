"""Reading an upload once, front to back, into chunks of plain arrays.

From then on a job needs neither the upload nor its reader, and any chunk can be taken up alone.
"""

import dataclasses
import math
from collections.abc import Generator, Iterator, Mapping
from contextlib import closing
from dataclasses import dataclass
from typing import Any, NamedTuple, TypedDict

import numpy as np
from numpy.typing import NDArray

from invgft import InvalidInput
from invgft_service import dispatch, files, wire
from invgft_service.files.codec import TooLarge
from invgft_service.jobs.folder import SCRATCH, UPLOAD, Folder, chunk_name
from invgft_service.jobs.store import Record
from invgft_service.operations import OPERATIONS, Operation
from invgft_service.operations.calls import Call, Group
from invgft_service.settings import Settings
from invgft_workers import Cost

# A chunk is what a crash can cost. Smaller ones would spend their time waiting for the disk.
_CHUNK_SECONDS = 0.25
_CHUNK_BYTES = 8 << 20
_WIDENING = 8  # float64 takes at most this many times the bytes of an uncompressed file
_MAX_NAME = 255


class Plan(TypedDict):
    """What a file job's record keeps of its file. Part of the stored format."""

    chunks: int
    chunk_rows: int  # in the largest
    n: int
    shape: list[int]  # the batch axes
    labels: list[str] | None
    keys: list[str]  # the names of the arrays key0, key1, ... of each chunk
    notes: list[str]
    options: dict[str, Any]  # all of them, so that a change of default cannot alter the job
    fields: list[str]  # of the result


class Request(NamedTuple):
    """The parameters of a file job, checked."""

    reading: files.Reading
    options: Any
    fields: tuple[str, ...]
    parameters: dict[str, Any]  # those that were given, in their proper types


def parse(operation: Operation, given: Mapping[str, Any]) -> Request:
    """Check the parameters of a query string, or those of a record."""
    own = (*files.READING_NAMES, "outputs", "filename")
    options = wire.parse_options(operation.options, given, also=own)
    if getattr(options, "history", False):
        raise InvalidInput("A job keeps no history. Send the rows of interest to /inverse.")
    reading = wire.parse_options(files.Reading, given, also=tuple(given))
    fields = operation.select(options, given.get("outputs"))
    typed = {
        **dataclasses.asdict(options),
        **dataclasses.asdict(reading),
        "outputs": [name for name in fields if name in operation.outputs],
        "filename": str(given.get("filename"))[:_MAX_NAME],
    }
    return Request(reading, options, fields, {name: typed[name] for name in given})


def call_for(operation: Operation, plan: Plan, columns: Mapping[str, NDArray[Any]]) -> Call:
    """The work on one chunk, whose `columns` are the operation's inputs."""
    count = len(next(iter(columns.values())))
    shared = {"labels": tuple(plan["labels"])} if plan["labels"] else {}
    group = Group(plan["n"], count, columns, shared)
    return Call(operation.options(**plan["options"]), tuple(plan["fields"]), (count,), [group])


def row_cost(operation: Operation, plan: Plan) -> Cost:
    """The time and the memory that one row takes."""
    call = call_for(operation, plan, {next(iter(operation.inputs)): np.empty(0)})
    return dispatch.cost(operation, call, call.groups[0])


def pack_faults(faults: Mapping[int, str]) -> dict[str, NDArray[Any]]:
    """The reasons for a chunk's bad rows, as it stores them. The good rows take no room."""
    return {
        "fault_rows": np.array(list(faults), np.int64),
        "fault_reasons": np.array(list(faults.values()), str),
    }


def unpack_faults(chunk: Mapping[str, NDArray[Any]]) -> dict[int, str]:
    """The inverse of `pack_faults`."""
    return dict(zip(chunk["fault_rows"].tolist(), chunk["fault_reasons"].tolist(), strict=True))


@dataclass(frozen=True)
class Progress:
    """How far the staging has come. The last one has the plan."""

    total: int  # items in the file, or else those found so far
    nbytes: int  # of arrays written
    plan: Plan | None = None


def stage(record: Record, folder: Folder, settings: Settings) -> Generator[Progress, None, None]:
    """Cut a job's upload into chunks, pausing after each piece that the reader gives."""
    operation = OPERATIONS[record.kind]
    main = next(iter(operation.inputs))
    plan: Plan | None = None
    rows = nbytes = 0
    with closing(_read(record, folder, settings)) as batches:
        for batch in batches:
            plan = plan or _first_plan(operation, record, batch, settings)
            columns: dict[str, NDArray[Any]] = {main: batch.values}
            columns |= {} if batch.x0 is None else {"x0": batch.x0}
            columns |= {f"key{i}": keys for i, keys in enumerate(batch.keys.values())}
            total = rows + len(batch.values) if batch.shape is None else math.prod(batch.shape)
            _check_expansion(total * 8 * math.prod(batch.values.shape[1:]), record, settings)
            for piece in _pieces(len(batch.values), row_cost(operation, plan), plan["chunks"] == 0):
                chunk = {name: values[piece] for name, values in columns.items()}
                faults = {
                    row - piece.start: reason
                    for row, reason in batch.faults.items()
                    if piece.start <= row < piece.stop
                }
                chunk |= pack_faults(faults) | {"first": np.array(rows + piece.start)}
                folder.write_arrays(chunk_name(SCRATCH, plan["chunks"]), chunk)
                plan["chunks"] += 1
                plan["chunk_rows"] = max(plan["chunk_rows"], piece.stop - piece.start)
            plan["shape"] = [total] if batch.shape is None else list(batch.shape)
            plan["notes"] = list(dict.fromkeys([*plan["notes"], *batch.notes]))
            rows, nbytes = rows + len(batch.values), nbytes + batch.values.nbytes
            yield Progress(total, nbytes)
    yield Progress(rows, nbytes, plan)


def _read(record: Record, folder: Folder, settings: Settings) -> Generator[files.Batch, None, None]:
    request = parse(OPERATIONS[record.kind], record.parameters)
    path, limit = folder.path / UPLOAD, settings.max_body_bytes
    if record.kind == "forward":
        yield from files.stream_matrices(path, request.reading, max_bytes=limit)
    else:
        order = request.options.order
        yield from files.stream_vectors(path, request.reading, order=order, max_bytes=limit)


def _first_plan(
    operation: Operation, record: Record, batch: files.Batch, settings: Settings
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
        notes=[],
        options=dataclasses.asdict(request.options),
        fields=list(request.fields),
    )


def _check_expansion(nbytes: int, record: Record, settings: Settings) -> None:
    if nbytes > max(settings.max_upload_bytes, _WIDENING * record.upload_bytes):
        raise TooLarge(
            f"The file expands to at least {nbytes:,} bytes of numbers, over the limit of "
            f"{settings.max_upload_bytes:,} (max_upload_bytes). Split it into several jobs."
        )


def _pieces(count: int, cost: Cost, at_least_one: bool) -> Iterator[slice]:
    """Nearly equal runs of `count` rows. An empty file needs one too, for its result's shapes."""
    most = max(1, int(min(_CHUNK_SECONDS / cost.seconds, _CHUNK_BYTES / cost.nbytes)))
    pieces = max(math.ceil(count / most), at_least_one)
    return (slice(count * i // pieces, count * (i + 1) // pieces) for i in range(pieces))
