"""The files of jobs, in a folder or in S3. Every method here waits for the storage.

A file appears whole or not at all, carries its own checksum, and is the same whoever writes it. So
a front end that has lost its job to another, and writes late, harms nothing.
"""

import errno
import gzip
import io
import re
import shutil
import zlib
from collections.abc import Callable, Generator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO, Any, TypeVar

import orjson
import pyarrow as pa

from invgft_service.datasets import FileInfo, Location, StorageError, retrying, write_arrow
from invgft_service.disk import make_folder
from invgft_service.jobs.errors import Damaged, DiskFull

Result = TypeVar("Result")

ID_PATTERN = "^[0-9a-f]{32}$"

UPLOAD = "upload"  # the file as it was sent
SCRATCH = "scratch"  # what only an unfinished job needs
OUTPUT = "output"  # the parts of a result that is a table
NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)

_RESULT = "result.json.gz"  # any other result; gzip gives it a checksum
_PLAIN_RESULT = "result.json"  # the same in formats 1 and 2
_MARK = "mark"
# Jobs leave this much of the disk, or a fiftieth of a small one, to the logs and the database.
_SPARE_BYTES = 256 << 20
_SPARE_SHARE = 50
_COPY_BYTES = 8 << 20


def is_id(text: str) -> bool:
    """Whether `text` has the form of a job's id, and so is safe as a file name."""
    return re.fullmatch(ID_PATTERN, text) is not None


def output_name(chunk: int, ending: str = "arrow") -> str:
    """The file of one part of a result."""
    return f"{OUTPUT}/{chunk:08d}.{ending}"


def require_disk(folder: Path, nbytes: int) -> None:
    """Raise DiskFull unless the disk of `folder` can take `nbytes` more and keep its spare room."""
    disk = shutil.disk_usage(next(each for each in (folder, *folder.parents) if each.exists()))
    free_bytes = disk.free - min(_SPARE_BYTES, disk.total // _SPARE_SHARE)
    if nbytes > free_bytes:
        raise DiskFull.for_job(
            f": the job needs {nbytes / 1e6:,.1f} MB more, "
            f"and {max(free_bytes, 0) / 1e6:,.1f} MB is left for jobs"
        )


@dataclass(frozen=True)
class Folder:
    """The files of one job."""

    id: str
    location: Location

    def __str__(self) -> str:
        return str(self.location)

    def __truediv__(self, name: str) -> Location:
        return self.location / name

    def names(self, subfolder: str = "") -> set[str]:
        """What lies directly in the folder, or in one below it. Empty folders do not count."""
        return {file.name.partition("/")[0] for file in self.files(subfolder)}

    def files(self, subfolder: str = "") -> list[FileInfo]:
        """The files at any depth in the folder, or in one below it."""
        return retrying(f"list {self}", (self / subfolder).files)

    def exists(self) -> bool:
        """Whether anything is left of it."""
        return retrying(f"list {self}", self.location.is_folder)

    def has_results(self) -> bool:
        """Whether it holds a result, or a part of one."""
        return not self.names().isdisjoint({OUTPUT, _RESULT, _PLAIN_RESULT})

    def has_whole_result(self) -> bool:
        """Whether its job has once come to its end, whatever a database now says."""
        names = self.names()
        only_output = OUTPUT in names and names.isdisjoint({UPLOAD, SCRATCH})
        return only_output or not names.isdisjoint({_RESULT, _PLAIN_RESULT})

    def require(self, nbytes: int) -> None:
        """Raise DiskFull unless the storage can take `nbytes` more."""
        if self.location.on_disk:
            require_disk(Path(self.location.path), nbytes)

    def make(self, subfolder: str = "") -> None:
        """Create the folder, or one in it. Writing does not, so a deleted job stays deleted."""
        if self.location.on_disk:
            self.using(subfolder, partial(make_folder, Path((self / subfolder).path)))

    def using(self, name: str, action: Callable[[], Result]) -> Result:
        """`action()`, which reads or writes the file `name`. Raises Damaged or DiskFull."""
        try:
            return retrying(f"use {self / name}", action)
        except StorageError as error:
            if error.errno in NO_ROOM:
                raise DiskFull.for_job() from error
            if error.errno in (None, errno.ENOENT, errno.EIO):
                raise Damaged.file(self.id, name, str(error).rpartition(": ")[2]) from error
            raise

    def read(self, name: str) -> bytes:
        """The content of the file `name`."""
        return self.using(name, (self / name).read)

    def write(self, name: str, content: Any) -> None:
        """Store bytes as the file `name`."""
        self.require(len(content))
        self.using(name, partial((self / name).write, content, replace=True, folders=False))

    def write_table(self, name: str, table: pa.Table) -> None:
        """Store `table` as an Arrow file with checksums."""
        columns = [column.combine_chunks() for column in table.columns]
        write_arrow(pa.record_batch(columns, table.column_names), content := io.BytesIO())
        self.write(name, content.getbuffer())

    def write_json(self, name: str, content: Any) -> None:
        """Store `content` as JSON in gzip."""
        self.write(name, gzip.compress(orjson.dumps(content), 1, mtime=0))

    def read_json(self, name: str) -> Any:
        """What `write_json` stored, or a plain JSON file. Raises Damaged."""
        content = self.read(name)
        try:
            return orjson.loads(gzip.decompress(content) if name.endswith(".gz") else content)
        except (ValueError, EOFError, gzip.BadGzipFile, zlib.error) as error:
            raise Damaged.file(self.id, name, error) from error

    def write_result(self, result: Any) -> None:
        """Store the result of a study, or the summary of a dataset job."""
        self.make()
        self.write_json(_RESULT, result)

    def read_result(self) -> Any:
        """What `write_result` stored. Raises Damaged."""
        plain = self.names() & {_RESULT, _PLAIN_RESULT} == {_PLAIN_RESULT}
        return self.read_json(_PLAIN_RESULT if plain else _RESULT)

    def write_upload(self) -> Generator[None, list[bytes] | None, None]:
        """Is sent the upload's pieces, and then None. If it is closed before, nothing is stored."""
        pieces = yield
        self.make()
        try:
            with (self / UPLOAD).create(folders=False) as file:
                while pieces is not None:
                    self.require(sum(map(len, pieces)))
                    file.writelines(pieces)
                    pieces = yield
        except OSError as error:
            if error.errno in NO_ROOM:
                raise DiskFull.for_job() from error
            raise StorageError(f"Cannot write {self / UPLOAD}: {error}.") from error
        yield

    def open_upload(self) -> IO[bytes]:
        """The file as it was sent. Raises Damaged if it is gone."""
        if self.location.on_disk:
            return self.using(UPLOAD, lambda: Path((self / UPLOAD).path).open("rb"))
        return io.BufferedReader(self.using(UPLOAD, (self / UPLOAD).open), _COPY_BYTES)

    def remove_upload(self) -> None:
        """Delete the file as it was sent."""
        retrying(f"delete {self / UPLOAD}", (self / UPLOAD).remove)

    def remove_inputs(self) -> None:
        """Delete what a job that has succeeded no longer needs."""
        self.remove_upload()
        for name in (SCRATCH, "downloads"):  # format 2 kept conversions in the job's folder
            retrying(f"delete {self / name}", (self / name).remove_folder)
        self._remove_drafts()

    def remove(self) -> None:
        """Delete everything."""
        retrying(f"delete {self}", self.location.remove_folder)
        self._remove_drafts()

    def _remove_drafts(self) -> None:
        """What killed writers have left. S3 bills for the pieces of an unfinished upload."""
        retrying(f"tidy {self}", partial(self.location.tidy, {UPLOAD}))


class Storage:
    """The folders of all jobs, under a path or an s3:// prefix."""

    def __init__(self, location: str | Path) -> None:
        text = str(location.absolute()) if isinstance(location, Path) else location
        self.location = Location.parse(text)
        if self.location.on_disk:
            make_folder(Path(self.location.path))

    def __str__(self) -> str:
        return str(self.location)

    def folder(self, job_id: str) -> Folder:
        """Where the files of a job are, or will be."""
        if not is_id(job_id):
            raise ValueError(f"{job_id!r:.60} is not the id of a job.")
        return Folder(job_id, self.location / job_id)

    def folders(self) -> list[Folder]:
        """Those that are there, whether or not a database knows them."""
        names = retrying(f"list {self}", self.location.names)
        return [self.folder(name) for name in sorted(names) if is_id(name)]

    def read_mark(self) -> str | None:
        """The text that pairs this storage with its database, if it has one."""
        mark = self.location / _MARK
        return retrying(f"read {mark}", lambda: mark.read().decode() if mark.info() else None)

    def write_mark(self, text: str) -> None:
        """Store the mark, unless there is one."""
        mark = self.location / _MARK
        retrying(f"write {mark}", partial(mark.write, text.encode()))

    def copy_from(self, other: "Storage") -> None:
        """Copy the files of all jobs in `other`, which stays as it is. This may be repeated."""
        for source in other.folders():
            target = self.folder(source.id)
            there = {(file.name, file.size) for file in target.files()}
            for file in source.files():
                if (file.name, file.size) in there:  # a file appears only once it is whole
                    continue
                target.using(file.name, partial(_copy, source / file.name, target / file.name))


def _copy(source: Location, target: Location) -> None:
    with source.open() as content, target.create(replace=True) as file:
        shutil.copyfileobj(content, file, _COPY_BYTES)
