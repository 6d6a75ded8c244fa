"""Cutting a request into parts, and the parts into tasks."""

import asyncio
import math
import posixpath
from collections.abc import Awaitable, Callable, Iterator, Sequence
from functools import partial
from typing import Any, Protocol, TypeVar

from invgft import InvalidInput
from invgft_service.datasets import destination
from invgft_service.datasets.model import DatasetPart, DatasetRun, Task
from invgft_service.datasets.readers import RowGroup, open_file
from invgft_service.datasets.request import DatasetRequest
from invgft_service.datasets.source import list_files
from invgft_service.datasets.storage import ListedFile, Place, retrying

T = TypeVar("T")

PART_SECONDS = 0.5  # which at n = 10 makes a file of about 100 MB
SHORTEST_TASK = 0.1  # seconds; still long against the cost of a call
BATCH_BYTES = 16 << 20  # of input and output together, which is what a thread holds

_LONGEST_TASK = 5.0  # seconds
_LAST_TASKS = 64  # a task takes at most one in so many of the seconds that are left
_BATCH_SECONDS = 0.25  # a task can be stopped between two batches
_BYTE_SECONDS = 2e-9  # to decode or to encode
_FILE_SECONDS = 0.004  # to open one file and to write another
_FILES_PER_CALL = 32
_CALLS_AT_ONCE = 256


class Caller(Protocol):
    """Runs a function wherever the storage can be reached: on a thread, or on a worker."""

    def __call__(self, function: Callable[..., T], /, *args: Any) -> Awaitable[T]: ...


async def plan(request: DatasetRequest, call: Caller) -> tuple[DatasetRun, list[Task]]:
    """Check every file of the source, claim the destination, and give all tasks of the run.

    If the destination holds an earlier try at the same request, they are the tasks of that one.
    """
    folder, files = await call(list_files, request.source, request.destination)
    found = await call(destination.resume, request, folder, files)
    if found is None:
        parts = await _cut_all(request, folder, files, call)
        found = await call(destination.claim, request, folder, files, parts)
    run, parts = found
    return run, list(_tasks(parts))


async def _cut_all(
    request: DatasetRequest, folder: Place, files: list[ListedFile], call: Caller
) -> list[DatasetPart]:
    _check_names(files)
    parts: list[DatasetPart] = []
    some = [files[i : i + _FILES_PER_CALL] for i in range(0, len(files), _FILES_PER_CALL)]
    for i in range(0, len(some), _CALLS_AT_ONCE):
        calls = (call(_cut_files, request, folder, each) for each in some[i : i + _CALLS_AT_ONCE])
        for result in await asyncio.gather(*calls, return_exceptions=True):
            if isinstance(result, BaseException):
                raise result  # for the first file at fault, whichever call ended first
            for part in result:
                first = parts[-1].first_in_dataset + parts[-1].rows if parts else 0
                parts.append(part._replace(first_in_dataset=first))
    return parts


def _check_names(files: Sequence[ListedFile]) -> None:
    seen: dict[str, str] = {}
    for file in files:
        if (other := seen.setdefault(_name(file, 0), file.name)) != file.name:
            raise InvalidInput(
                f"{other} and {file.name} would give parts of one name. "
                "Rename one, or pick the files with a glob."
            )


def _name(file: ListedFile, index: int) -> str:
    """A part's name, which no reader takes for a hidden one."""
    folder, stem = posixpath.split(posixpath.splitext(file.name)[0])
    return posixpath.join(folder, f"{stem.lstrip('._')}-{index:05d}.parquet")


def _cut_files(
    request: DatasetRequest, folder: Place, files: Sequence[ListedFile]
) -> list[DatasetPart]:
    parts: list[DatasetPart] = []
    for file in files:
        place = folder / file.name
        parts += _cut(
            request, file, retrying(f"read {place}", partial(_groups, request, place, file))
        )
    return parts


def _groups(request: DatasetRequest, place: Place, file: ListedFile) -> list[RowGroup]:
    keys = [step.partition("=")[0] for step in file.name.split("/")[:-1] if "=" in step]
    with open_file(place) as reader:
        request.transform.schema(reader.schema)
        request.transform.check_names(keys)
        return reader.groups(request.transform.main_column)


def _cut(
    request: DatasetRequest, file: ListedFile, groups: Sequence[RowGroup]
) -> list[DatasetPart]:
    """Whole groups join until they fill a part. A file with no rows still gets a part."""
    parts: list[DatasetPart] = []
    first = 0
    for index, group in enumerate(groups):
        if not group.rows:
            continue
        seconds, batch_rows = _estimate(request, group)
        pieces = _pieces(group, seconds)
        for piece in range(pieces):
            skip, end = (group.rows * i // pieces for i in (piece, piece + 1))
            rows, share = end - skip, seconds / pieces
            if parts and not skip and parts[-1].seconds + share <= PART_SECONDS:
                last = parts[-1]
                parts[-1] = last._replace(
                    rows=last.rows + rows,
                    seconds=last.seconds + share,
                    batch_rows=min(last.batch_rows, batch_rows),
                )
            else:
                name = _name(file, len(parts))
                parts.append(
                    DatasetPart(name, file, index, skip, rows, first, 0, share, batch_rows)
                )
            first += rows
    return parts or [DatasetPart(_name(file, 0), file, 0, 0, 0, 0, 0, 0.0, 1)]


def _estimate(request: DatasetRequest, group: RowGroup) -> tuple[float, int]:
    """The seconds that a group takes, and how many of its rows make a batch."""
    transform = request.transform
    n = transform.size_for(group.numbers / group.rows)
    nbytes = group.nbytes / group.rows + transform.result_bytes(n)
    seconds = transform.operation.seconds(n, transform.options) + nbytes * _BYTE_SECONDS
    batch_rows = min(BATCH_BYTES / nbytes, _BATCH_SECONDS / seconds)
    return group.rows * seconds, max(1, int(batch_rows))


def _pieces(group: RowGroup, seconds: float) -> int:
    """Into how many parts a long group is cut.

    Each decodes the rows before its own. With this bound that adds at most a quarter to the work.
    """
    pieces = min(math.ceil(seconds / PART_SECONDS), group.rows)
    if group.mapped:
        return pieces
    decoding = max(group.nbytes, 1) * _BYTE_SECONDS
    return min(pieces, 1 + int(seconds / decoding / 2))


def _tasks(parts: Sequence[DatasetPart]) -> Iterator[Task]:
    """Long tasks spare the front end. They get shorter towards the end, so that no worker waits."""
    left = sum(part.seconds + _FILE_SECONDS for part in parts)
    task: list[DatasetPart] = []
    seconds = 0.0
    for part in parts:
        target = min(max(left / _LAST_TASKS, SHORTEST_TASK), _LONGEST_TASK)
        if task and seconds + part.seconds > target:
            yield tuple(task)
            task, seconds, left = [], 0.0, left - seconds
        task.append(part)
        seconds += part.seconds + _FILE_SECONDS
    yield tuple(task)
