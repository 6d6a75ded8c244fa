"""Keeping the right number of warm workers, as processes die and nodes come and go."""

import asyncio
import itertools
import logging
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from invgft_workers._errors import PoolError, Unavailable, WorkerLost
from invgft_workers._queue import Batch, Lane

if TYPE_CHECKING:
    from invgft_workers._ray import Handle

logger = logging.getLogger("invgft.pool")

PULSE = 1.0  # seconds between pings of a worker, and between looks at the cluster
_PAUSE_AFTER_FAILED_START = 2.0
_STRAGGLERS_GRACE = 30.0  # on a shared cluster, some workers may wait for a core indefinitely


@dataclass(frozen=True)
class WorkerInfo:
    """A worker that is warm."""

    id: str
    node: str
    pid: int
    busy: bool
    calls: int
    sessions: int
    state_bytes: int


@dataclass(eq=False)
class Worker:
    """The front end's record of a warm actor."""

    handle: "Handle"
    id: str
    node: str
    pid: int
    steps: Lane = field(default_factory=Lane)  # the tasks that only this worker can run
    batches: set[Batch] = field(default_factory=set)  # what it runs now: at most one is a job's
    turn: int = 0  # which lane it tries first
    calls: int = 0
    sessions: int = 0
    state_bytes: int = 0

    def info(self) -> WorkerInfo:
        """A snapshot for the outside."""
        busy = bool(self.batches)
        return WorkerInfo(
            self.id, self.node, self.pid, busy, self.calls, self.sessions, self.state_bytes
        )


class Fleet:
    """One worker for each core of the cluster, up to `size`. Each is handed to `employ`."""

    def __init__(
        self,
        employ: Callable[[Worker], Awaitable[None]],
        *,
        size: int | None,
        warm_up: Callable[[], object] | None,
        state_limit: int,
        silence: float,
    ) -> None:
        self._employ, self._size, self._warm_up = employ, size, warm_up
        self._state_limit, self._silence = state_limit, silence
        self._ids = itertools.count(1)
        self._starting: list[asyncio.Task[None]] = []
        self._warm = 0
        self._changed = asyncio.Event()
        self._settled = asyncio.Event()
        self._start_error: PoolError | None = None
        self.restarts = 0

    async def run(self) -> None:
        """Start and replace workers until cancelled, and then end them."""
        from invgft_workers._ray import cluster_cpus

        async with asyncio.TaskGroup() as lives:
            while True:
                self._changed.clear()
                cpus = await asyncio.to_thread(cluster_cpus)
                missing = min(cpus, self._size or cpus) - self._warm
                while len(self._starting) < missing:
                    self._starting.append(lives.create_task(self._live()))
                while len(self._starting) > max(missing, 0):
                    self._starting.pop().cancel()
                await _wait(self._changed, PULSE)

    async def wait_settled(self) -> None:
        """Wait until the first workers are all warm, or one of them cannot start."""
        await self._settled.wait()
        if self._start_error is not None and not self._warm:
            raise Unavailable(f"The workers cannot start. {self._start_error}")

    async def _live(self) -> None:
        """The life of one actor."""
        from invgft_workers._ray import Handle

        handle = Handle(self._state_limit)
        try:
            if worker := await self._start(handle):
                await self._work(worker)
        finally:
            self._changed.set()
            await asyncio.to_thread(handle.kill)

    async def _start(self, handle: "Handle") -> Worker | None:
        try:
            node, pid = await handle.start(self._warm_up)
        except PoolError as error:
            logger.error("A worker could not start: %s", error)
            if not isinstance(error, WorkerLost):
                self._start_error = error
                self._settled.set()
                await asyncio.sleep(_PAUSE_AFTER_FAILED_START)
            return None
        finally:
            self._starting = [life for life in self._starting if life is not asyncio.current_task()]
        if not self._settled.is_set():
            grace = _STRAGGLERS_GRACE if self._starting else 0
            asyncio.get_running_loop().call_later(grace, self._settled.set)
        return Worker(handle, f"worker-{next(self._ids)}", node, pid)

    async def _work(self, worker: Worker) -> None:
        self._warm += 1
        try:
            async with asyncio.TaskGroup() as group:
                group.create_task(self._watch(worker))
                await self._employ(worker)
        except* WorkerLost as losses:
            self.restarts += 1
            cause = losses.exceptions[0]
            logger.warning("Lost %s (pid %d on %s): %s", worker.id, worker.pid, worker.node, cause)
        finally:
            self._warm -= 1

    async def _watch(self, worker: Worker) -> None:
        """Raise WorkerLost once the worker is dead or silent. Ray alone may need a minute."""
        while True:
            await asyncio.sleep(PULSE)
            ping = asyncio.ensure_future(worker.handle.ping())
            try:
                # Counting pulses, not seconds, forgives a pause of this process. A long call gets
                # more of them, since a library may hold the worker's GIL for part of it.
                for pulses in itertools.count():
                    extra = sum(batch.seconds for batch in worker.batches)
                    if pulses * PULSE > self._silence + extra - 2 * PULSE:
                        raise WorkerLost(f"silent for {self._silence:g} s")
                    if (await asyncio.wait([ping], timeout=PULSE))[0]:
                        break
                ping.result()
            finally:
                ping.cancel()


async def _wait(event: asyncio.Event, seconds: float) -> None:
    """Wait for the event, but no longer than `seconds`."""
    timer = asyncio.get_running_loop().call_later(seconds, event.set)
    try:
        await event.wait()
    finally:
        timer.cancel()
