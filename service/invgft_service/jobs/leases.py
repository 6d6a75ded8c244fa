"""Which jobs this front end runs. The database is the queue, and it is read about once a second."""

import asyncio
import contextvars
import logging
import time
from collections.abc import Callable, Coroutine
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any
from weakref import WeakValueDictionary

from invgft_service.database.errors import DatabaseAway
from invgft_service.jobs.computation import Computation
from invgft_service.jobs.progress import TimeLeft, wait_for_event
from invgft_service.jobs.records import Record
from invgft_service.jobs.store import Standing, Store
from invgft_service.settings import Settings
from invgft_workers import Pool

log = logging.getLogger(__name__)

_POLL_SECONDS = 1.0
_RENEWALS_PER_LEASE = 5  # at the least, so that a few may fail or be late


@dataclass
class Held:
    """A job that this front end runs, and what only it knows of that."""

    record: Record
    task: asyncio.Task[None] = field(init=False)
    computation: Computation | None = None
    pace: TimeLeft | None = None
    growth: int = 0  # about how much more of the disk it will take

    @property
    def total(self) -> int:
        return self.computation.total if self.computation else self.record.total

    @property
    def seconds_left(self) -> float | None:
        return self.pace.seconds_left() if self.pace else None


class Leases:
    """Claims free jobs and gives each to `run`, renews their leases, and stops those it loses.

    If `run` returns while its job is unfinished, the job is claimed again later.
    """

    def __init__(
        self,
        store: Store,
        pool: Pool,
        settings: Settings,
        run: Callable[[Held], Coroutine[Any, Any, None]],
    ) -> None:
        self.held: dict[str, Held] = {}
        self.queue: dict[str, Standing] = {}
        """The unfinished jobs of all front ends, at the latest look."""
        self._store, self._pool, self._settings, self._run = store, pool, settings, run
        self._call = store.database.call
        self._period = min(_POLL_SECONDS, settings.lease_seconds / _RENEWALS_PER_LEASE)
        self._renewed = 0.0
        self._just_dropped: set[str] = set()  # not claimed before the next renewal, lest they spin
        self._endings: WeakValueDictionary[str, asyncio.Event] = WeakValueDictionary()
        self._woken, self._leaving = asyncio.Event(), False
        self._watcher = asyncio.create_task(self._watch(), context=contextvars.Context())

    def wake(self) -> None:
        """Look at the queue now, since it has changed."""
        self._woken.set()

    async def wait(self, job_id: str, seconds: float) -> None:
        """Wait until a job has ended, here or elsewhere, but no longer than `seconds`."""
        ended = self._endings.setdefault(job_id, asyncio.Event())
        self.wake()
        await wait_for_event(ended, seconds)

    async def stop(self, job_id: str) -> None:
        """Stop working on a job, if this front end does."""
        if held := self.held.get(job_id):
            held.task.cancel()
            await asyncio.wait([held.task])

    async def hand_over(self) -> None:
        """Stop all jobs, leave them to the other front ends, and claim no more."""
        self._leaving = True
        self.wake()
        await asyncio.wait([self._watcher])  # not cancelled, or a claim might follow the release
        if self.held:
            await asyncio.gather(*map(self.stop, list(self.held)))
            with suppress(DatabaseAway):  # then the leases lapse
                await self._call(self._store.release)

    async def _watch(self) -> None:
        while not self._leaving:
            self._woken.clear()
            try:
                await self._look()
                # Without workers, it leaves the jobs to any front end that has some.
                if not self._store.database.shared or self._pool.ready:
                    await self._renew()
                    await self._claim()
            except DatabaseAway:
                pass  # the database logs that once
            except Exception:
                log.exception("Could not follow the queue of jobs")
            await wait_for_event(self._woken, self._period)

    async def _look(self) -> None:
        endings = list(self._endings.items())  # before the read, which may miss a newer job
        self.queue = queue = await self._call(self._store.queue)
        for job_id, held in self.held.items():
            if not (job_id in queue and queue[job_id].mine):
                held.task.cancel()
        for job_id, ended in endings:
            if job_id not in queue:
                ended.set()

    async def _renew(self) -> None:
        if time.monotonic() - self._renewed >= self._period:
            self._renewed, lease = time.monotonic(), self._settings.lease_seconds
            self._just_dropped.clear()
            for job_id, held in list(self.held.items()):
                await self._call(self._store.renew, job_id, lease, held.total, held.seconds_left)

    async def _claim(self) -> None:
        for job_id, standing in self.queue.items():
            if self._leaving or len(self.held) >= self._settings.max_running_jobs:
                return
            if standing.free and job_id not in self.held and job_id not in self._just_dropped:
                record = await self._call(self._store.claim, job_id, self._settings.lease_seconds)
                if record:
                    self._start(record)
                    self.queue[job_id] = Standing("running", mine=True, free=True)

    def _start(self, record: Record) -> None:
        held = self.held[record.id] = Held(record)
        held.task = asyncio.create_task(self._run(held))
        held.task.add_done_callback(lambda _: self._drop(record.id))

    def _drop(self, job_id: str) -> None:
        del self.held[job_id]
        self._just_dropped.add(job_id)
        self.wake()
