"""Takes each accepted job to its end, a bounded number of chunks at a time."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Iterable
from contextlib import suppress
from datetime import UTC, datetime
from functools import partial
from typing import Self

from invgft import Error
from invgft_service.database.errors import DatabaseAway
from invgft_service.job_models import UNFINISHED, Job, State
from invgft_service.jobs.backtest import BacktestJob
from invgft_service.jobs.benchmark import BenchmarkJob
from invgft_service.jobs.computation import Computation
from invgft_service.jobs.converters import Converters
from invgft_service.jobs.dataset import DatasetJob
from invgft_service.jobs.downloads import Downloads
from invgft_service.jobs.errors import DiskFull, LeaseLost
from invgft_service.jobs.filejob import FileJob
from invgft_service.jobs.folder import Folder
from invgft_service.jobs.leases import Held, Leases
from invgft_service.jobs.progress import Recorder, TimeLeft, wait_for_event
from invgft_service.jobs.records import Record
from invgft_service.jobs.store import Store
from invgft_service.jobs.threads import in_thread
from invgft_service.metrics import Metrics
from invgft_service.settings import Settings
from invgft_workers import Pool

log = logging.getLogger(__name__)

_CHUNKS_PER_WORKER = 2  # one is computed while another is read or stored
_GROWTH_SECONDS = 0.25  # how soon a job notices new workers while none of its chunks ends
# A converter's memory: so much for its libraries, and so many copies of a file that is read whole.
_CONVERTER_BYTES, _CONVERTER_COPIES = 1 << 30, 4
_SWEEP_SECONDS = 60.0
_DISK_RETRY_SECONDS = 5.0
_LAST_DATE = datetime(9999, 1, 1, tzinfo=UTC).timestamp()


class Runner:
    """This front end's share of the jobs, run on its pool. Leaving hands them over."""

    def __init__(self, store: Store, pool: Pool, settings: Settings, metrics: Metrics) -> None:
        self.store, self.pool, self.settings = store, pool, settings
        self.converters = Converters(_CONVERTER_BYTES + _CONVERTER_COPIES * settings.max_body_bytes)
        self.downloads = Downloads(store, self.converters, self._promised)
        self._metrics = metrics
        self._ended = metrics.counter("jobs_finished", "Jobs that have finished.", "kind", "state")
        self._chunks = metrics.counter("job_chunks", "Chunks of jobs computed and stored.", "kind")
        counts = {state: partial(self._count, state) for state in UNFINISHED}
        metrics.gauges("jobs", "Jobs of all front ends that have not finished.", "state", **counts)

    async def __aenter__(self) -> Self:
        self._leases = Leases(self.store, self.pool, self.settings, self._run)
        self._sweeper = asyncio.create_task(self._sweep())
        return self

    async def __aexit__(self, *exception: object) -> None:
        self._sweeper.cancel()
        await self.hand_over()
        await asyncio.wait([self._sweeper])
        await self.downloads.close()
        await self.converters.close()

    def wake(self) -> None:
        """Say that a job has been added to the store, so that it starts at once if it can."""
        self._leases.wake()

    async def hand_over(self) -> None:
        """Run no more jobs. Others go on with them, or this front end after its next start."""
        await self._leases.hand_over()

    def describe(self, record: Record) -> Job:
        """The job as clients see it."""
        ended, kept = record.finished_at, self.settings.job_retention_seconds
        facts = {
            "notes": record.plan.get("notes", []),
            "expires_at": ended and datetime.fromtimestamp(min(ended + kept, _LAST_DATE), UTC),
        }
        if record.state in UNFINISHED and (held := self._leases.held.get(record.id)):
            facts |= {"total": held.total, "seconds_left": held.seconds_left}
        return Job.model_validate(vars(record) | facts)

    async def wait(self, job_id: str, seconds: float) -> None:
        """Wait until the job has ended, but no longer than `seconds`."""
        await self._leases.wait(job_id, seconds)

    async def cancel(self, record: Record) -> None:
        """Stop a job and drop its chunks. A job that has finished stays as it is."""
        if await in_thread(self.store.cancel, record.id):
            self._note_end(record, "cancelled")
            await self._clear_up(record.id)

    async def delete(self, job_id: str) -> None:
        """Stop a job if it runs, and forget it. One that does not exist needs neither."""
        if record := await in_thread(self.store.get, job_id):
            await self.cancel(record)
            await in_thread(self.store.delete, job_id)
            await self.downloads.forget(job_id)
            await self._clear_up(job_id)

    async def require_room(self, folder: Folder, nbytes: int) -> None:
        """Raise DiskFull unless a job can have `nbytes` more. Unused downloads give way."""
        await self.downloads.making_room(lambda: in_thread(folder.require, nbytes))

    def _count(self, state: State) -> int:
        return sum(standing.state == state for standing in self._leases.queue.values())

    def _promised(self) -> int:
        return sum(held.growth for held in self._leases.held.values())

    async def _clear_up(self, job_id: str) -> None:
        await self._leases.stop(job_id)
        self.wake()
        await in_thread(self._tidy, job_id)

    def _tidy(self, job_id: str) -> None:
        with suppress(DatabaseAway):  # a sweep will
            self.store.tidy(job_id)

    async def _run(self, held: Held) -> None:
        """Take a job to its end. If the database goes away first, the job is claimed again."""
        try:
            with suppress(LeaseLost, DatabaseAway):
                await self._end(held.record, *await self._outcome(held))
        finally:
            await in_thread(self._tidy, held.record.id)

    async def _outcome(self, held: Held) -> tuple[State, str | None]:
        try:
            await self._compute(held)
        except Exception as error:
            if isinstance(cause := _first_cause(error), LeaseLost | DatabaseAway):
                raise cause from None
            return "failed", _explain(cause)
        return "succeeded", None

    async def _compute(self, held: Held) -> None:
        job_id = held.record.id
        computation = held.computation = self._computation_for(held.record)
        chunks = await computation.plan()
        finished = await in_thread(self.store.finished_chunks, job_id)
        left = [chunk for chunk in range(len(chunks.weights)) if chunk not in finished]
        if chunks.growth:  # filling the disk first would fail every other job as well
            await self.require_room(self.store.folder(job_id), len(left) * chunks.growth)
            held.growth = max(0, len(left) * chunks.growth)
        pace = held.pace = TimeLeft(sum(chunks.weights[chunk] for chunk in left))
        recorder, counter = Recorder(self.store, job_id), self._chunks.labels(held.record.kind)

        async def step(chunk: int) -> None:
            recorder.add(chunk, await computation.run(chunk))
            pace.advance(chunks.weights[chunk])
            held.growth = max(0, held.growth - chunks.growth)
            counter.inc()

        async with asyncio.TaskGroup() as group:
            group.create_task(recorder.run())
            await _run_each(step, left, self._window)
            recorder.close()
        await computation.conclude()

    def _computation_for(self, record: Record) -> Computation:
        if record.kind == "benchmark":
            return BenchmarkJob(record, self.store, self.pool)
        if record.kind == "backtest":
            return BacktestJob(record, self.store, self.pool, self.converters, self.settings)
        if record.kind == "dataset":
            return DatasetJob(record, self.store, self.pool, self.settings, self._metrics)
        return FileJob(record, self.store, self.pool, self.converters, self.settings, self._metrics)

    def _window(self) -> int:
        """How many chunks of a job may be in flight now."""
        return max(1, _CHUNKS_PER_WORKER * self.pool.capacity)

    async def _end(self, record: Record, state: State, error: str | None = None) -> None:
        def end() -> None:  # in one thread, since the end is what cancels this task
            if self.store.end(record.id, state, error):
                self._note_end(record, state, error)

        while True:
            try:
                return await in_thread(end)
            except DiskFull:
                log.error("No room to record the end of a job", extra={"job": record.id})
                await asyncio.sleep(_DISK_RETRY_SECONDS)

    def _note_end(self, record: Record, state: State, error: str | None = None) -> None:
        self._ended.labels(record.kind, state).inc()
        log.info("Job %s", state, extra={"job": record.id, "kind": record.kind, "why": error})

    async def _sweep(self) -> None:
        """Delete the jobs that have been kept for long enough, and files that were left over."""
        kept = self.settings.job_retention_seconds
        while True:
            try:
                for job_id in await in_thread(self.store.expired, kept):
                    await self.delete(job_id)
                await in_thread(self.store.sweep)
            except DatabaseAway:
                pass
            except Exception:
                log.exception("Could not delete the expired jobs")
            await asyncio.sleep(min(kept / 2, _SWEEP_SECONDS))


async def _run_each(
    step: Callable[[int], Awaitable[None]], chunks: Iterable[int], window: Callable[[], int]
) -> None:
    """Run `step` for each chunk, with up to `window()` of them in flight."""
    in_flight, one_ended = 0, asyncio.Event()

    async def run(chunk: int) -> None:
        nonlocal in_flight
        await step(chunk)
        in_flight -= 1
        one_ended.set()

    async with asyncio.TaskGroup() as group:
        for chunk in chunks:
            while in_flight >= window():
                one_ended.clear()
                await wait_for_event(one_ended, _GROWTH_SECONDS)
            in_flight += 1
            group.create_task(run(chunk))


def _first_cause(error: Exception) -> Exception:
    return _first_cause(error.exceptions[0]) if isinstance(error, ExceptionGroup) else error


def _explain(error: Exception) -> str:
    """Why a job failed, in words for its user. The details of a surprise go to the log."""
    if isinstance(error, Error):
        return str(error)
    log.error("A job failed unexpectedly", exc_info=error)
    cause = getattr(error, "strerror", None) or type(error).__name__
    return f"The service could not finish the job ({cause}). Its log has the details."
