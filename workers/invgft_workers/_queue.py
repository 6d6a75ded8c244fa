"""The order in which waiting work runs, and how it is merged into actor calls."""

from collections import OrderedDict
from collections.abc import Hashable, Iterator
from typing import Any

from invgft_workers._actor import Call, Raised
from invgft_workers._task import CHUNK_BYTES, CHUNK_SECONDS, Chunk, Priority, Task, join, rows_of


class Batch:
    """The chunks of one actor call. Those that differ only in their rows share a function call."""

    def __init__(self) -> None:
        self.chunks: list[Chunk] = []
        self.seconds = 0.0
        self.nbytes = 0
        self.sent = False
        self._groups: dict[Hashable, list[Chunk]] = {}

    @property
    def suspect(self) -> bool:
        """Whether this is a chunk that has failed before."""
        return self.chunks[0].suspect

    @property
    def aside(self) -> bool:
        """Whether other calls may overtake this one. A suspect runs alone, to be told from them."""
        return self.chunks[0].task.priority is Priority.JOB and not self.suspect

    def add(self, chunk: Chunk) -> bool:
        """Add the chunk if there is room for it, and tell whether there was."""
        seconds = self.seconds + chunk.rows * chunk.task.cost.seconds
        nbytes = self.nbytes + chunk.rows * chunk.task.cost.nbytes
        too_large = seconds > CHUNK_SECONDS or nbytes > CHUNK_BYTES
        if self.chunks and (too_large or self.suspect or chunk.suspect):
            return False
        self.seconds, self.nbytes = seconds, nbytes
        self.chunks.append(chunk)
        self._groups.setdefault(_kind(chunk.task), []).append(chunk)
        return True

    def calls(self) -> list[Call]:
        """What to send to the actor."""
        return [_call(group) for group in self._groups.values()]

    def deliver(self, results: list[Any]) -> None:
        """Give each task its share of the results of `calls`."""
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

    def fail(self, error: Exception) -> None:
        """The actor call as a whole raised `error`."""
        _blame(self.chunks, error)

    def survive(self) -> None:
        """The worker was lost. Its death counts against these chunks only if it had them."""
        for chunk in self.chunks:
            if self.sent:
                chunk.task.survive(chunk, alone=len(self.chunks) == 1)
            else:
                chunk.task.repeat(chunk)


class Lane:
    """Tasks that take turns, a chunk each, so that a small one never waits for all of a large."""

    def __init__(self) -> None:
        self._tasks: OrderedDict[Task, None] = OrderedDict()

    def __len__(self) -> int:
        return len(self._tasks)

    def __iter__(self) -> Iterator[Task]:
        return iter(self._tasks)

    def add(self, task: Task) -> None:
        """Let a task with waiting chunks take turns, if it does not already."""
        self._tasks[task] = None

    def discard(self, task: Task) -> None:
        """Forget the task, if it is here."""
        self._tasks.pop(task, None)

    def take(self) -> Batch:
        """The next chunk of each task in turn, for as many as fit in one actor call."""
        batch = Batch()
        for _ in range(len(self._tasks)):
            task = next(iter(self._tasks))
            if not batch.add(task.waiting[0]):
                break
            task.waiting.popleft()
            if task.waiting:
                self._tasks.move_to_end(task)
            else:
                del self._tasks[task]
        return batch


def _kind(task: Task) -> Hashable:
    """Equal for tasks whose rows may be stacked."""
    if task.columns is None:
        return task
    layout = tuple((name, array.shape[1:], array.dtype) for name, array in task.columns.items())
    return task.function, task.args, layout


def _call(group: list[Chunk]) -> Call:
    task = group[0].task
    if task.columns is None:
        return Call(task.function, task.args, task.key)
    return Call(task.function, (join([chunk.columns for chunk in group]), *task.args), None)


def _blame(chunks: list[Chunk], error: Exception) -> None:
    """Fail the task that caused `error`. If it may be any of several, try each alone."""
    if len(chunks) == 1:
        chunks[0].task.fail(error)
    else:
        for chunk in chunks:
            chunk.task.repeat(chunk)
