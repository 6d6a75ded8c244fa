"""Cutting a file into parts, and joining small parts into tasks."""

import math
from collections.abc import Callable, Iterator, Sequence

from invgft._operations.tables import TableTransform
from invgft_service.datasets.model import Part
from invgft_service.datasets.readers import RowGroup

PART_SECONDS = 0.5  # which at n = 10 makes a file of about 100 MB
SHORTEST_TASK = 0.1  # seconds; still long against the cost of a call
BATCH_BYTES = 16 << 20  # of input and output together, which is what a thread holds

_LONGEST_TASK = 5.0  # seconds
_LAST_TASKS = 64  # a task takes at most one in so many of the seconds that are left
_BATCH_SECONDS = 0.25  # a task can be stopped between two batches
_BYTE_SECONDS = 2e-9  # to decode or to encode
_FILE_SECONDS = 0.003  # to open one file and to write another


def rows_per_part(transform: TableTransform, n: int) -> int:
    """How many rows of this n make a part that is read, solved and written as one batch."""
    return _estimate(transform, n, transform.input_bytes(n))[1]


def cut(
    transform: TableTransform, source: str, groups: Sequence[RowGroup], name: Callable[[int], str]
) -> list[Part]:
    """The parts of the file `source`, each with the `name` for its number. Indices start at 0.

    Whole groups join until they fill a part. A file with no rows still gets a part.
    """
    parts: list[Part] = []
    start = 0
    for index, group in enumerate(groups):
        if not group.rows:
            continue
        n = transform.size_for(group.numbers / group.rows)
        row_seconds, batch_rows = _estimate(transform, n, group.nbytes / group.rows)
        pieces = _pieces(group, group.rows * row_seconds)
        for piece in range(pieces):
            skip, end = (group.rows * i // pieces for i in (piece, piece + 1))
            rows, first = end - skip, start + skip
            seconds = rows * row_seconds
            if parts and not skip and (last := parts[-1]).seconds + seconds <= PART_SECONDS:
                parts[-1] = last._replace(
                    rows=last.rows + rows,
                    seconds=last.seconds + seconds,
                    batch_rows=min(last.batch_rows or batch_rows, batch_rows),
                )
            else:
                own = name(len(parts))
                parts.append(Part(own, source, first, rows, 0, seconds, batch_rows, index, start))
        start += group.rows
    return parts or [Part(name(0), source, 0, 0, 0)]


def tasks(parts: Sequence[Part]) -> Iterator[slice]:
    """Long tasks spare the front end. They get shorter towards the end, so that no worker waits."""
    left = sum(part.seconds + _FILE_SECONDS for part in parts)
    first, seconds = 0, 0.0
    for index, part in enumerate(parts):
        target = min(max(left / _LAST_TASKS, SHORTEST_TASK), _LONGEST_TASK)
        if index > first and seconds + part.seconds > target:
            yield slice(first, index)
            first, seconds, left = index, 0.0, left - seconds
        seconds += part.seconds + _FILE_SECONDS
    if parts:
        yield slice(first, len(parts))


def _estimate(transform: TableTransform, n: int, row_bytes: float) -> tuple[float, int]:
    """The seconds that a row takes, and how many rows make a batch."""
    nbytes = row_bytes + transform.result_bytes(n)
    seconds = transform.operation.seconds(n, transform.options) + nbytes * _BYTE_SECONDS
    return seconds, max(1, int(min(BATCH_BYTES / nbytes, _BATCH_SECONDS / seconds)))


def _pieces(group: RowGroup, seconds: float) -> int:
    """Into how many parts a long group is cut.

    Each decodes the rows before its own. With this bound that adds at most a quarter to the work.
    """
    pieces = min(math.ceil(seconds / PART_SECONDS), group.rows)
    if group.seekable:
        return pieces
    decoding = max(group.nbytes, 1) * _BYTE_SECONDS
    return min(pieces, 1 + int(seconds / decoding / 2))
