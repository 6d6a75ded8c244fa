"""Judging a Call against the limits, and running it on the pool."""

import asyncio
import math
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from invgft import InvalidInput
from invgft._operations import Extents
from invgft_service.metrics import Metrics
from invgft_service.operations import Fields, Operation, Shared, item_shape, run
from invgft_service.operations.calls import Call, Group
from invgft_service.problems import Problem
from invgft_service.settings import Settings
from invgft_workers import Cost, Pool, Priority

_JSON_BYTES = 21  # of a float64 with its comma, on average
_DIAGNOSTIC_BYTES = 10  # on average, in either format
_POINT_BYTES = 42  # of one point of a history in JSON, at most
_CHARACTER_BYTES = 4  # in NPZ, which holds the histories as that JSON
_FRAMING_BYTES = 300  # around one field in NPZ
_LONGEST_REASON = 160  # characters, of an inversion
_SOLVED_FOR = frozenset({"z", "x0"})  # if all items share these, a chunk solves only once
_GROUPS_AT_ONCE = 8  # so that a batch of many sizes does not fill the queue by itself
_LOST = "A worker died each time that it was given this item. It may need more memory."
_HAVE_JOBS = ("inverse", "forward")


@dataclass(slots=True)
class Answer:
    """The fields of a Call's items, in the consecutive parts that the workers returned."""

    wanted: tuple[str, ...]
    shape: tuple[int, ...]
    parts: list[Fields]
    failed: int
    extras: dict[str, Any]


class _Size(NamedTuple):
    """What one item takes."""

    seconds: float
    numbers_in: int
    numbers_out: int
    diagnostics: int
    points: int  # of its history, if it takes all the steps that it may

    def reply_bytes(self, binary: bool) -> int:
        number, character = (8, _CHARACTER_BYTES) if binary else (_JSON_BYTES, 1)
        history = self.points * _POINT_BYTES * character
        return self.numbers_out * number + self.diagnostics * _DIAGNOSTIC_BYTES + history


def admit(operation: Operation, call: Call, settings: Settings, binary: bool, limit: str) -> int:
    """The estimated bytes of the reply, which the setting `limit` bounds. Raises past any limit."""
    seconds, nbytes = 0.0, 0
    for group in call.groups:
        check_n(group.n, settings)
        if operation.check and group.count and not group.fault:
            operation.check(group.n, call.options)
        if operation.seconds_per_length:
            _check_length(operation, call, group, settings)
        size = _size(operation, call, group)
        seconds += group.count * size.seconds
        nbytes += group.count * size.reply_bytes(binary)
    count, max_bytes = math.prod(call.shape), getattr(settings, limit)
    if nbytes > max_bytes:
        ways = _other_ways(operation, count * max_bytes / nbytes)
        remedy = f"Ask for fewer outputs or items, {ways}"
        if "history" in call.wanted:
            remedy = "Each history counts at its longest, so lower max_iter, or split the batch."
        check_reply(call, nbytes, settings, limit, remedy)
    if seconds > settings.max_work_seconds:
        fitting = count * settings.max_work_seconds / seconds
        raise Problem(
            413,
            f"The work would take about {seconds:,.0f} s on one core, over the limit of "
            f"{settings.max_work_seconds:g} s (max_work_seconds). "
            f"Send less, {_other_ways(operation, fitting)}",
            "too-much-work",
            max_items=int(fitting),
        )
    return nbytes


def check_reply(call: Call, nbytes: int, settings: Settings, limit: str, remedy: str) -> None:
    """Refuse a reply of `nbytes` that is over the setting `limit`."""
    max_bytes, framing = getattr(settings, limit), _FRAMING_BYTES * len(call.wanted)
    if nbytes + framing > max_bytes:
        raise Problem(
            413,
            f"The reply would take about {nbytes + framing:,} bytes, over the limit of "
            f"{max_bytes:,} ({limit}). {remedy}",
            "reply-too-large",
            max_items=math.prod(call.shape) * max(0, max_bytes - framing) // nbytes,
        )


def reason_bytes(answer: Answer, binary: bool) -> int:
    """What the reasons add to a reply. NPZ gives every item the room of the longest."""
    columns = [part["reason"] for part in answer.parts]
    widest: int = max(column.itemsize for column in columns)
    if widest <= _CHARACTER_BYTES:  # as NumPy stores empty texts
        return 0
    if binary:
        return widest * sum(map(len, columns))
    return sum(int(np.strings.str_len(column).sum()) for column in columns)


def most_reason_bytes(call: Call, binary: bool) -> int:
    """The most that the reasons of a call of `inverse` can add to its reply."""
    return math.prod(call.shape) * _LONGEST_REASON * (_CHARACTER_BYTES if binary else 1)


def _other_ways(operation: Operation, fitting: float) -> str:
    """The end of a remedy, given how many items one request can hold."""
    if operation.name in _HAVE_JOBS:
        return f"or submit the work as a job: POST /jobs/{operation.name}."
    if fitting < 1:
        return "or use the Python library, which has no such limit. One item cannot be split."
    return "or use the Python client, which splits a batch by itself."


def check_n(n: int, settings: Settings) -> None:
    """Refuse a matrix that is too large for the service."""
    if n > settings.max_n:
        raise Problem(
            413,
            f"n = {n:,} is over the limit of {settings.max_n:,} (max_n). "
            "The Python library has no such limit.",
            "matrix-too-large",
            max_items=0,
        )


def _check_length(operation: Operation, call: Call, group: Group, settings: Settings) -> None:
    """Refuse an item that is too long. Its worker holds every output, asked for or not."""
    whole = _size_for(operation, call.options, operation.outputs, group.n, group.extents, ())
    if (nbytes := whole.reply_bytes(binary=True)) > settings.max_reply_bytes:
        raise Problem(
            413,
            f"The results of one item would take about {nbytes:,} bytes, over the limit of "
            f"{settings.max_reply_bytes:,} (max_reply_bytes). The library has no such limit.",
            "reply-too-large",
            max_items=0,
        )


def cost(operation: Operation, call: Call, group: Group) -> Cost:
    """The time and the memory of one of the group's items."""
    size = _size(operation, call, group)
    return Cost(size.seconds, 8 * size.numbers_in + size.reply_bytes(binary=True))


async def solve(
    pool: Pool, operation: Operation, call: Call, priority: Priority = Priority.DIRECT
) -> list[Fields]:
    """The wanted fields of all items, in consecutive parts."""
    if call.groups[0].places is None:
        return await _solve_group(pool, operation, call, call.groups[0], priority)
    turns = asyncio.Semaphore(_GROUPS_AT_ONCE)

    async def in_turn(group: Group) -> list[Fields]:
        async with turns:
            return await _solve_group(pool, operation, call, group, priority)

    tasks = [asyncio.create_task(in_turn(group)) for group in call.groups]
    try:
        results = await asyncio.gather(*tasks)
    finally:
        for task in tasks:
            task.cancel()
    return [await asyncio.to_thread(_restore_order, call, results)]


async def conclude(
    operation: Operation, call: Call, parts: list[Fields], metrics: Metrics
) -> Answer:
    """Count the items of `parts`. A lone item that is invalid is an error, as in the library."""
    failed = metrics.count_items(operation.name, parts[0])
    for part in parts[1:]:
        await asyncio.sleep(0)  # millions of items take a while
        failed += metrics.count_items(operation.name, part)
    if failed and not call.shape and parts[0]["status"][0] == "invalid_input":
        raise InvalidInput(str(parts[0]["reason"][0]))
    return Answer(call.wanted, call.shape, parts, failed, call.extras)


def with_faults(answer: Answer, call: Call) -> Answer:
    """The answer in which an item that could not be read says why, and not only that it is NaN."""
    if call.faults:
        start = 0
        for index, part in enumerate(answer.parts):
            reasons = [call.faults.get(*each) for each in enumerate(part["reason"].tolist(), start)]
            answer.parts[index] = {**part, "reason": np.array(reasons, str)}
            start += len(reasons)
    return answer


async def _solve_group(
    pool: Pool, operation: Operation, call: Call, group: Group, priority: Priority
) -> list[Fields]:
    blanks = partial(operation.blanks, call.wanted, group.n, extents=group.extents)
    if group.fault or not group.count:
        return [blanks(group.count, group.fault)]
    return await pool.map(
        run,
        group.columns,
        operation,
        call.options,
        call.wanted,
        Shared(group.shared) if group.shared else None,
        cost=cost(operation, call, group),
        priority=priority,
        lost=lambda _: blanks(1, _LOST),
    )


def _restore_order(call: Call, results: list[list[Fields]]) -> Fields:
    """One part, with the items of all sizes back in their places."""
    fields: dict[str, Any] = {}
    for name in call.wanted:
        column: list[Any] = [None] * call.shape[0]
        for group, parts in zip(call.groups, results, strict=True):
            values = (value for part in parts for value in part[name])
            for place, value in zip(group.places or (), values, strict=True):
                column[place] = value
        scalars = all(isinstance(value, np.generic) for value in column)
        fields[name] = np.array(column) if scalars else column
    return fields


def _size(operation: Operation, call: Call, group: Group) -> _Size:
    size = _size_for(
        operation, call.options, call.wanted, group.n, group.extents, tuple(group.columns)
    )
    if operation.operand_seconds and group.count and _SOLVED_FOR.isdisjoint(group.columns):
        seconds = operation.operand_seconds(group.n) + size.seconds / group.count
        return size._replace(seconds=seconds)
    return size


@lru_cache(maxsize=1024)
def _size_for(
    operation: Operation,
    options: Any,
    wanted: tuple[str, ...],
    n: int,
    extents: Extents,
    columns: tuple[str, ...],
) -> _Size:
    def numbers(axes: str) -> int:
        return math.prod(item_shape(axes, n, extents))

    outputs = [operation.fields[name].axes for name in wanted if name in operation.outputs]
    seconds = operation.seconds(n, options)
    if operation.seconds_per_length:
        seconds += numbers("L") * operation.seconds_per_length(n, options)
    return _Size(
        seconds,
        sum(numbers(operation.inputs[name].axes) for name in columns),
        sum(map(numbers, outputs)),
        len(wanted) - len(outputs),
        options.most_iterations + 1 if "history" in wanted else 0,
    )
