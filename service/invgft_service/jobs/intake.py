"""Accepting a job: the limits, the upload and the Idempotency-Key."""

import asyncio
import dataclasses
import hashlib
import json
import secrets
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager, closing
from typing import Any

from invgft_service import dispatch
from invgft_service.job_models import Kind
from invgft_service.jobs import staging
from invgft_service.jobs.folder import UPLOAD, Folder
from invgft_service.jobs.runner import Runner
from invgft_service.jobs.store import Record
from invgft_service.jobs.work import in_thread
from invgft_service.operations import OPERATIONS
from invgft_service.problems import Problem
from invgft_service.study import Study

_WRITE_BYTES = 2 << 20  # of an upload, gathered for one write
_CHECKED_BYTES = 8 << 20  # of arrays read before the reply, so that a bad file gets a refusal
_RETRY_SECONDS = 10


class Intake:
    """Turns requests into stored, running jobs."""

    def __init__(self, runner: Runner) -> None:
        self._runner, self._store, self._settings = runner, runner.store, runner.settings
        self._arriving: dict[str, int] = {}  # bytes, by the id that the job will have

    async def submit_file(
        self,
        kind: Kind,
        query: Mapping[str, str],
        body: AsyncIterator[bytes],
        length: int | None,
        key: str | None,
    ) -> Record:
        """Store an upload of `length` bytes, if that is known, as a job."""
        parameters = staging.parse(OPERATIONS[kind], query).parameters
        digest = _digest(kind, parameters)
        self._check_upload(length or 0)
        if earlier := await in_thread(self._store.with_key, key):
            async for piece, _, _ in self._pieces(body):
                await in_thread(digest.update, piece)
            return _repeated(earlier, digest.hexdigest())

        async with self._place() as job_id:
            folder = self._store.folder(job_id)
            self._reserve(job_id, length or 0)
            await in_thread(folder.require, length or 0)
            async for piece, size, last in self._pieces(body):
                self._reserve(job_id, size)
                await in_thread(folder.append, UPLOAD, piece, last)
                if key is not None:
                    await in_thread(digest.update, piece)
            record = Record(id=job_id, kind=kind, parameters=parameters, upload_bytes=size)
            record = await in_thread(self._look_inside, record, folder)
            return await self._accept(record, key, digest.hexdigest())

    async def submit_benchmark(self, study: Study, key: str | None) -> Record:
        """Store a study as a job."""
        parameters = study.model_dump(mode="json", exclude_none=True)
        fingerprint = _digest("benchmark", parameters).hexdigest()
        if earlier := await in_thread(self._store.with_key, key):
            return _repeated(earlier, fingerprint)
        dispatch.check_n(study.largest_n, self._settings)
        if study.seconds > (limit := self._settings.max_benchmark_seconds):
            raise Problem(
                413,
                f"The study would take about {study.seconds:,.0f} s on one core, over the limit of "
                f"{limit:,.0f} s (max_benchmark_seconds). Ask for fewer replications, smaller "
                "designs or fewer methods.",
                "too-much-work",
            )
        async with self._place() as job_id:
            total = sum(cell.count for cell in study.cells())
            record = Record(id=job_id, kind="benchmark", parameters=parameters, total=total)
            return await self._accept(record, key, fingerprint)

    @asynccontextmanager
    async def _place(self) -> AsyncIterator[str]:
        """A place in the queue, and a new id. Unless its job is accepted, nothing is left of it."""
        if len(self._queue()) >= (limit := self._settings.max_queued_jobs):
            raise _queue_full(f"{limit:,} unfinished jobs (max_queued_jobs)")
        job_id = secrets.token_hex(16)
        self._arriving[job_id] = 0
        try:
            yield job_id
        finally:
            del self._arriving[job_id]
            await in_thread(self._store.tidy, job_id)

    def _queue(self) -> dict[str, int]:
        return self._runner.backlog | self._arriving

    def _reserve(self, job_id: str, nbytes: int) -> None:
        self._arriving[job_id] = max(self._arriving[job_id], nbytes)
        queue, limit = self._queue(), self._settings.max_queued_job_bytes
        if len(queue) > 1 and sum(queue.values()) > limit:  # alone, it would wait for ever
            raise _queue_full(f"{limit:,} bytes of unfinished jobs (max_queued_job_bytes)")

    def _check_upload(self, nbytes: int) -> None:
        if nbytes > (limit := self._settings.max_upload_bytes):
            raise Problem(
                413,
                f"The file is over the limit of {limit:,} bytes (max_upload_bytes). "
                "Split it into several jobs.",
                "body-too-large",
                limit=limit,
            )

    async def _pieces(self, body: AsyncIterator[bytes]) -> AsyncIterator[tuple[bytes, int, bool]]:
        """The body in pieces worth a write: each, the size so far, and whether it is the last."""
        patience = self._settings.request_timeout_seconds
        held: list[bytes] = []
        size = passed = 0
        while True:
            try:
                async with asyncio.timeout(patience):
                    piece = await anext(body, b"")
            except TimeoutError:
                detail = f"The upload stood still for {patience:g} s. Submit the job again."
                raise Problem(408, detail) from None
            held.append(piece)
            size += len(piece)
            self._check_upload(size)
            if not piece or size - passed >= _WRITE_BYTES:
                yield b"".join(held), size, not piece
                held, passed = [], size
            if not piece:
                return

    def _look_inside(self, record: Record, folder: Folder) -> Record:
        """Stage the start of an upload. For a small one that is all, and the record gets a plan."""
        with closing(staging.stage(record, folder, self._settings)) as steps:
            seen = next(step for step in steps if step.plan or step.nbytes > _CHECKED_BYTES)
        return dataclasses.replace(record, total=seen.total, plan=dict(seen.plan or {}))

    async def _accept(self, record: Record, key: str | None, fingerprint: str) -> Record:
        if key is not None:
            record = dataclasses.replace(record, idempotency_key=key, fingerprint=fingerprint)
        stored = await in_thread(self._store.add, record)
        if stored.id != record.id:  # a twin that arrived at the same time came first
            return _repeated(stored, fingerprint)
        self._runner.launch(record)
        return record


def _digest(kind: Kind, parameters: Mapping[str, Any]) -> "hashlib._Hash":
    """The start of a request's fingerprint. The bytes of its file follow."""
    return hashlib.sha256(json.dumps([kind, parameters], sort_keys=True).encode())


def _repeated(earlier: Record, fingerprint: str) -> Record:
    if fingerprint != earlier.fingerprint:
        raise Problem(
            422,
            f"This Idempotency-Key belongs to job {earlier.id}, which has another file or other "
            "options. Use a new key for a new job.",
            "idempotency-key-reused",
        )
    return earlier


def _queue_full(limit: str) -> Problem:
    detail = f"The queue is at its limit of {limit}. Wait for a job to finish, or cancel one."
    return Problem(429, detail, "too-many-jobs", _RETRY_SECONDS)
