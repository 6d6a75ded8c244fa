"""A piece of work, from its submission to its result."""

import asyncio
import itertools
import math
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from invgft_workers._errors import WorkerLost

CHUNK_SECONDS = 0.06
"""The work in one actor call, and so the longest that it holds others up.

A call through the object store takes about 10 ms of all of Ray's processes together.
"""

CHUNK_BYTES = 16 << 20  # of input and output in one actor call
_CALL_SECONDS = 0.002  # what a call costs in itself
_CALL_BYTES = 1 << 20  # take about as long to move

TRIES = 3  # for one item that is alone on its worker
_SPLIT = 16  # parts of a chunk whose worker died: the fatal row is found in a few deaths
_MOST_DEATHS = 24  # of one task's repeated chunks, however many of its rows are fatal
_MOST_POSTPONEMENTS = 60  # of a job's task that finds the object store full, a second apart

Columns: TypeAlias = Mapping[str, Any]
"""Named arrays, or lists, with one entry for each row along their first axis."""


class Priority(IntEnum):
    """Who is waiting. A job gets the time that direct requests leave, and at least a fifth."""

    DIRECT = 0
    JOB = 1


class Cost(NamedTuple):
    """An estimate of the time on one core, and of the bytes of input and output together."""

    seconds: float
    nbytes: int


class Chunk(NamedTuple):
    """Rows of a task that go to a worker together. A task without columns has one row."""

    task: "Task"
    start: int
    stop: int
    suspect: bool = False  # it has failed, perhaps through no fault of its own, and now runs alone
    deaths: int = 0  # of workers that ran just this row

    @property
    def rows(self) -> int:
        return self.stop - self.start

    @property
    def seconds(self) -> float:
        return self.rows * self.task.cost.seconds

    @property
    def columns(self) -> Columns:
        return rows_of(self.task.columns or {}, self.start, self.stop)


@dataclass(eq=False, slots=True)
class Task:
    """One call of `function`, or with `columns`, a call for each chunk of their rows."""

    function: Callable[..., Any]
    args: tuple[Any, ...]
    cost: Cost  # of a row
    priority: Priority = Priority.DIRECT
    columns: Columns | None = None
    lost: Callable[[Columns], Columns] | None = None
    key: int | None = None  # of the state that the function continues from

    waiting: deque[Chunk] = field(default_factory=deque)
    future: asyncio.Future[list[Any]] = field(default_factory=asyncio.Future)
    rows: int = field(init=False)
    _results: dict[int, Any] = field(default_factory=dict)
    _rows_done: int = 0
    _deaths: int = 0
    _postponements: int = 0

    def __post_init__(self) -> None:
        self.rows = 1 if self.columns is None else len(next(iter(self.columns.values())))

    @property
    def seconds(self) -> float:
        return self.rows * self.cost.seconds

    @property
    def nbytes(self) -> int:
        return self.rows * self.cost.nbytes

    @property
    def small(self) -> bool:
        """Whether the task costs less than the actor call that carries it."""
        return self.seconds < _CALL_SECONDS and self.nbytes < _CALL_BYTES

    def split(self, workers: int) -> None:
        """Cut the rows into equal chunks, as many for each of the `workers`."""
        if self.small:
            self.waiting.append(Chunk(self, 0, self.rows))
            return
        sharers = max(1, min(workers, int(self.seconds / _CALL_SECONDS)))
        needed = max(1, self.seconds / CHUNK_SECONDS, self.nbytes / CHUNK_BYTES)
        self.waiting.extend(self._cut(0, self.rows, sharers * math.ceil(needed / sharers)))

    def finish(self, chunk: Chunk, result: Any) -> None:
        """Take the result of a chunk. The last one resolves the future."""
        self._results[chunk.start] = result
        self._rows_done += chunk.rows
        if self._rows_done == self.rows and not self.future.done():
            self.future.set_result([self._results[start] for start in sorted(self._results)])

    def fail(self, error: Exception) -> None:
        """End with `error`, unless the task has ended already."""
        if not self.future.done():
            self.future.set_exception(error)

    def postpone(self, chunk: Chunk, error: Exception) -> None:
        """Run the chunk again, since `error` may pass. If it keeps coming, end with it."""
        self._postponements += 1
        if self._postponements > _MOST_POSTPONEMENTS:
            self.fail(error)
        else:
            self.waiting.appendleft(chunk)

    def repeat_alone(self, chunk: Chunk) -> None:
        """Run the chunk again, alone and before the others."""
        self.waiting.appendleft(chunk._replace(suspect=True))

    def requeue_after_death(self, chunk: Chunk, alone: bool) -> None:
        """Go on after the death of the worker that ran the chunk, narrowing down the cause."""
        self._deaths += chunk.suspect
        deaths = chunk.deaths + alone
        if self._deaths >= _MOST_DEATHS:
            self._give_up(self._deaths)
        elif chunk.rows > 1:
            for part in reversed(self._cut(chunk.start, chunk.stop, _SPLIT)):
                self.repeat_alone(part)
        elif deaths < TRIES:
            self.repeat_alone(chunk._replace(deaths=deaths))
        elif self.lost is not None:
            self.finish(chunk, self.lost(chunk.columns))
        else:
            self._give_up(deaths)

    def _give_up(self, deaths: int) -> None:
        self.fail(
            WorkerLost(
                f"A worker died on each of {deaths} tries at this work. "
                "It may need more memory than a worker has."
            )
        )

    def _cut(self, start: int, stop: int, parts: int) -> list[Chunk]:
        parts = max(1, min(parts, stop - start))
        edges = [start + (stop - start) * part // parts for part in range(parts + 1)]
        return [Chunk(self, *pair) for pair in itertools.pairwise(edges)]


def rows_of(columns: Columns, start: int, stop: int) -> Columns:
    """Views of some consecutive rows."""
    return {name: column[start:stop] for name, column in columns.items()}


def join(parts: Sequence[Columns]) -> Columns:
    """The rows of all `parts`, one after another. A single part is not copied."""
    if len(parts) == 1:
        return parts[0]
    return {name: _concatenate([part[name] for part in parts]) for name in parts[0]}


def _concatenate(pieces: list[Any]) -> Any:
    if isinstance(pieces[0], list):
        return list(itertools.chain.from_iterable(pieces))
    return np.concatenate(pieces)
