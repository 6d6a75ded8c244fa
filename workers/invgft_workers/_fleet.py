"""Keeping the right number of warm workers, as processes die and nodes and work come and go."""

import asyncio
import itertools
import logging
import sys
import time
from collections import Counter
from collections.abc import Awaitable, Callable
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING

from invgft_workers._errors import NoFreeCore, PoolError, Unavailable, WorkerLost
from invgft_workers._limits import Limits
from invgft_workers._sharing import Notice, Sharing
from invgft_workers._sizing import Elastic, pack, spread
from invgft_workers._worker import PULSE, Ending, Worker

if TYPE_CHECKING:
    from invgft_workers._ray import Handle

logger = logging.getLogger("invgft.pool")

_HEAD_PULSES = 15  # without an answer from Ray's head, until the pool gives up
_REPORT_SECONDS = 0.2  # until Ray has reported that the core of an ended actor is free
_PAUSE_AFTER_FAILED_START = 2.0
_SURPLUS_SECONDS = 2 * PULSE  # until workers are given back, since the pools' notices lag
_STRAGGLERS_GRACE = 30.0  # after the latest worker: one on a silent node may never start


@dataclass
class _Start:
    """An actor that is not warm yet."""

    node: str | None  # None if it was asked for with no core free
    alive: bool = False

    @property
    def has_core(self) -> bool:
        return self.alive or self.node is not None


class Fleet:
    """Starts workers on free cores, hands each to `serve_worker`, and replaces those that end.

    It asks for a core that is not free only if it is elastic and work waits, since an autoscaler
    adds a node for every such request.
    """

    def __init__(
        self,
        serve_worker: Callable[[Worker], Awaitable[Ending | WorkerLost]],
        *,
        size: int | Elastic | None,
        resource: str | None,
        shared: bool,
        warm_up: Callable[[], object] | None,
        limits: Limits,
    ) -> None:
        self._serve_worker, self._size, self._resource = serve_worker, size, resource
        self._warm_up, self._limits = warm_up, limits
        self._sharing = Sharing(resource) if shared else None
        self._within_share = time.monotonic()  # when it last held no more than its share
        self._ids = itertools.count(1)
        self._starting: dict[asyncio.Task[None], _Start] = {}
        self._warm: list[Worker] = []
        self._demand = 0
        self._changed = asyncio.Event()
        self._settled = asyncio.Event()
        self._grace: asyncio.TimerHandle | None = None
        self._start_error: Exception | None = None
        self.restarts = 0

    async def run(self, report: Callable[[Exception], None]) -> None:
        """Start and replace workers until cancelled, and then end them.

        An error that ends it sooner goes to `report` first, since ending workers needs Ray.
        """
        # With a thread of its own, no other work can make Ray's head seem silent.
        thread = ThreadPoolExecutor(1, thread_name_prefix="invgft-fleet")
        try:
            async with asyncio.TaskGroup() as lives:
                try:
                    await self._keep_size(lives, thread)
                except Exception as error:
                    report(error)
                    raise
        finally:
            if self._sharing:
                thread.submit(self._sharing.leave)
            await asyncio.to_thread(thread.shutdown)  # so that no call into Ray outlives Ray

    def raise_demand(self) -> None:
        """Say that work waits, without knowing how much."""
        self.set_demand(self._demand or 1)

    def set_demand(self, workers: int) -> None:
        """Say how many workers in all could be kept busy, or 0 if no work waits."""
        if isinstance(self._size, Elastic) and workers != self._demand:
            self._demand = workers
            self._changed.set()

    async def wait_settled(self) -> None:
        """Wait until the first workers are all warm, or one of them cannot start."""
        await self._settled.wait()
        if self._start_error is not None and not self._warm:
            raise Unavailable(f"The workers cannot start. {self._start_error}")

    async def _keep_size(self, lives: asyncio.TaskGroup, thread: Executor) -> None:
        for look in itertools.count():
            self._changed.clear()
            wanted = self._wanted(first_look=not look)
            for node in self._adjust(wanted, *await self._look(thread, wanted)):
                self._starting[lives.create_task(self._live(node))] = _Start(node)
            self._note_progress(first_look=not look)
            with suppress(TimeoutError):
                async with asyncio.timeout(PULSE):
                    await self._changed.wait()

    def _wanted(self, first_look: bool) -> int:
        size = self._size
        if not isinstance(size, Elastic):
            return size or sys.maxsize
        # Even a pool that rests with no workers starts one at first, and gives it back at once.
        # That has the kernels compiled before a request needs them, and shows a broken install.
        least = max(size.least, 1) if first_look else size.least
        return max(least, min(self._demand, size.most or self._demand))

    async def _look(self, thread: Executor, wanted: int) -> tuple[dict[str, int], int | None]:
        """The free cores of each node, and the limit that fairness sets at present, if any.

        Raises PoolError after too long without an answer.
        """
        from invgft_workers._ray import free_cores

        held = len(self._warm) + sum(start.has_core for start in self._starting.values())

        def ask() -> tuple[dict[str, int], int | None]:
            free, own = free_cores(self._resource), Notice(held, max(held, wanted))
            return free, self._sharing.limit(own, sum(free.values())) if self._sharing else None

        answer = None
        for _ in range(_HEAD_PULSES):
            answer = answer or asyncio.wrap_future(thread.submit(ask))
            try:
                if (await asyncio.wait([answer], timeout=PULSE))[0]:
                    return answer.result()
            except PoolError:
                raise
            except Exception:
                logger.exception("Ray did not say which cores are free.")
                answer = None
                await asyncio.sleep(PULSE)
        raise PoolError(f"Ray's head has not answered for {_HEAD_PULSES * PULSE:g} s.")

    def _adjust(self, wanted: int, free: dict[str, int], limit: int | None) -> list[str | None]:
        """Give back what is not needed. Returns the node for each new actor, or None for any."""
        taken = Counter(start.node for start in self._starting.values())  # perhaps not reported yet
        free = {node: cores - taken[node] for node, cores in free.items()}
        self._give_back_surplus(limit)
        size, wanted = self._size, wanted if limit is None else min(wanted, limit)
        if not isinstance(size, Elastic):
            return list(itertools.islice(spread(free), self._missing(wanted)))
        self._withdraw(wanted if self._demand else 0)
        for worker in self._idle_workers(size):
            worker.end(Ending.IDLE)
        anywhere = itertools.repeat(None) if self._demand and size.most else ()
        return list(itertools.islice(itertools.chain(pack(free), anywhere), self._missing(wanted)))

    def _give_back_surplus(self, limit: int | None) -> None:
        if limit is None or len(self._warm) <= limit:
            self._within_share = time.monotonic()
        elif time.monotonic() - self._within_share > _SURPLUS_SECONDS:
            for worker in sorted(self._warm, key=lambda each: each.idle_seconds)[limit:]:
                worker.end(Ending.SURPLUS)

    def _missing(self, wanted: int) -> int:
        return max(0, wanted - len(self._warm) - len(self._starting))

    def _withdraw(self, wanted: int) -> None:
        """Take back requests for cores that were not free, down to `wanted` workers in all."""
        for life, start in reversed(list(self._starting.items())):
            surplus = len(self._warm) + len(self._starting) > wanted
            if surplus and not start.has_core:
                del self._starting[life]
                life.cancel()

    def _idle_workers(self, size: Elastic) -> list[Worker]:
        """Those to give back, newest first, so that the nodes that were added become empty."""
        idle = [each for each in reversed(self._warm) if each.idle_seconds > size.idle_seconds]
        return idle[: max(0, len(self._warm) - size.least)]

    def _note_progress(self, first_look: bool) -> None:
        if self._starting:
            return
        if self._warm or isinstance(self._size, Elastic):
            self._settled.set()
        elif first_look:
            where = f" on a node with the resource {self._resource!r}" if self._resource else ""
            logger.warning("No core is free%s. Waiting for one.", where)

    async def _live(self, node: str | None) -> None:
        """The life of one actor."""
        from invgft_workers._ray import Handle

        handle = Handle(self._limits.state_bytes, self._resource, node)
        try:
            worker = await self._start(handle)
            if worker and not self._starts_at_rest():
                await self._work(worker)
        finally:
            await asyncio.to_thread(handle.kill)
        asyncio.get_running_loop().call_later(_REPORT_SECONDS, self._changed.set)

    def _starts_at_rest(self) -> bool:
        """Whether the pool is still starting, and wants no workers for now."""
        rests_empty = isinstance(self._size, Elastic) and not self._size.least
        return rests_empty and not self._demand and not self._settled.is_set()

    async def _start(self, handle: "Handle") -> Worker | None:
        life = asyncio.current_task()
        assert life is not None
        try:
            await handle.ping()
            self._starting[life].alive = True
            node, pid = await handle.start(self._warm_up)
        except NoFreeCore:
            return None  # another tenant was quicker
        except PoolError as error:
            logger.error("A worker could not start: %s", error)
            if not isinstance(error, WorkerLost):
                self._start_error = error
                self._settled.set()
                await asyncio.sleep(_PAUSE_AFTER_FAILED_START)
            return None
        finally:
            self._starting.pop(life, None)
        if self._grace:
            self._grace.cancel()
        seconds = _STRAGGLERS_GRACE if self._starting else 0
        self._grace = asyncio.get_running_loop().call_later(seconds, self._settled.set)
        return Worker(handle, f"worker-{next(self._ids)}", node, pid, self._limits.silence)

    async def _work(self, worker: Worker) -> None:
        self._warm.append(worker)
        try:
            cause = await self._serve_worker(worker)
        finally:
            self._warm.remove(worker)
        name = f"{worker.id} (pid {worker.pid} on {worker.node})"
        if cause in (Ending.IDLE, Ending.SURPLUS):
            logger.info("Gave back %s: %s", name, cause.value)
            return
        self.restarts += 1
        if isinstance(cause, Ending):
            logger.warning("Replacing %s: %s", name, cause.value)
        else:
            logger.warning("Lost %s: %s", name, cause)
