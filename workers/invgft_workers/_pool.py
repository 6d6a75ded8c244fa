"""The pool as its callers see it."""

import asyncio
import itertools
import logging
import time
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, Self, TypeVar, TypeVarTuple, cast

from invgft_workers._errors import PoolError, Unavailable
from invgft_workers._fleet import Fleet
from invgft_workers._limits import Limits, Load
from invgft_workers._scheduler import Scheduler
from invgft_workers._sizing import Elastic
from invgft_workers._task import Columns, Cost, Priority, Task
from invgft_workers._worker import PULSE, WorkerInfo

logger = logging.getLogger("invgft.pool")

Result = TypeVar("Result")
Args = TypeVarTuple("Args")


@dataclass(frozen=True)
class Stats:
    """The pool's load now, and its totals since it started."""

    workers: int
    queued: dict[Priority, int]  # tasks, waiting or running
    queued_bytes: int
    calls: int
    retries: int
    restarts: int


class Pool:
    """Runs module-level functions on Ray actors. Enter it on an event loop, inside `connect`.

    There is a worker for each free core of the cluster, up to `size`, or as many as an `Elastic`
    size needs. With `resource`, only nodes that have it count. Each worker runs `warm_up` first.
    Pools that are `shared` divide the cores fairly if there are too few for all that they want.

    Work whose worker dies runs again, so a function must be safe to repeat. Cancelling the caller
    drops whatever has not started. What runs gets a BaseException within two seconds, and if it
    has not stopped after two more, its worker is replaced.
    """

    def __init__(
        self,
        size: int | Elastic | None = None,
        *,
        resource: str | None = None,
        shared: bool = False,
        warm_up: Callable[[], object] | None = None,
        limits: Limits | None = None,
    ) -> None:
        self.failure: str | None = None
        """Why the pool can never work again. Its owner should then exit."""
        self._limits = limits = limits or Limits()
        self._elastic = size if isinstance(size, Elastic) else None
        self._scheduler = Scheduler()
        self._fleet = Fleet(
            self._scheduler.serve_worker,
            size=size,
            resource=resource,
            shared=shared,
            warm_up=warm_up,
            limits=limits,
        )
        self._loads = {priority: Load() for priority in Priority}
        self._keys = itertools.count()
        self._background: list[asyncio.Task[None]] = []
        self._stranded = False  # for longer than the patience, a worker was wanted and none came
        self._failed = asyncio.Event()

    async def __aenter__(self) -> Self:
        loops = self._fleet.run(self._fail), self._report_demand(), self._refuse_when_stranded()
        self._background = [asyncio.create_task(loop) for loop in loops]
        for task in self._background:
            task.add_done_callback(lambda done: done.cancelled() or self._fail(done.exception()))
        return self

    async def __aexit__(self, *_: object) -> None:
        background, self._background = self._background, []
        for priority in Priority:
            self._refuse_waiting(priority)
        for task in background:
            task.cancel()
        await asyncio.wait(background)

    @property
    def size(self) -> int:
        """The number of warm workers."""
        return len(self._scheduler.workers)

    @property
    def capacity(self) -> int:
        """For how many workers a job should submit work. An elastic pool grows only if it waits."""
        if self._elastic is None:
            return self.size
        return self._elastic.most or 2 * self.size + 1

    @property
    def ready(self) -> bool:
        """Whether work that came now would be solved. An elastic pool may first start a worker."""
        resting = self._elastic is not None and not self._stranded
        return not self.failure and (self.size > 0 or resting)

    async def wait_ready(self) -> None:
        """Wait until the first workers are all warm. Raises Unavailable if they cannot start."""
        await self._fleet.wait_settled()

    async def wait_failed(self) -> None:
        """Wait until `failure` is set."""
        await self._failed.wait()

    async def call(
        self,
        function: Callable[[*Args], Result],
        *args: *Args,
        cost: Cost,
        priority: Priority = Priority.DIRECT,
    ) -> Result:
        """`function(*args)`, on any worker. `cost.nbytes` counts the arguments and the result.

        Raises what the function raises, Overloaded or Unavailable if it may be tried again later,
        and WorkerLost if it killed its worker on every try.
        """
        (result,) = await self._run(Task(function, args, cost, priority))
        return cast(Result, result)

    async def map(
        self,
        function: Callable[..., Columns],
        columns: Columns,
        *args: Hashable,
        cost: Cost,
        priority: Priority = Priority.DIRECT,
        lost: Callable[[Columns], Columns] | None = None,
    ) -> list[Columns]:
        """`function(chunk, *args)` for consecutive chunks of the rows, each row costing `cost`.

        Rows of other callers with equal `function` and `args` may be stacked with these, so a
        row's result must depend on that row alone. A row that kills its worker on every try gets
        `lost(row)` as its result; without `lost`, WorkerLost is raised. Arrays may be read-only,
        on the way in and on the way out.
        """
        return await self._run(Task(function, args, cost, priority, columns, lost))

    def pin(self) -> "Pin":
        """A place for state on one worker."""
        return Pin(self, next(self._keys))

    def workers(self) -> list[WorkerInfo]:
        """The workers that are warm."""
        return [worker.info() for worker in self._scheduler.workers]

    def stats(self) -> Stats:
        """Figures for monitoring."""
        return Stats(
            workers=self.size,
            queued={priority: len(load.tasks) for priority, load in self._loads.items()},
            queued_bytes=sum(load.nbytes for load in self._loads.values()),
            calls=self._scheduler.calls,
            retries=self._scheduler.retries,
            restarts=self._fleet.restarts,
        )

    async def _run(self, task: Task) -> list[Any]:
        direct = task.priority is Priority.DIRECT
        hopeless = self.failure or (self._stranded and not self.size)
        if not self._background or (direct and hopeless):
            raise self._unavailable()
        load = self._loads[task.priority]
        if direct:  # a job bounds what it has in flight by itself
            load.check_room(task, self._limits, self.size)
        task.split(self.size)
        load.add(task)
        if not self.size:
            self._fleet.raise_demand()  # without waiting for the next pulse
        try:
            self._scheduler.add(task)
            return await task.future
        finally:
            load.remove(task)
            if task.waiting:
                self._scheduler.discard(task)
            del task  # its error leads back to this frame, and the cycle would keep its rows

    async def _report_demand(self) -> None:
        """Ask for more workers if work waits at two pulses running, or has no worker at all."""
        before = 0
        while self._elastic:
            await asyncio.sleep(PULSE)
            now = self._scheduler.backlog()
            more = min(before, now) if self.size else now
            self._fleet.set_demand(self.size + more if more else 0)
            before = now

    async def _refuse_when_stranded(self) -> None:
        """A replacement is worth waiting for, but a client should hear of a longer outage."""
        last_content = time.monotonic()
        while True:
            await asyncio.sleep(PULSE)
            resting = self._elastic and not any(load.tasks for load in self._loads.values())
            if self.size or resting:
                last_content = time.monotonic()
            self._stranded = time.monotonic() - last_content > self._limits.patience
            if self._stranded:
                self._refuse_waiting(Priority.DIRECT)

    def _fail(self, error: BaseException | None) -> None:
        """Refuse requests from now on. Jobs only wait, since they resume in the next process."""
        while isinstance(error, BaseExceptionGroup):
            error = error.exceptions[0]
        if error is None or self.failure:
            return
        expected = isinstance(error, PoolError)
        self.failure = str(error) if expected else f"The pool has stopped after {error!r}."
        logger.error("%s", self.failure, exc_info=None if expected else error)
        self._failed.set()
        self._refuse_waiting(Priority.DIRECT)

    def _refuse_waiting(self, priority: Priority) -> None:
        for task in self._loads[priority].tasks:
            task.fail(self._unavailable())

    def _unavailable(self) -> Unavailable:
        if self.failure:
            return Unavailable(f"{self.failure} Try again later.")
        if not self._background:
            return Unavailable("The service is shutting down. Try again.")
        return Unavailable(
            f"No worker has been able to solve for {self._limits.patience:g} s. Try again later."
        )


class Pin:
    """State that stays on one worker, the one with the fewest pins at the first call."""

    def __init__(self, pool: Pool, key: int) -> None:
        self._pool, self._key = pool, key
        self._closed = self._calling = False

    async def call(
        self, function: Callable[[Any, *Args], tuple[Any, Result]], *args: *Args, cost: Cost
    ) -> Result:
        """Run `state, result = function(state, *args)`. Await each call before the next.

        The state is a cache, whose size is its `nbytes`. The function gets None in its place at
        first, after the worker has died, and after the state was dropped for room.
        """
        self._calling = True
        try:
            (result,) = await self._pool._run(Task(function, args, cost, key=self._key))
        finally:
            self._calling = False
            if self._closed:
                self.close()
        return cast(Result, result)

    def close(self) -> None:
        """Free the state, after the call under way if there is one. May be repeated."""
        self._closed = True
        if not self._calling:
            self._pool._scheduler.release(self._key)
