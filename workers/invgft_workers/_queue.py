"""The order in which waiting work runs, and how it is merged into actor calls."""

from collections import OrderedDict
from collections.abc import Hashable, Iterator
from typing import Any

from invgft_workers._actor import Invocation, Raised
from invgft_workers._task import CHUNK_BYTES, CHUNK_SECONDS, Chunk, Priority, Task, join, rows_of


class ActorCall:
    """The chunks of one actor call. Those that differ only in their rows share a function call."""

    def __init__(self) -> None:
        self.chunks: list[Chunk] = []
        self.seconds = 0.0
        self.nbytes = 0
        self.sent = False
        self.number = 0  # among the calls to its worker
        self.pulses = 0  # for which it has run
        self.interrupted_at: int | None = None  # which of those pulses
        self._groups: dict[Hashable, list[Chunk]] = {}

    @property
    def suspect(self) -> bool:
        """Whether this is a chunk that has failed before."""
        return self.chunks[0].suspect

    @property
    def priority(self) -> Priority:
        return self.chunks[0].task.priority

    @property
    def merged(self) -> bool:
        """Whether several tasks share the call."""
        return len(self.chunks) > 1

    @property
    def cancelled(self) -> bool:
        """Whether it holds a chunk that nobody waits for any more."""
        return any(chunk.task.future.done() for chunk in self.chunks)

    def add(self, chunk: Chunk) -> bool:
        """Add the chunk if there is room for it, and tell whether there was."""
        seconds = self.seconds + chunk.seconds
        nbytes = self.nbytes + chunk.rows * chunk.task.cost.nbytes
        too_large = seconds > CHUNK_SECONDS or nbytes > CHUNK_BYTES
        if self.chunks and (too_large or self.suspect or chunk.suspect):
            return False
        self.seconds, self.nbytes = seconds, nbytes
        self.chunks.append(chunk)
        self._groups.setdefault(_kind(chunk.task), []).append(chunk)
        return True

    def invocations(self) -> list[Invocation]:
        """What to send to the actor."""
        return [_invocation(group) for group in self._groups.values()]

    def deliver(self, results: list[Any]) -> None:
        """Give each task its share of the results of `invocations`."""
        for group, result in zip(self._groups.values(), results, strict=True):
            if isinstance(result, Raised):
                _blame(group, result.error)
            elif len(group) == 1:
                group[0].task.finish(group[0], result)
            else:
                start = 0
                for chunk in group:
                    chunk.task.finish(chunk, rows_of(result, start, start + chunk.rows))
                    start += chunk.rows

    def blame(self, error: Exception) -> None:
        """The actor call as a whole raised `error`, which may be the fault of any one chunk."""
        _blame(self.chunks, error)

    def fail(self, error: Exception) -> None:
        """End every task of the call with `error`."""
        for chunk in self.chunks:
            chunk.task.fail(error)

    def postpone(self, error: Exception) -> None:
        """The actor call raised `error`, which may pass."""
        for chunk in self.chunks:
            chunk.task.postpone(chunk, error)

    def requeue(self, died: bool) -> None:
        """The call did not finish. Only the death of a worker that had it counts against it."""
        for chunk in self.chunks:
            if died and self.sent:
                chunk.task.requeue_after_death(chunk, alone=not self.merged)
            elif self.merged:
                chunk.task.repeat_alone(chunk)
            else:
                chunk.task.waiting.appendleft(chunk)


class Queue:
    """Tasks that take turns, a chunk each, so that a small one never waits for all of a large."""

    def __init__(self) -> None:
        self._tasks: OrderedDict[Task, None] = OrderedDict()

    def __len__(self) -> int:
        return len(self._tasks)

    def __iter__(self) -> Iterator[Task]:
        return iter(self._tasks)

    @property
    def next_is_suspect(self) -> bool:
        """Whether `take` would give a chunk that has failed before."""
        return bool(self._tasks) and next(iter(self._tasks)).waiting[0].suspect

    def add(self, task: Task) -> None:
        """Let a task with waiting chunks take turns, if it does not already."""
        self._tasks[task] = None

    def discard(self, task: Task) -> None:
        """Forget the task, if it is here."""
        self._tasks.pop(task, None)

    def take(self) -> ActorCall:
        """The next chunk of each task in turn, for as many as fit in one actor call."""
        call = ActorCall()
        for _ in range(len(self._tasks)):
            task = next(iter(self._tasks))
            if not call.add(task.waiting[0]):
                break
            task.waiting.popleft()
            if task.waiting:
                self._tasks.move_to_end(task)
            else:
                del self._tasks[task]
        return call


def _kind(task: Task) -> Hashable:
    """Equal for tasks whose rows may be stacked."""
    if task.columns is None:
        return task
    layout = tuple((name, array.shape[1:], array.dtype) for name, array in task.columns.items())
    return task.function, task.args, layout


def _invocation(group: list[Chunk]) -> Invocation:
    task = group[0].task
    if task.columns is None:
        return Invocation(task.function, task.args, task.key)
    return Invocation(task.function, (join([chunk.columns for chunk in group]), *task.args), None)


def _blame(chunks: list[Chunk], error: Exception) -> None:
    """Fail the task that caused `error`. If it may be any of several, try each alone."""
    if len(chunks) == 1:
        chunks[0].task.fail(error)
    else:
        for chunk in chunks:
            chunk.task.repeat_alone(chunk)
