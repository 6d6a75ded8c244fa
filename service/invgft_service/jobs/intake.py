"""Accepting a job: the limits, the upload and the idempotency key."""

import asyncio
import dataclasses
import secrets
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping
from contextlib import asynccontextmanager, suppress
from functools import partial
from typing import Any

from invgft_service import dispatch
from invgft_service.database.errors import DatabaseAway
from invgft_service.job_models import Kind
from invgft_service.jobs import backtest, dataset, staging
from invgft_service.jobs.errors import QueueFull, StudyTooLarge, UploadTooLarge
from invgft_service.jobs.fingerprint import Fingerprint
from invgft_service.jobs.folder import Folder
from invgft_service.jobs.records import Record
from invgft_service.jobs.runner import Runner
from invgft_service.jobs.threads import in_thread
from invgft_service.operations import OPERATIONS
from invgft_service.study import Study

WRITE_BYTES = 2 << 20  # of an upload, gathered for one write
_CHECKED_BYTES = 4 << 20  # of arrays read before the reply, so that a bad file gets a refusal
_CHECKS_AT_ONCE, _CHECK_SECONDS = 2, 30.0


class Intake:
    """Turns requests into stored, running jobs."""

    def __init__(self, runner: Runner) -> None:
        self._runner, self._store, self._settings = runner, runner.store, runner.settings
        self._arriving: dict[str, int] = {}  # bytes so far, by the id that the job will have
        self._checks = asyncio.Semaphore(_CHECKS_AT_ONCE)

    async def submit_file(
        self,
        kind: Kind,
        query: Mapping[str, str],
        body: AsyncIterator[bytes],
        length: int | None,
        key: str | None,
    ) -> Record:
        """Store an upload as a job.

        Its `length`, if the client has stated one, serves to refuse it early. Only the bytes that
        have come take room in the queue, so a client cannot hold more room than it fills.
        """
        parse = backtest.parse if kind == "backtest" else partial(staging.parse, OPERATIONS[kind])
        parameters = parse(query).parameters
        self._check_upload(length or 0)
        earlier = await in_thread(self._store.with_key, key)
        fingerprint = Fingerprint(kind, parameters)
        if earlier:
            async for _ in self._gathered(body, fingerprint):
                pass
            return fingerprint.confirm(earlier)

        async with self._arrival(length or 0) as job_id:
            folder = self._store.folder(job_id)
            await self._runner.require_room(folder, length or 0)
            size = await self._receive(folder, self._gathered(body, fingerprint))
            record = Record(id=job_id, kind=kind, parameters=parameters, upload_bytes=size)
            record = await self._look_inside(record, folder)
            return await self._accept(record, key, fingerprint)

    async def submit_benchmark(self, study: Study, key: str | None) -> Record:
        """Store a study as a job."""

        async def prepare(record: Record) -> Record:
            dispatch.check_n(study.largest_n, self._settings)
            if study.seconds > (limit := self._settings.max_benchmark_seconds):
                raise StudyTooLarge(
                    f"The study would take about {study.seconds:,.0f} s on one core, over the "
                    f"limit of {limit:,.0f} s (max_benchmark_seconds). Ask for fewer "
                    "replications, smaller designs or fewer methods."
                )
            return dataclasses.replace(record, total=sum(cell.count for cell in study.cells()))

        parameters = study.model_dump(mode="json", exclude_none=True)
        return await self.submit("benchmark", parameters, key, prepare)

    async def submit_dataset(self, given: dict[str, Any], key: str | None) -> Record:
        """Store a request for a dataset as a job. Only the workers look at its files."""

        async def prepare(record: Record) -> Record:
            await in_thread(dataset.parse, given, self._settings)
            return record

        return await self.submit("dataset", given, key, prepare)

    async def submit(
        self,
        kind: Kind,
        parameters: dict[str, Any],
        key: str | None,
        prepare: Callable[[Record], Awaitable[Record]],
    ) -> Record:
        """Store a job that its `parameters` describe in full, unless `key` shows it to be stored.

        `prepare` raises to refuse the job, or returns its record, perhaps with a total or a plan.
        """
        earlier = await in_thread(self._store.with_key, key)
        fingerprint = Fingerprint(kind, parameters)
        if earlier:
            return fingerprint.confirm(earlier)
        async with self._arrival(0) as job_id:
            record = await prepare(Record(id=job_id, kind=kind, parameters=parameters))
            return await self._accept(record, key, fingerprint)

    @asynccontextmanager
    async def _arrival(self, nbytes: int) -> AsyncIterator[str]:
        """The id for a new job. Unless that job is accepted, nothing is left of it."""
        job_id = secrets.token_hex(16)
        await self._check_room(job_id, nbytes)
        try:
            yield job_id
        finally:
            self._arriving.pop(job_id, None)
            with suppress(DatabaseAway):  # a sweep will
                await in_thread(self._store.tidy, job_id)

    async def _check_room(self, job_id: str, nbytes: int) -> None:
        self._check_queue(job_id, nbytes, await in_thread(self._store.backlog))

    def _check_queue(self, job_id: str, nbytes: int, backlog: dict[str, int]) -> None:
        """Refuse a job with an upload of `nbytes` if it could not join `backlog`."""
        settings = self._settings
        if len(backlog) >= settings.max_queued_jobs:
            raise _queue_full(f"{settings.max_queued_jobs:,} unfinished jobs (max_queued_jobs)")
        sizes, limit = backlog | self._arriving | {job_id: nbytes}, settings.max_queued_job_bytes
        if len(sizes) > 1 and sum(sizes.values()) > limit:  # alone, it would wait for ever
            raise _queue_full(f"{limit:,} bytes of unfinished jobs (max_queued_job_bytes)")

    def _check_upload(self, nbytes: int) -> None:
        if nbytes > (limit := self._settings.max_upload_bytes):
            raise UploadTooLarge(
                f"The file is over the limit of {limit:,} bytes (max_upload_bytes). "
                "Split it into several jobs."
            )

    async def _receive(self, folder: Folder, lots: AsyncIterator[tuple[list[bytes], int]]) -> int:
        """Store an upload, and give its size. One that stalls early has cost no file or record."""
        upload = folder.write_upload()
        next(upload)
        try:
            async for pieces, size in lots:
                await self._check_room(folder.id, size)
                if folder.id not in self._arriving:
                    await in_thread(self._store.announce, folder.id)
                self._arriving[folder.id] = size
                await in_thread(upload.send, pieces)
            await in_thread(upload.send, None)
        finally:
            await in_thread(upload.close)
        return size

    async def _gathered(
        self, body: AsyncIterator[bytes], fingerprint: Fingerprint
    ) -> AsyncIterator[tuple[list[bytes], int]]:
        """The body in lots worth a write, each with the size so far."""
        held: list[bytes] = []
        size = passed = 0
        async for piece in body:
            held.append(piece)
            size += len(piece)
            self._check_upload(size)
            fingerprint.update(piece)
            if size - passed >= WRITE_BYTES:
                yield held, size
                held, passed = [], size
        yield held, size

    async def _look_inside(self, record: Record, folder: Folder) -> Record:
        """Stage the start of an upload. If that is all it takes, the record gets a plan.

        A file that takes long is accepted unseen. Its job then reads it, and can be cancelled.
        """
        stage_start = partial(staging.stage, enough=_CHECKED_BYTES)
        look = backtest.check if record.kind == "backtest" else stage_start
        try:
            async with asyncio.timeout(_CHECK_SECONDS), self._checks:
                total, plan = await self._runner.converters.run(
                    look, record, folder, self._settings
                )
        except TimeoutError:
            return record
        return dataclasses.replace(record, total=total, plan=dict(plan or {}))

    async def _accept(self, record: Record, key: str | None, fingerprint: Fingerprint) -> Record:
        record = dataclasses.replace(record, idempotency_key=key, fingerprint=str(fingerprint))
        admit = partial(self._check_queue, record.id, record.upload_bytes)
        stored = await in_thread(self._store.add, record, admit)
        self._runner.wake()
        return stored if stored.id == record.id else fingerprint.confirm(stored)


def _queue_full(limit: str) -> QueueFull:
    return QueueFull(f"The queue is at its limit of {limit}. Wait for a job to end, or cancel one.")
