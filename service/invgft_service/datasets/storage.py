"""Places on disk or in S3: which may be touched, listing them, and writing a whole file at once."""

import errno
import os
import posixpath
import re
import shutil
import stat
import tempfile
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import BinaryIO, NamedTuple, Self, TypeVar

import pyarrow as pa
import pyarrow.fs

from invgft import Error, InvalidInput
from invgft_service import disk

T = TypeVar("T")

PAUSES = (0.5, 2.0, 8.0)  # seconds before each new try; S3's client also retries by itself

_UNFINISHED = re.compile(r"\.(.+)\.[0-9a-f]{32}\.invgft-tmp")
_PASSING = {errno.EIO, errno.ESTALE, errno.EAGAIN, errno.ETIMEDOUT, errno.ECONNRESET, errno.EBUSY}
_LASTING_IN_S3 = re.compile("ACCESS_DENIED|NO_SUCH_|NOT_FOUND|INVALID_|SIGNATURE")
_UPLOAD_BYTES = 8 << 20


class Forbidden(Error):
    """A place is outside the storage roots."""


class StorageError(Error):
    """A file could not be read or written."""


class ListedFile(NamedTuple):
    """A file as it was listed. Its `name` is its path below the folder."""

    name: str
    size: int
    modified: int  # nanoseconds


@dataclass(frozen=True)
class Place:
    """An absolute path on disk, or a bucket with a key, and the roots that it must stay under."""

    path: str
    in_s3: bool
    roots: tuple["Place", ...] | None = None  # None allows any place

    @classmethod
    def parse(cls, text: str, roots: tuple["Place", ...] | None = None) -> Self:
        """The place for a path or a URI. Nothing is touched yet."""
        scheme, found, path = text.partition("://")
        if not found:
            scheme, path = "file", text
        if scheme not in ("file", "s3") or "\0" in path:
            raise InvalidInput(f"Cannot use {text!r:.200}. Pass a path, or a URI with s3://.")
        if scheme == "file":
            if not Path(path).is_absolute():
                raise InvalidInput(f"The path {text!r:.200} must be absolute.")
            return cls(Path(path).as_posix(), False, roots)
        if not re.fullmatch(r"[\w.-]+(/.*)?", path) or re.search(r"\?[a-z_]{5,}=", path):
            raise InvalidInput(
                "An S3 URI is s3://bucket/key and no more. "
                "Keys, region and endpoint come from the AWS_* variables of the environment."
            )
        return cls(posixpath.normpath(f"/{path}")[1:], True, roots)

    def __str__(self) -> str:
        return f"s3://{self.path}" if self.in_s3 else self.path

    def __truediv__(self, name: str) -> Self:
        return replace(self, path=posixpath.join(self.path, name))

    def resolved(self) -> Self:
        """The same place, with no links and no `..` in its path."""
        if self.in_s3:
            return replace(self, path=posixpath.normpath(f"/{self.path}")[1:])
        return replace(self, path=Path(os.path.realpath(self.path)).as_posix())

    def is_under(self, folder: "Place") -> bool:
        """Whether this is `folder` or in it, wherever their links lead."""
        inner, outer = self.resolved().path, folder.resolved().path.rstrip("/")
        return self.in_s3 == folder.in_s3 and f"{inner}/".startswith(f"{outer}/")

    def check(self) -> None:
        """Raise Forbidden unless this is under one of the roots."""
        if self.roots is not None and not any(self.is_under(root) for root in self.roots):
            raise Forbidden(f"{self!s:.300} is not under one of the service's storage_roots.")

    def stat(self) -> ListedFile | None:
        """The file here, or None if there is a folder or nothing."""
        self.check()
        info = self._files.get_file_info(self.path)
        return self._entry(info, info.base_name) if info.is_file else None

    def is_folder(self) -> bool:
        """Whether there is a folder here."""
        self.check()
        return bool(self._files.get_file_info(self.path).type == pa.fs.FileType.Directory)

    def files(
        self, wanted: Callable[[str, bool], bool] = lambda name, is_folder: True
    ) -> list[ListedFile]:
        """The `wanted` files at any depth, sorted by name. A missing folder has none."""
        self.check()
        if not self.in_s3:
            return sorted(self._walk("", wanted, ())) if Path(self.path).is_dir() else []
        found = self._files.get_file_info(pa.fs.FileSelector(self.path, True, recursive=True))
        entries = (
            self._entry(info, info.path[len(self.path) + 1 :]) for info in found if info.is_file
        )
        return sorted(entry for entry in entries if wanted(entry.name, False))

    def open(self, mapped: bool = False) -> pa.NativeFile:
        """The file for reading. On disk it may be `mapped` into memory."""
        self.check()
        if mapped and not self.in_s3:
            return pa.memory_map(self.path)
        return self._files.open_input_file(self.path)

    @contextmanager
    def create(self) -> Iterator[BinaryIO]:
        """A file to fill, which appears here whole when the block ends, or not at all.

        If a file has appeared here meanwhile, that one stays.
        """
        self.check()
        with self._upload() if self.in_s3 else self._rename() as file:
            yield file

    def remove(self) -> None:
        """Delete a file on disk, if it is still there."""
        self.check()
        Path(self.path).unlink(missing_ok=True)

    @property
    def _files(self) -> pa.fs.FileSystem:
        return _bucket(self.path.partition("/")[0]) if self.in_s3 else pa.fs.LocalFileSystem()

    def _entry(self, info: pa.fs.FileInfo, name: str) -> ListedFile:
        # S3 gives milliseconds in a listing, and whole seconds for one object.
        return ListedFile(name, info.size, info.mtime_ns - self.in_s3 * (info.mtime_ns % 10**9))

    def _walk(
        self, below: str, wanted: Callable[[str, bool], bool], above: tuple[Self, ...]
    ) -> Iterator[ListedFile]:
        """pyarrow's own listing would follow a link before we could judge it."""
        folder = (self / below).resolved()
        if folder in above:
            raise InvalidInput(f"{self / below} is a link to a folder that holds it.")
        with os.scandir(folder.path) as scan:
            children = list(scan)
        for child in children:
            name = posixpath.join(below, child.name)
            if not wanted(name, child.is_dir()):
                continue
            if child.is_symlink():
                (self / name).check()
            if child.is_dir():
                yield from self._walk(name, wanted, (*above, folder))
                continue
            try:
                info = child.stat()
            except FileNotFoundError:
                if child.is_symlink():
                    raise
                continue  # another shard has just renamed it
            if not stat.S_ISREG(info.st_mode):
                raise InvalidInput(f"{self / name} is not a regular file.")
            yield ListedFile(name, info.st_size, info.st_mtime_ns)

    @contextmanager
    def _rename(self) -> Iterator[BinaryIO]:
        final = Path(self.path)
        final.parent.mkdir(parents=True, exist_ok=True)
        hidden = final.with_name(f".{final.name}.{uuid.uuid4().hex}.invgft-tmp")
        try:
            with hidden.open("xb") as file:
                yield file
                disk.sync_file(file)
            if not os.path.lexists(final):
                hidden.rename(final)
                disk.sync_folder(final.parent)
        finally:
            hidden.unlink(missing_ok=True)

    @contextmanager
    def _upload(self) -> Iterator[BinaryIO]:
        # pyarrow completes an upload even if its writer has failed, so it gets only whole files.
        with tempfile.TemporaryFile() as file:
            yield file
            file.seek(0)
            if self.stat() is None:
                with self._files.open_output_stream(self.path, compression=None) as upload:
                    shutil.copyfileobj(file, upload, _UPLOAD_BYTES)


def meant_for(name: str) -> str | None:
    """If `name` is a file that `Place.create` has not finished, the name that it was to get."""
    folder, base = posixpath.split(name)
    unfinished = _UNFINISHED.fullmatch(base)
    return posixpath.join(folder, unfinished[1]) if unfinished else None


def retrying(what: str, action: Callable[[], T]) -> T:
    """The result of `action`, tried again while storage fails in a way that may pass.

    Any other failure of a file becomes a StorageError that begins with "Cannot" and `what`.
    """
    pauses = list(PAUSES)
    while True:
        try:
            return action()
        except (OSError, pa.ArrowException) as error:
            if not (pauses and _may_pass(error)):
                cause = str(error).strip().rstrip(".")
                raise StorageError(f"Cannot {what}: {cause:.400}.") from None
        time.sleep(pauses.pop(0))


def _may_pass(error: Exception) -> bool:
    if "AWS Error" in str(error):
        return not _LASTING_IN_S3.search(str(error))
    return getattr(error, "errno", None) in _PASSING


@cache
def _bucket(name: str) -> pa.fs.FileSystem:
    """pyarrow reads keys and endpoint from the environment. With no endpoint it asks the region."""
    return pa.fs.FileSystem.from_uri(f"s3://{name}")[0]
