"""The client's methods for jobs."""

import io
import math
import os
import shutil
import tempfile
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import IO, Any, Literal, TypeAlias
from urllib.parse import quote

import httpx

from invgft import InvalidInput
from invgft._operations import check_choice
from invgft._operations.labels import text_of
from invgft_service import formats, wire
from invgft_service.client._batches import Progress
from invgft_service.client._connection import Connection
from invgft_service.client._download import Download
from invgft_service.client._errors import JobFailed, ServiceError, Unreachable, understanding
from invgft_service.client._transport import Request
from invgft_service.formats import codec
from invgft_service.job_models import Job, State

File: TypeAlias = str | os.PathLike[str] | IO[bytes]

ENDINGS = (*formats.MEDIA_TYPES, "html")
PIECE_BYTES = 2**20
LONGEST_WAIT = 20.0  # seconds in one request, which proxies allow by default
PROGRESS_SECONDS = 0.5  # between two reports of progress


class JobMethods:
    _connection: Connection

    async def submit(
        self,
        /,
        kind: Literal["inverse", "forward"],
        file: File,
        *,
        progress: Progress | None = None,
        **options: Any,
    ) -> Job:
        """Upload a file, and start a job on it.

        Args:
            kind: The operation to apply to each item of the file.
            file: A path or a binary stream, in any format that invgft reads.
            progress: Called with the bytes sent so far, and the bytes in all.
            options: Those of the operation and of reading files, and `outputs`.

        Raises:
            InvalidInput: The file or an option is bad, or the file is over a limit.
            ServiceError: The queue stayed full, or the service's disk is full.
        """
        check_choice("kind", kind, ("inverse", "forward"))
        return await self._upload(kind, file, progress, options)

    async def submit_backtest(
        self,
        /,
        file: File,
        *,
        groups: Any = None,
        weights: Any = None,
        progress: Progress | None = None,
        **options: Any,
    ) -> Job:
        """Upload daily returns, and start `invgft.models.backtest` on them as a job.

        Its result is the table of held-out days, such as `download(job, "days.csv")` saves.

        Args:
            file: A path or a binary stream, with a row for each day and a column for each asset.
            groups: The group of each asset, as a dict, a Series or a list.
            weights: The holding of each asset, likewise. By default they have equal shares.
            progress: Called with the bytes sent so far, and the bytes in all.
            options: `window`, `refit_every`, `level`, `dist`, `volatility`, and those of reading.

        Raises:
            InvalidInput: The returns or an option are bad, or the file is over a limit.
            ServiceError: The queue stayed full, or the service's disk is full.
        """
        if options.get("volatility", "") is None:  # as in the library, where it is no default
            options["volatility"] = "none"
        options |= {"groups": _by_asset("groups", groups), "weights": _by_asset("weights", weights)}
        return await self._upload("backtest", file, progress, options)

    async def submit_dataset(
        self,
        /,
        operation: str,
        source: str | os.PathLike[str],
        destination: str | os.PathLike[str],
        **options: Any,
    ) -> Job:
        """Start a job whose workers read `source` and write to the folder `destination`.

        Both are absolute paths or s3:// URIs under the service's `storage_roots`. The options are
        `column`, one for each further input such as `y`, `outputs`, `drop`, `n`, `sync` and those
        of the operation.
        """
        places = {"source": os.fspath(source), "destination": os.fspath(destination)}
        body = codec.dump_json({"operation": operation, **places, **options})
        return await self._start("/jobs/dataset", {"Content-Type": wire.JSON}, body)

    async def submit_benchmark(self, /, **study: Any) -> Job:
        """Start a benchmark, from a `preset` or from `designs`, `methods`, `replications`, `seed`.

        Raises InvalidInput if the study is bad or too large.
        """
        return await self._start(
            "/jobs/benchmark", {"Content-Type": wire.JSON}, codec.dump_json(study)
        )

    async def job(self, job: Job | str, *, wait: float | None = None) -> Job:
        """The state of a job, given as a Job or by its id.

        With `wait`, the answer comes when the job ends, or after that many seconds. Raises
        ServiceError if there is no such job.
        """
        if wait is not None and not wait >= 0:
            raise InvalidInput(f"wait must be a number of seconds, not {wait!r}.")
        deadline = time.monotonic() + (wait or 0)
        while True:
            left = deadline - time.monotonic()
            seconds = max(0, min(left, LONGEST_WAIT, self._connection.timeout / 2))
            query = f"?wait={seconds:.3f}" if seconds else ""
            job = await self._ask(Request("GET", _path(job) + query))
            if job.finished or time.monotonic() >= deadline:
                return job

    async def jobs(
        self, *, state: State | None = None, limit: int | None = None, before: str | None = None
    ) -> list[Job]:
        """Up to `limit` jobs, newest first, and only those in `state` if that is given.

        For the next page, pass the last one's id as `before`.
        """
        query = wire.query({"state": state, "limit": limit, "before": before})
        response = await self._connection.send(Request("GET", f"/jobs?{query}"))
        with understanding(response):
            return [Job.model_validate(each) for each in response.json()]

    async def wait(
        self,
        job: Job | str,
        *,
        progress: Callable[[Job], object] | None = None,
        timeout: float | None = None,  # noqa: ASYNC109  (the blocking client has no other way)
    ) -> Job:
        """The job once it has succeeded. `progress` is called with each state that is seen.

        Raises JobFailed if it failed or was cancelled, and TimeoutError after `timeout` seconds.
        """
        deadline = time.monotonic() + (math.inf if timeout is None else timeout)
        seconds = 0.0
        while True:
            job = await self.job(job, wait=seconds)
            if progress:
                progress(job)
            if job.state == "succeeded":
                return job
            if job.finished:
                ending = f"failed: {job.error}" if job.state == "failed" else "was cancelled."
                error = JobFailed(f"Job {job.id} {ending}")
                error.job = job
                raise error
            if (left := deadline - time.monotonic()) <= 0:
                raise TimeoutError(f"Job {job.id} is still {job.state} after {timeout:g} s.")
            seconds = min(left, PROGRESS_SECONDS) if progress else left

    async def result(self, job: Job | str, *, format: str | None = None) -> bytes:
        """The result of a job that has succeeded: NPZ for `submit`, and else JSON.

        `format` is the ending of another, such as "csv". Raises InvalidInput if that cannot hold
        the result, and ServiceError if there is no result or it is damaged.
        """
        await self._fetch(job, format, content := io.BytesIO())
        return content.getvalue()

    async def download(self, job: Job | str, file: File, *, format: str | None = None) -> None:
        """Stream `result` to a path or a binary stream. It is written whole or not at all.

        The ending of the file's name chooses the format, unless `format` does; "html" is a
        benchmark's report. A name without an ending gets the default. If the connection breaks,
        the download goes on from where it was.

        Raises:
            InvalidInput: The ending is unknown, or the format cannot hold the result.
            ServiceError: There is no result, or it is damaged or came changed.
        """
        target = Path(file) if isinstance(file, str | os.PathLike) else file
        format = format or _format_by_ending(target)
        with formats.replacing(target) as sink:
            if format == "html":
                sink.write((await self.report(job)).encode())
            else:
                await self._fetch(job, format, sink)

    async def report(self, job: Job | str) -> str:
        """The HTML report of a benchmark that has succeeded."""
        return (await self._connection.send(Request("GET", f"{_path(job)}/report"))).text

    async def cancel(self, job: Job | str) -> Job:
        """Stop a job, unless it has finished."""
        return await self._ask(Request("POST", f"{_path(job)}/cancel"))

    async def delete(self, job: Job | str) -> None:
        """Remove a job and its result."""
        await self._connection.send(Request("DELETE", _path(job)))

    async def _fetch(self, job: Job | str, format: str | None, file: IO[bytes]) -> None:
        """Keep asking while each round of retries brings more, or the service still converts."""
        download, timeouts = Download(file), 0
        target = f"{_path(job)}/result?{wire.query({'format': format})}"
        while True:
            before = download.received
            try:
                await self._connection.send(Request("GET", target, download=download))
            except Unreachable as error:
                slow = isinstance(error.__cause__, httpx.ReadTimeout)
                timeouts += slow
                again = slow and timeouts <= self._connection.retries
                if not (again or (self._connection.retries and download.received > before)):
                    raise
            else:
                if download.is_whole():
                    return
                if download.received <= before:
                    raise ServiceError(f"The result ends after {before:,} bytes. Check the proxy.")

    async def _upload(
        self, kind: str, file: File, progress: Progress | None, options: dict[str, Any]
    ) -> Job:
        with ExitStack() as stack:
            if isinstance(file, str | os.PathLike):
                options = {"filename": Path(file).name} | options
                file = stack.enter_context(Path(file).open("rb"))  # noqa: ASYNC230
            if not file.seekable():  # a retry has to read it again
                pipe, file = file, stack.enter_context(tempfile.TemporaryFile())
                shutil.copyfileobj(pipe, file)
                file.seek(0)
            start = file.tell()
            size = file.seek(0, os.SEEK_END) - start
            return await self._start(
                f"/jobs/{kind}?{wire.query(options)}",
                {"Content-Length": str(size)},
                partial(_pieces, file, start, size, progress),
            )

    async def _start(self, target: str, headers: dict[str, str], body: Any) -> Job:
        key = {"Idempotency-Key": uuid.uuid4().hex}  # so that a retry starts no second job
        return await self._ask(Request("POST", target, headers | key, body))

    async def _ask(self, request: Request) -> Job:
        response = await self._connection.send(request)
        with understanding(response):
            return Job.model_validate_json(response.content)


def _by_asset(name: str, values: Any) -> str | None:
    """A dict, a Series or a list as JSON."""
    if values is None:
        return None
    if not hasattr(values, "items"):
        return codec.dump_json(list(values)).decode()
    if len(named := {text_of(asset): value for asset, value in values.items()}) < len(values):
        raise InvalidInput(f"{name} names an asset twice.")
    return codec.dump_json(named).decode()


def _format_by_ending(file: Path | IO[bytes]) -> str | None:
    """A stream's name may be a temporary one, so only a path's unknown ending is refused."""
    name = file if isinstance(file, Path) else Path(str(getattr(file, "name", "")))
    ending = name.suffix[1:].lower()
    if ending and isinstance(file, Path):
        check_choice("ending", ending, ENDINGS)
    return ending if ending in ENDINGS else None


def _path(job: Job | str) -> str:
    return f"/jobs/{quote(job.id if isinstance(job, Job) else job, safe='')}"


def _pieces(file: IO[bytes], start: int, size: int, progress: Progress | None) -> Iterator[bytes]:
    file.seek(start)
    for done in range(0, size, PIECE_BYTES):
        yield (piece := file.read(min(PIECE_BYTES, size - done)))
        if progress:
            progress(done + len(piece), size)
