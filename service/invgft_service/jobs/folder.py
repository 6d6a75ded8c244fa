"""The files of one job.

A file counts only once the database says so, and it is safely on the disk before that. So one that
a crash has cut short is never read, and is simply written again.
"""

import errno
import io
import os
import re
import secrets
import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import orjson
from numpy.typing import NDArray

from invgft_service.disk import sync_file, sync_folder
from invgft_service.formats import codec
from invgft_service.formats.codec import Buffer
from invgft_service.jobs.errors import Damaged, DiskFull

ID_PATTERN = "^[0-9a-f]{32}$"

UPLOAD = "upload"  # the file as it was sent, until it is cut into chunks or the job ends
SCRATCH = "scratch"  # chunks that only an unfinished job needs
OUTPUT = "output"  # chunks of a file job's result
DOWNLOADS = "downloads"  # that result in other formats, while somebody fetches it
RESULT = "result.json"  # the result of any other kind of job

# Jobs leave this much of the disk, or a fiftieth of a small one, to the logs and the database.
_SPARE_BYTES = 256 << 20
_SPARE_SHARE = 50
_REMOVALS = 3  # a worker whose chunk was cancelled may add a file while a folder is removed
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_LOST = (errno.ENOENT, errno.EIO)


def is_id(text: str) -> bool:
    """Whether `text` has the form of a job's id, and so is safe as a file name."""
    return re.fullmatch(ID_PATTERN, text) is not None


def chunk_name(place: str, chunk: int, suffix: str = "npz") -> str:
    """The file of a chunk in `place`, which is SCRATCH or OUTPUT."""
    return f"{place}/{chunk:08d}.{suffix}"


@contextmanager
def full_disk_reported() -> Iterator[None]:
    """Raise DiskFull for each way in which a file system says that it has no room."""
    try:
        yield
    except OSError as error:
        if error.errno in _NO_ROOM:
            raise DiskFull.for_job() from error
        raise


class Folder:
    """The folder of one job. Its methods wait for the disk, so they belong in a thread."""

    def __init__(self, parent: Path, job_id: str) -> None:
        if not is_id(job_id):
            raise ValueError(f"{job_id!r:.60} is not the id of a job.")
        self.id, self.path = job_id, parent / job_id

    def has_results(self) -> bool:
        """Whether the folder holds a result, or a part of one."""
        return any((self.path / name).exists() for name in (OUTPUT, RESULT))

    def has_whole_result(self) -> bool:
        """Whether the folder holds the result of a finished job."""
        return (self.path / RESULT).exists()

    def write_result(self, result: Any) -> None:
        """Store the result of a job that has no rows."""
        self.write(RESULT, orjson.dumps(result))

    def read_result(self) -> Any:
        """What `write_result` stored. Raises Damaged."""
        return self.read_json(RESULT)

    def exists(self) -> bool:
        """Whether anything is left of the folder."""
        return self.path.exists()

    def remove_inputs(self) -> None:
        """Delete what a job that has succeeded no longer needs."""
        self.remove(UPLOAD)
        self.remove(SCRATCH)

    def require(self, nbytes: int) -> None:
        """Raise DiskFull unless the disk can take `nbytes` more and keep its spare room."""
        disk = shutil.disk_usage(self.path.parent)
        room = disk.free - min(_SPARE_BYTES, disk.total // _SPARE_SHARE)
        if nbytes > room:
            raise DiskFull.for_job(
                f": the job needs {nbytes / 1e6:,.1f} MB more, "
                f"and {max(room, 0) / 1e6:,.1f} MB is left for jobs"
            )

    def make(self, name: str = "") -> None:
        """Create the subfolder `name`, or by default the job's own, unless it exists."""
        with full_disk_reported():
            _make(self.path / name)

    def write(self, name: str, content: Buffer) -> None:
        """Store `content` as the file `name`."""
        self.make(str(Path(name).parent))
        self._put(name, "wb", [content], sync=True)

    def write_arrays(self, name: str, arrays: Mapping[str, NDArray[Any]]) -> None:
        """Store `arrays` as the NPZ file `name`."""
        self.make(str(Path(name).parent))
        self._put(name, "wb", _npz(arrays), sync=True)

    def append(self, name: str, pieces: Sequence[Buffer], *, sync: bool) -> None:
        """Add to the file `name`, in a folder that exists. It is safe only after a `sync`."""
        self._put(name, "ab", pieces, sync)

    def write_draft(self, arrays: Mapping[str, NDArray[Any]]) -> str:
        """Write `arrays` as an NPZ file under a new name, and return that for `adopt`.

        This is how workers write. One that was given up may still be at work, so it must neither
        touch a file that counts nor bring a deleted folder back.
        """
        name = f"{SCRATCH}/{secrets.token_hex(8)}.draft"
        self._put(name, "xb", _npz(arrays), sync=False)
        return name

    def adopt(self, draft: str, name: str) -> None:
        """Store the file `draft` under its proper `name`."""
        self.make(str(Path(name).parent))
        with full_disk_reported():
            with (self.path / draft).open("r+b") as file:
                sync_file(file)
            sync_folder((self.path / draft).replace(self.path / name).parent)

    def open(self, name: str) -> io.BufferedReader:
        """The file `name`, to be read. Raises Damaged if it is missing."""
        with self._loss_reported(name):
            return (self.path / name).open("rb")

    def read(self, name: str, offset: int = 0, size: int | None = None) -> NDArray[np.uint8]:
        """`size` bytes of the file `name`, or by default all. Raises Damaged if it lacks them."""
        with self.open(name) as file, self._loss_reported(name):
            content = np.empty(file.seek(0, os.SEEK_END) if size is None else size, np.uint8)
            file.seek(offset)
            if file.readinto(content.data) < len(content):
                raise Damaged.file(self.id, name, "it is cut short")
        return content

    def read_json(self, name: str) -> Any:
        """The content of the JSON file `name`. Raises Damaged if it has none."""
        try:
            return orjson.loads(self.read(name).data)
        except ValueError as error:
            raise Damaged.file(self.id, name, error) from error

    def remove(self, name: str = "") -> None:
        """Delete the file or folder `name` if it exists, or by default everything."""
        target = self.path / name
        if not target.is_dir():
            target.unlink(missing_ok=True)
        for _ in range(_REMOVALS):
            shutil.rmtree(target, ignore_errors=True)
            if not target.exists():
                break

    @contextmanager
    def _loss_reported(self, name: str) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            if error.errno in _LOST:
                raise Damaged.file(self.id, name, error) from error
            raise

    def _put(self, name: str, mode: str, pieces: Sequence[Buffer], sync: bool) -> None:
        self.require(sum(map(len, pieces)))
        with full_disk_reported(), (self.path / name).open(mode) as file:
            file.writelines(pieces)
            if sync:
                sync_file(file)
                sync_folder((self.path / name).parent)


class Storage:
    """The folders of all jobs."""

    def __init__(self, location: str | Path) -> None:
        self._path = Path(location)
        self._path.mkdir(parents=True, exist_ok=True)

    def __str__(self) -> str:
        return str(self._path)

    def folder(self, job_id: str) -> Folder:
        """Where the files of a job are, or will be."""
        return Folder(self._path, job_id)

    def folders(self) -> list[Folder]:
        """Those that exist."""
        return [self.folder(each.name) for each in sorted(self._path.iterdir()) if is_id(each.name)]

    def read_mark(self) -> str | None:
        """The text that pairs this storage with its database."""
        return (self._path / "mark").read_text() if (self._path / "mark").exists() else None

    def write_mark(self, text: str) -> None:
        """Pair this storage with a database."""
        (self._path / "mark").write_text(text)


def _npz(arrays: Mapping[str, NDArray[Any]]) -> list[Buffer]:
    return list(codec.npz_pieces((name, codec.whole(array)) for name, array in arrays.items()))


def _make(folder: Path) -> None:
    if not folder.is_dir():
        _make(folder.parent)
        folder.mkdir(exist_ok=True)
        sync_folder(folder.parent)
