"""Storage in a folder. A file is written as a hidden draft, and gets its name once it is whole."""

import errno
import os
import re
import shutil
import stat
import uuid
from collections.abc import Callable, Container, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

import pyarrow as pa

from invgft import InvalidInput
from invgft_service import disk
from invgft_service.datasets.storage.backend import FileInfo, Wanted

_DRAFT = re.compile(r"\.[0-9a-f]{32}\.invgft-tmp$")
_REMOVALS = 3  # a worker whose part was cancelled may add a file while a folder is removed


def is_draft(name: str) -> bool:
    """Whether this is a file that `Location.create` has not finished."""
    return _DRAFT.search(name) is not None


class Disk:
    """The `Backend` for absolute paths."""

    def info(self, path: str) -> FileInfo | None:
        try:
            status = os.stat(path)  # noqa: PTH116 (Path takes longer than the call)
        except (FileNotFoundError, NotADirectoryError):
            return None
        return _info(path.rpartition("/")[2], status) if stat.S_ISREG(status.st_mode) else None

    def is_folder(self, path: str) -> bool:
        return Path(path).is_dir()

    def names(self, path: str) -> list[str]:
        return [entry.name for entry in _entries(path)]

    def files(
        self, path: str, wanted: Wanted, check_link: Callable[[str], None]
    ) -> Iterator[FileInfo]:
        def walk(below: str, above: tuple[str, ...]) -> Iterator[FileInfo]:
            folder = os.path.realpath(f"{path}/{below}")
            if folder in above:
                raise InvalidInput(f"{path}/{below} is a link to a folder that holds it.")
            for entry in _entries(folder):
                name = below + entry.name
                if not wanted(name, entry.is_dir()):
                    continue
                if entry.is_symlink():
                    check_link(name)
                if entry.is_dir():
                    yield from walk(f"{name}/", (*above, folder))
                    continue
                try:
                    status = entry.stat()
                except FileNotFoundError:
                    if entry.is_symlink():
                        raise OSError(errno.ENOENT, f"The link {name} leads nowhere") from None
                    continue  # another run has just removed it
                if not stat.S_ISREG(status.st_mode):
                    raise InvalidInput(f"{path}/{name} is not a regular file.")
                yield _info(name, status)

        return walk("", ())

    def open(self, path: str, mapped: bool) -> pa.NativeFile:
        return pa.memory_map(path) if mapped else pa.OSFile(path)

    @contextmanager
    def create(self, path: str, replace: bool, folders: bool) -> Iterator[IO[bytes]]:
        final = Path(path)
        folder = final.parent
        if folders:
            disk.make_folder(folder)
        draft = folder / f".{uuid.uuid4().hex}.invgft-tmp"
        try:
            with draft.open("xb") as file:
                yield file
                disk.sync_file(file)
            _publish(draft, final, replace)
        finally:
            draft.unlink(missing_ok=True)
        disk.sync_folder(folder)

    def remove(self, path: str) -> None:
        with suppress(FileNotFoundError):
            Path(path).unlink()
            disk.sync_folder(Path(path).parent)

    def remove_folder(self, path: str) -> None:
        for _ in range(_REMOVALS):
            shutil.rmtree(path, ignore_errors=True)
            if not os.path.lexists(path):
                break

    def tidy(self, path: str, names: Container[str]) -> None:
        for folder, _, files in os.walk(path, topdown=False):
            for name in filter(is_draft, files):
                Path(folder, name).unlink(missing_ok=True)
            if f"{os.path.relpath(folder, path)}/" in names:
                with suppress(OSError):  # it is not empty
                    Path(folder).rmdir()


def _info(name: str, status: os.stat_result) -> FileInfo:
    """A program can set the time of modification, but not that of the last change."""
    tag = f"{status.st_mtime_ns}-{status.st_ctime_ns}"
    return FileInfo(name, status.st_size, status.st_mtime_ns, tag)


def _entries(folder: str) -> list[os.DirEntry[str]]:
    with suppress(FileNotFoundError, NotADirectoryError), os.scandir(folder) as scan:
        return list(scan)
    return []


def _publish(draft: Path, final: Path, replace: bool) -> None:
    if not replace:
        with suppress(OSError):  # the name is taken, or this file system has no links
            os.link(draft, final)  # which, unlike a rename, never takes the place of a file
        if os.path.lexists(final):
            return
    try:
        draft.replace(final)
    except FileNotFoundError:
        raise OSError(errno.EAGAIN, "Another run has removed the draft") from None
