"""The results that are being downloaded. Requests for the same one share its preparation."""

import asyncio
import contextvars
import os
import secrets
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar, cast

from invgft import Error
from invgft_service.jobs import export
from invgft_service.jobs.chunks import Plan
from invgft_service.jobs.content import Content
from invgft_service.jobs.converters import Converters
from invgft_service.jobs.errors import DiskFull
from invgft_service.jobs.folder import DOWNLOADS, OUTPUT, Folder
from invgft_service.jobs.store import Record, Store
from invgft_service.jobs.threads import in_thread

Result = TypeVar("Result")

KEPT_SECONDS = 30.0  # after its last request, for a client that comes back or reads in ranges
_MOST_UNUSED = 32  # downloads that are kept like this
_AT_ONCE = 2  # results being assembled, and as many being encoded


class _Key(NamedTuple):
    job_id: str
    file_format: str
    chunks: int  # changes with their files, so that those are checked again


@dataclass(eq=False)
class _Download:
    task: asyncio.Task[None] = field(init=False)
    ready: asyncio.Future[Content] = field(default_factory=asyncio.Future)
    users: int = 0
    disk_bytes: int = 0
    expiry: asyncio.TimerHandle | None = None


class Downloads:
    """Prepares the results of file jobs. `promised` gives the room that running jobs still need."""

    def __init__(self, store: Store, converters: Converters, promised: Callable[[], int]) -> None:
        self._store, self._converters, self._promised = store, converters, promised
        self._downloads: dict[_Key, _Download] = {}
        self._tasks: set[asyncio.Task[None]] = set()
        self._assembling, self._encoding = asyncio.Semaphore(_AT_ONCE), asyncio.Semaphore(_AT_ONCE)

    @asynccontextmanager
    async def open(self, record: Record, file_format: str) -> AsyncIterator[Content]:
        """The result of a file job that has succeeded, for the length of the block.

        Raises Damaged or DiskFull, or InvalidInput if the format cannot hold the result.
        """
        folder = self._store.folder(record.id)
        key = _Key(record.id, file_format, await in_thread(_signature, folder))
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
        folder, place = self._store.folder(record.id), f"{DOWNLOADS}/{secrets.token_hex(8)}"

        async def prepare() -> export.Export:
            reserved = self._promised() + sum(each.disk_bytes for each in self._downloads.values())
            plan = cast(Plan, record.plan)
            request = export.ExportRequest(
                folder, plan, record.failed, key.file_format, place, reserved
            )
            try:
                return await self._converters.run(export.export, request)
            except Exception:
                await in_thread(folder.remove, place)
                raise

        try:
            async with self._assembling if key.file_format in export.ASSEMBLED else self._encoding:
                content, download.disk_bytes = await self.making_room(prepare)
            download.ready.set_result(content)
            await asyncio.Future()
        except Exception as error:
            download.ready.set_exception(error)
            download.ready.exception()  # its clients may all have left, which is worth no warning
            self._drop(key)  # the next request tries anew
        finally:
            await in_thread(folder.remove, place)


def _signature(folder: Folder) -> int:
    """A number that changes if a chunk of the result is changed or removed."""
    with suppress(OSError), os.scandir(folder.path / OUTPUT) as entries:
        stats = [entry.stat() for entry in entries]
        return hash(frozenset((each.st_ino, each.st_size, each.st_ctime_ns) for each in stats))
    return 0
