"""The files of one job.

A file counts only once the database says so, and it is safely on the disk before that. So one that
a crash has cut short is never read, and is simply written again.
"""

import errno
import re
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
import orjson
from numpy.typing import NDArray

from invgft_service.disk import sync_file, sync_folder
from invgft_service.jobs.errors import Damaged, DiskFull

ID_PATTERN = "^[0-9a-f]{32}$"

UPLOAD = "upload"  # the file as it was sent, until it has been cut into chunks
SCRATCH = "scratch"  # chunks that only an unfinished job needs
OUTPUT = "output"  # chunks of a file job's result
RESULT = "result.json"  # the result of any other kind of job

# Jobs leave this much of the disk, or a fiftieth of a small one, to the logs and the database.
_SPARE_BYTES = 256 << 20
_SPARE_SHARE = 50
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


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
        self.id, self.path = job_id, parent / job_id

    def has_results(self) -> bool:
        """Whether the folder holds a result, or a part of one."""
        return any((self.path / name).exists() for name in (OUTPUT, RESULT))

    def require(self, nbytes: int) -> None:
        """Raise DiskFull unless the disk can take `nbytes` more and keep its spare room."""
        disk = shutil.disk_usage(self.path.parent)
        room = disk.free - min(_SPARE_BYTES, disk.total // _SPARE_SHARE)
        if nbytes > room:
            raise DiskFull.for_job(
                f": the job needs {nbytes / 1e6:,.1f} MB more, "
                f"and {max(room, 0) / 1e6:,.1f} MB is left for jobs"
            )

    def write(self, name: str, content: bytes) -> None:
        """Store `content` as the file `name`."""
        with self._open(name, "wb", len(content)) as file:
            file.write(content)

    def read_json(self, name: str) -> Any:
        """The content of the JSON file `name`. Raises Damaged if it has none."""
        try:
            return orjson.loads((self.path / name).read_bytes())
        except (FileNotFoundError, ValueError) as error:
            raise Damaged.file(self.id, name, error) from error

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
                    sync_file(file)
                    sync_folder(target.parent)
        except OSError as error:
            if error.errno in _NO_ROOM:
                raise DiskFull.for_job() from error
            raise


def _make(folder: Path) -> None:
    if not folder.is_dir():
        _make(folder.parent)
        folder.mkdir(exist_ok=True)
        sync_folder(folder.parent)
