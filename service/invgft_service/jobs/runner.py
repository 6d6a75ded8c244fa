"""Takes each accepted job to its end, a bounded number of chunks at a time."""

import asyncio
import contextvars
import logging
import time
from collections.abc import Awaitable, Callable, Iterable
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Self

from invgft import Error
from invgft_service.job_models import UNFINISHED, Job, State
from invgft_service.jobs.benchmark import Benchmark
from invgft_service.jobs.computation import Chunks, Computation
from invgft_service.jobs.converters import Converters
from invgft_service.jobs.dataset import DatasetJob
from invgft_service.jobs.downloads import Downloads
from invgft_service.jobs.errors import DiskFull
from invgft_service.jobs.filejob import FileJob
from invgft_service.jobs.folder import Folder
from invgft_service.jobs.progress import Recorder, TimeLeft, wait_for_event
from invgft_service.jobs.store import Record, Store
from invgft_service.jobs.threads import in_thread
from invgft_service.metrics import Metrics
from invgft_service.settings import Settings
from invgft_workers import Pool

log = logging.getLogger(__name__)

_CHUNKS_PER_WORKER = 2  # one is computed while another is read or stored
_BYTES_IN_FLIGHT = 512 << 20  # of one job, however large the cluster
_GROWTH_SECONDS = 0.25  # how soon a job notices new workers while none of its chunks ends
# A converter's memory: so much for its libraries, and so many copies of a file that is read whole.
_CONVERTER_BYTES, _CONVERTER_COPIES = 1 << 30, 4
_SWEEP_SECONDS = 60.0
_DISK_RETRY_SECONDS = 5.0
_LAST_DATE = datetime(9999, 1, 1, tzinfo=UTC).timestamp()


@dataclass
class _Active:
    """What only this process knows of an unfinished job."""

    record: Record
    task: asyncio.Task[None]
    computation: Computation | None = None  # from when it is its turn to run
    pace: TimeLeft | None = None
    growth: int = 0  # about how much more of the disk it will take
    ended: asyncio.Event = field(default_factory=asyncio.Event)


class Runner:
    """Runs the jobs of a store on a pool. Entering resumes them; leaving lets them resume later."""

    def __init__(self, store: Store, pool: Pool, settings: Settings, metrics: Metrics) -> None:
        self.store, self.pool, self.settings = store, pool, settings
        self.converters = Converters(_CONVERTER_BYTES + _CONVERTER_COPIES * settings.max_body_bytes)
        self.downloads = Downloads(store, self.converters, self._promised)
        self._active: dict[str, _Active] = {}
        self._turns = asyncio.Semaphore(settings.max_running_jobs)
        self._metrics = metrics
        self._ended = metrics.counter("jobs_finished", "Jobs that have finished.", "kind", "state")
        self._chunks = metrics.counter("job_chunks", "Chunks of jobs computed and stored.", "kind")
        metrics.gauges(
            "jobs",
            "Jobs that have not finished.",
            "state",
            queued=lambda: len(self._active) - self._running(),
            running=self._running,
        )

    async def __aenter__(self) -> Self:
        for record in await in_thread(self.store.unfinished):
            self.launch(record)
        self._sweeper = asyncio.create_task(self._sweep())
        return self

    async def __aexit__(self, *exception: object) -> None:
        tasks = [self._sweeper, *(active.task for active in self._active.values())]
        for task in tasks:
            task.cancel()
        await asyncio.wait(tasks)
        await self.downloads.close()
        await self.converters.close()

    @property
    def backlog(self) -> dict[str, int]:
        """The size of each unfinished job's upload, by id."""
        return {job_id: active.record.upload_bytes for job_id, active in self._active.items()}

    def launch(self, record: Record) -> None:
        """Queue a job that is in the store."""
        task = asyncio.create_task(self._see_through(record), context=contextvars.Context())
        self._active[record.id] = _Active(record, task)

    def describe(self, record: Record) -> Job:
        """The job as clients see it."""
        active = self._active.get(record.id) if record.state in UNFINISHED else None
        ended, kept = record.finished_at, self.settings.job_retention_seconds
        live = {
            "total": active.computation.total if active and active.computation else record.total,
            "seconds_left": active.pace.seconds_left() if active and active.pace else None,
            "notes": record.plan.get("notes", []),
            "expires_at": ended and datetime.fromtimestamp(min(ended + kept, _LAST_DATE), UTC),
        }
        return Job.model_validate(vars(record) | live)

    async def wait(self, job_id: str, seconds: float) -> None:
        """Wait until the job has ended, but no longer than `seconds`."""
        if active := self._active.get(job_id):
            await wait_for_event(active.ended, seconds)

    async def cancel(self, record: Record) -> None:
        """Stop a job and drop its chunks. A job that has finished stays as it is."""
        if active := self._active.get(record.id):
            active.task.cancel()
            await asyncio.wait([active.task])
        await self._end(record, "cancelled")

    async def delete(self, job_id: str) -> None:
        """Stop a job if it runs, and forget it. One that does not exist needs neither."""
        if record := await in_thread(self.store.get, job_id):
            await self.cancel(record)
            await self._forget(job_id)

    async def require_room(self, folder: Folder, nbytes: int) -> None:
        """Raise DiskFull unless a job can have `nbytes` more. Unused downloads give way."""
        await self.downloads.making_room(lambda: in_thread(folder.require, nbytes))

    async def _forget(self, job_id: str) -> None:
        await in_thread(self.store.delete, job_id)
        await self.downloads.forget(job_id)
        await in_thread(self.store.tidy, job_id)  # of what a converter wrote in the meantime

    def _promised(self) -> int:
        return sum(active.growth for active in self._active.values())

    def _running(self) -> int:
        return sum(active.computation is not None for active in list(self._active.values()))

    async def _see_through(self, record: Record) -> None:
        async with self._turns:
            try:
                await self._compute(self._active[record.id])
            except Exception as error:
                await self._end(record, "failed", _explain(error))
            else:
                await self._end(record, "succeeded")

    async def _compute(self, active: _Active) -> None:
        job_id = active.record.id
        await in_thread(self.store.start, job_id)
        computation = active.computation = self._computation_for(active.record)
        chunks = await computation.plan()
        finished = await in_thread(self.store.finished_chunks, job_id)
        left = [chunk for chunk in range(len(chunks.weights)) if chunk not in finished]
        if chunks.growth:  # filling the disk first would fail every other job as well
            await self.require_room(self.store.folder(job_id), len(left) * chunks.growth)
            active.growth = max(0, len(left) * chunks.growth)
        pace = active.pace = TimeLeft(sum(chunks.weights[chunk] for chunk in left))
        recorder, counter = Recorder(self.store, job_id), self._chunks.labels(active.record.kind)

        async def step(chunk: int) -> None:
            recorder.add(chunk, await computation.run(chunk))
            pace.advance(chunks.weights[chunk])
            active.growth = max(0, active.growth - chunks.growth)
            counter.inc()

        async with asyncio.TaskGroup() as group:
            group.create_task(recorder.run())
            await _run_each(step, left, lambda: self._window(chunks))
            recorder.close()
        await computation.conclude()

    def _computation_for(self, record: Record) -> Computation:
        if record.kind == "benchmark":
            return Benchmark(record, self.store, self.pool)
        if record.kind == "dataset":
            return DatasetJob(record, self.store, self.pool, self.settings, self._metrics)
        return FileJob(record, self.store, self.pool, self.converters, self.settings, self._metrics)

    def _window(self, chunks: Chunks) -> int:
        """How many chunks of a job may be in flight now."""
        by_memory = _BYTES_IN_FLIGHT // max(chunks.nbytes, 1)
        return max(1, min(_CHUNKS_PER_WORKER * self.pool.capacity, by_memory))

    async def _end(self, record: Record, state: State, error: str | None = None) -> None:
        while True:
            try:
                ended = await in_thread(self.store.end, record.id, state, error)
                break
            except DiskFull:
                log.error("No room to record the end of a job", extra={"job": record.id})
                await asyncio.sleep(_DISK_RETRY_SECONDS)
        if active := self._active.pop(record.id, None):
            active.ended.set()
        if ended:
            self._ended.labels(record.kind, state).inc()
            log.info("Job %s", state, extra={"job": record.id, "kind": record.kind, "why": error})

    async def _sweep(self) -> None:
        """Delete the jobs that have been kept for long enough."""
        kept = self.settings.job_retention_seconds
        while True:
            try:
                for record in await in_thread(self.store.finished_before, time.time() - kept):
                    await self._forget(record.id)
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


def _explain(error: Exception) -> str:
    """Why a job failed, in words for its owner. The details of a surprise go to the log."""
    while isinstance(error, ExceptionGroup):
        error = error.exceptions[0]
    if isinstance(error, Error):
        return str(error)
    log.error("A job failed unexpectedly", exc_info=error)
    cause = getattr(error, "strerror", None) or type(error).__name__
    return f"The service could not finish the job ({cause}). Its log has the details."
