"""The files of one job.

A file counts only once the database says so, and it is safely on the disk before that. So one that
a crash has cut short is never read, and is simply written again.
"""

import errno
import os
import re
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from invgft_service.problems import Problem

ID_PATTERN = "^[0-9a-f]{32}$"

UPLOAD = "upload"  # the file as it was sent, until it has been cut into chunks
SCRATCH = "scratch"  # chunks that only an unfinished job needs
OUTPUT = "output"  # chunks of a file job's result

# Jobs leave this much of the disk, or a fiftieth of a small one, to the logs and the database.
_SPARE_BYTES = 256 << 20
_SPARE_SHARE = 50
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


class DiskFull(Problem):
    """The disk of the data folder has no room for a job."""

    def __init__(self, figures: str = "") -> None:
        super().__init__(
            507,
            f"The disk of the service's data folder is full{figures}. "
            "Delete finished jobs or free some space, then submit the job again.",
            "disk-full",
        )


def is_id(text: str) -> bool:
    """Whether `text` has the form of a job's id, and so is safe as a file name."""
    return re.fullmatch(ID_PATTERN, text) is not None


def chunk_name(place: str, chunk: int, suffix: str = "npz") -> str:
    """The file of a chunk in `place`, which is SCRATCH or OUTPUT."""
    return f"{place}/{chunk:08d}.{suffix}"


class Folder:
    """The folder of one job. Its methods wait for the disk, so they belong in a thread."""

    def __init__(self, parent: Path, job_id: str) -> None:
        if not is_id(job_id):
            raise ValueError(f"{job_id!r:.60} is not the id of a job.")
        self.path = parent / job_id

    def require(self, nbytes: int) -> None:
        """Raise DiskFull unless the disk can take `nbytes` more and keep its spare room."""
        disk = shutil.disk_usage(self.path.parent)
        room = disk.free - min(_SPARE_BYTES, disk.total // _SPARE_SHARE)
        if nbytes > room:
            raise DiskFull(
                f": the job needs {nbytes / 1e6:,.1f} MB more, "
                f"and {max(room, 0) / 1e6:,.1f} MB is left for jobs"
            )

    def write(self, name: str, content: bytes) -> None:
        """Store `content` as the file `name`."""
        with self._open(name, "wb", len(content)) as file:
            file.write(content)

    def append(self, name: str, content: bytes, last: bool) -> None:
        """Add `content` to the file `name`, which is only safe after the `last` addition."""
        with self._open(name, "ab", len(content), sync=last) as file:
            file.write(content)

    def write_arrays(self, name: str, arrays: Mapping[str, NDArray[Any]]) -> None:
        """Store `arrays` as the NPZ file `name`."""
        with self._open(name, "wb", sum(array.nbytes for array in arrays.values())) as file:
            np.savez(file, allow_pickle=False, **arrays)

    @contextmanager
    def open_arrays(self, name: str) -> Iterator[Mapping[str, NDArray[Any]]]:
        """The arrays of the NPZ file `name`. Each is checked against its checksum when read."""
        with (self.path / name).open("rb") as file, np.load(file, allow_pickle=False) as arrays:
            yield arrays

    def remove(self, name: str = "") -> None:
        """Delete the file or folder `name` if it exists, or by default everything."""
        target = self.path / name
        if target.is_dir():
            shutil.rmtree(target, ignore_errors=True)
        else:
            target.unlink(missing_ok=True)

    @contextmanager
    def _open(self, name: str, mode: str, nbytes: int, sync: bool = True) -> Iterator[IO[bytes]]:
        self.require(nbytes)
        target = self.path / name
        try:
            _make(target.parent)
            with target.open(mode) as file:
                yield file
                if sync:
                    file.flush()
                    os.fsync(file.fileno())
                    _sync(target.parent)
        except OSError as error:
            if error.errno in _NO_ROOM:
                raise DiskFull from error
            raise


def _make(folder: Path) -> None:
    if not folder.is_dir():
        _make(folder.parent)
        folder.mkdir(exist_ok=True)
        _sync(folder.parent)


def _sync(folder: Path) -> None:
    """Make the names in `folder` survive a power cut. Windows cannot, and has no need to."""
    if os.name == "posix":
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
