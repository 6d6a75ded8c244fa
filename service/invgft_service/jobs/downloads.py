"""The results that are being downloaded. Requests for the same one share its preparation."""

import asyncio
import contextvars
import secrets
import shutil
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple, TypeVar, cast

import filelock

from invgft import Error
from invgft_service.jobs import export
from invgft_service.jobs.content import Content
from invgft_service.jobs.converters import Converters
from invgft_service.jobs.errors import DiskFull
from invgft_service.jobs.folder import NO_ROOM, OUTPUT
from invgft_service.jobs.plans import Layout
from invgft_service.jobs.records import Record
from invgft_service.jobs.store import Store
from invgft_service.jobs.threads import in_thread

Result = TypeVar("Result")

KEPT_SECONDS = 30.0  # after its last request, for a client that comes back or reads in ranges
_MOST_UNUSED = 32  # downloads that are kept like this
_AT_ONCE = 2  # results in NPZ or NPY are prepared, and as many in other formats


class _Key(NamedTuple):
    job_id: str
    file_format: str
    parts: int  # changes with their files, so that those are checked again


@dataclass(eq=False)
class _Download:
    task: asyncio.Task[None] = field(init=False)
    ready: asyncio.Future[Content] = field(default_factory=asyncio.Future)
    users: int = 0
    disk_bytes: int = 0
    expiry: asyncio.TimerHandle | None = None


class Downloads:
    """Prepares the results of uploads. `promised` gives the room that running jobs still need."""

    def __init__(self, store: Store, converters: Converters, promised: Callable[[], int]) -> None:
        self._store, self._converters, self._promised = store, converters, promised
        self._lock = _first_free_lock(store.data_dir / "downloads")
        self._scratch = Path(self._lock.lock_file).with_suffix("")
        _remove(self._scratch)  # what a crash has left
        self._downloads: dict[_Key, _Download] = {}
        self._tasks: set[asyncio.Task[None]] = set()
        self._quick, self._slow = asyncio.Semaphore(_AT_ONCE), asyncio.Semaphore(_AT_ONCE)

    @asynccontextmanager
    async def open(self, record: Record, file_format: str) -> AsyncIterator[Content]:
        """The result of an uploaded job that has succeeded, for the length of the block.

        Raises Damaged or DiskFull, or InvalidInput if the format cannot hold the result.
        """
        folder = self._store.folder(record.id)
        key = _Key(record.id, file_format, hash(tuple(await in_thread(folder.files, OUTPUT))))
        if (download := self._downloads.get(key)) is None:
            download = self._downloads[key] = _Download()
            life = self._keep(key, download, record)
            download.task = asyncio.create_task(life, context=contextvars.Context())
            self._tasks.add(download.task)
            download.task.add_done_callback(self._tasks.discard)
        download.users += 1
        if download.expiry:
            download.expiry.cancel()
        try:
            await asyncio.wait([download.ready])
            if download.ready.cancelled():
                raise Error("The job was deleted, or the service is stopping.")
            yield download.ready.result()
        finally:
            download.users -= 1
            if not download.users and self._downloads.get(key) is download:
                loop = asyncio.get_running_loop()
                download.expiry = loop.call_later(KEPT_SECONDS, self._drop, key)
                for old in self._unused()[:-_MOST_UNUSED]:
                    self._drop(old)

    async def making_room(self, attempt: Callable[[], Awaitable[Result]]) -> Result:
        """`attempt()`, repeated if the disk is full and holds downloads that nobody uses."""
        try:
            return await attempt()
        except DiskFull:
            if not (unused := [key for key in self._unused() if self._downloads[key].disk_bytes]):
                raise
        await asyncio.wait([self._drop(key) for key in unused])
        return await attempt()

    async def forget(self, job_id: str) -> None:
        """End the downloads of a job, and delete their files."""
        if tasks := [self._drop(key) for key in list(self._downloads) if key.job_id == job_id]:
            await asyncio.wait(tasks)

    async def close(self) -> None:
        """End all downloads, and delete their files."""
        for key in list(self._downloads):
            self._drop(key)
        if self._tasks:
            await asyncio.wait(self._tasks)
        self._lock.release()

    def _unused(self) -> list[_Key]:
        return [key for key, download in self._downloads.items() if not download.users]

    def _drop(self, key: _Key) -> asyncio.Task[None]:
        download = self._downloads.pop(key)
        if download.expiry:
            download.expiry.cancel()
        download.ready.cancel()
        download.task.cancel()
        return download.task

    async def _keep(self, key: _Key, download: _Download, record: Record) -> None:
        """Prepare a download, and hold its files until this task is cancelled."""
        folder, scratch = self._store.folder(record.id), self._scratch / secrets.token_hex(8)

        async def prepare() -> export.Export:
            reserved = self._promised() + sum(each.disk_bytes for each in self._downloads.values())
            request = export.ExportRequest(
                folder, record.kind, cast(Layout, record.plan), key.file_format, scratch, reserved
            )
            try:
                return await self._converters.run(export.export, request)
            except Exception:
                await in_thread(_remove, scratch)
                raise

        try:
            async with self._quick if key.file_format in export.UNCONVERTED else self._slow:
                content, download.disk_bytes = await self.making_room(prepare)
            download.ready.set_result(content)
            await asyncio.Future()
        except Exception as error:
            download.ready.set_exception(error)
            download.ready.exception()  # its clients may all have left, which is worth no warning
            self._drop(key)  # the next request tries anew
        finally:
            await in_thread(_remove, scratch)


def _first_free_lock(folder: Path, number: int = 0) -> filelock.BaseFileLock:
    """Front ends with another database than SQLite may share a data folder."""
    lock = filelock.FileLock(folder / f"{number}.lock", timeout=0, thread_local=False)
    try:
        lock.acquire()
    except filelock.Timeout:
        return _first_free_lock(folder, number + 1)
    except OSError as error:
        if error.errno not in NO_ROOM:  # a full disk must not keep the service from starting
            raise
    return lock


def _remove(folder: Path) -> None:
    shutil.rmtree(folder, ignore_errors=True)
