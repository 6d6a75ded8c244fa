"""The data folder: one SQLite database of jobs, and a folder of files for each."""

import dataclasses
import json
import logging
import sqlite3
import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, Self

import filelock

from invgft_service.job_models import LISTED_FAILURES, UNFINISHED, State
from invgft_service.jobs.errors import DiskFull, StoreError
from invgft_service.jobs.folder import DOWNLOADS, SCRATCH, UPLOAD, Folder, is_id
from invgft_service.jobs.records import Record, Tally
from invgft_service.jobs.schema import open_database

log = logging.getLogger(__name__)

_JSON_COLUMNS = ("parameters", "plan", "failures")
_IS_UNFINISHED = f"state IN {UNFINISHED}"
_BALLAST_BYTES = 512 << 10  # room for a few dozen transactions


_COLUMNS = tuple(column.name for column in dataclasses.fields(Record))


class Store:
    """An open data folder, locked against other services. Its methods suit any thread."""

    def __init__(self, root: Path) -> None:
        self._folders = root.absolute() / "jobs"
        self._ballast = root / "ballast"
        self._guard = threading.RLock()
        with ExitStack() as stack:
            try:
                root.mkdir(mode=0o700, parents=True, exist_ok=True)
                stack.enter_context(filelock.FileLock(root / "lock", 0, thread_local=False))
                found = sorted(self._folders.iterdir()) if self._folders.exists() else []
                folders = [self.folder(path.name) for path in found if is_id(path.name)]
                self._db = open_database(root, folders)
                stack.callback(self._db.close)
                self._folders.mkdir(exist_ok=True)
                self._recover(folders)
            except filelock.Timeout:
                raise StoreError(
                    f"Another invgft service is using the data folder {root}. "
                    "Stop it, or choose another folder with --data-dir."
                ) from None
            except (OSError, sqlite3.Error) as error:
                raise StoreError(
                    f"Cannot open the data folder {root}: {error}. Choose another with --data-dir."
                ) from error
            self._resources = stack.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        with self._guard:
            self._resources.close()

    def folder(self, job_id: str) -> Folder:
        """Where the files of a job are, or will be."""
        return Folder(self._folders, job_id)

    def get(self, job_id: str) -> Record | None:
        """The job with this id."""
        return next(iter(self._select("id = ?", job_id)), None)

    def with_key(self, idempotency_key: str | None) -> Record | None:
        """The job that was submitted with this key."""
        return next(iter(self._select("idempotency_key = ?", idempotency_key)), None)

    def newest(self, limit: int, state: State | None, before: str | None) -> list[Record]:
        """The latest jobs, perhaps only those in `state` or those older than the job `before`."""
        return self._select(
            "(? IS NULL OR state = ?) "
            "AND (? IS NULL OR number < (SELECT number FROM jobs WHERE id = ?)) "
            "ORDER BY number DESC LIMIT ?",
            *(state, state, before, before, limit),
        )

    def unfinished(self) -> list[Record]:
        """The jobs that are queued or running, oldest first."""
        return self._select(f"{_IS_UNFINISHED} ORDER BY number")

    def finished_before(self, moment: float) -> list[Record]:
        """The jobs that ended before `moment`."""
        return self._select("finished_at < ?", moment)

    def finished_chunks(self, job_id: str) -> set[int]:
        """The numbers of the chunks whose output is safely stored."""
        rows = self._query("SELECT chunk FROM finished_chunks WHERE job = ?", job_id)
        return {chunk for (chunk,) in rows}

    def chunk_details(self, job_id: str) -> dict[int, Any]:
        """The `detail` of each finished chunk, in the order of their numbers."""
        statement = "SELECT chunk, detail FROM finished_chunks WHERE job = ? ORDER BY chunk"
        return {chunk: json.loads(detail) for chunk, detail in self._query(statement, job_id)}

    def announce(self, job_id: str) -> None:
        """Note that a folder is about to be made, which may be deleted unless its job is added."""
        with self._transaction():
            self._db.execute("INSERT INTO disposable_folders VALUES (?)", (job_id,))

    def add(self, record: Record) -> None:
        """Accept a job, whose idempotency key must be new."""
        values = [
            json.dumps(value) if name in _JSON_COLUMNS else value
            for name, value in dataclasses.asdict(record).items()
        ]
        with self._transaction():
            with suppress(OSError):
                if not self._ballast.exists() or self._ballast.stat().st_size < _BALLAST_BYTES:
                    self._ballast.write_bytes(bytes(_BALLAST_BYTES))
            marks = ", ".join("?" * len(values))
            self._db.execute(f"INSERT INTO jobs ({', '.join(_COLUMNS)}) VALUES ({marks})", values)
            self._db.execute("DELETE FROM disposable_folders WHERE id = ?", (record.id,))

    def start(self, job_id: str) -> None:
        """Mark a queued job as running."""
        with self._transaction():
            self._db.execute(
                "UPDATE jobs SET state = 'running', started_at = ? "
                "WHERE id = ? AND state = 'queued'",
                (time.time(), job_id),
            )

    def set_plan(self, job_id: str, plan: dict[str, Any], total: int) -> None:
        """Record how a job is cut into chunks. Progress under an earlier plan is forgotten."""
        with self._transaction():
            self._db.execute("DELETE FROM finished_chunks WHERE job = ?", (job_id,))
            self._db.execute(
                "UPDATE jobs SET plan = ?, total = ?, done = 0, failed = 0, failures = '[]' "
                "WHERE id = ?",
                (json.dumps(plan), total, job_id),
            )

    def finish_chunks(self, job_id: str, tallies: Mapping[int, Tally]) -> None:
        """Count chunks whose output is on the disk. From here on they are never computed again."""
        rows = [(job_id, chunk, json.dumps(tally.detail)) for chunk, tally in tallies.items()]
        done = sum(tally.done for tally in tallies.values())
        failed = sum(tally.failed for tally in tallies.values())
        failures = [failure for tally in tallies.values() for failure in tally.failures]
        with self._transaction():
            [(listed,)] = self._query("SELECT failures FROM jobs WHERE id = ?", job_id)
            failures = sorted([*json.loads(listed), *failures], key=lambda row: row["index"])
            self._db.executemany("INSERT INTO finished_chunks VALUES (?, ?, ?)", rows)
            self._db.execute(
                "UPDATE jobs SET done = done + ?, failed = failed + ?, failures = ? WHERE id = ?",
                (done, failed, json.dumps(failures[:LISTED_FAILURES]), job_id),
            )
        folder = self.folder(job_id)
        for tally in tallies.values():
            for name in tally.spent:
                folder.remove(name)

    def end(self, job_id: str, state: State, error: str | None = None) -> bool:
        """Give a job its final state and delete what it no longer needs. False if it had one."""
        changed = self._retry_with_ballast(
            "UPDATE jobs SET state = :state, error = :error, finished_at = :now "
            f"WHERE id = :id AND {_IS_UNFINISHED}",
            id=job_id,
            state=state,
            error=error,
            now=time.time(),
        )
        self.tidy(job_id)
        return changed > 0

    def delete(self, job_id: str) -> None:
        """Forget a job, and delete its files."""
        self._retry_with_ballast(
            "INSERT INTO disposable_folders SELECT id FROM jobs WHERE id = :id",
            "DELETE FROM jobs WHERE id = :id",
            id=job_id,
        )
        self.tidy(job_id)

    def tidy(self, job_id: str) -> None:
        """Delete the files under this id that the database shows to be of no use."""
        record, folder = self.get(job_id), self.folder(job_id)
        if record is None:
            if self._query("SELECT 1 FROM disposable_folders WHERE id = ?", job_id):
                folder.remove()
                with suppress(DiskFull):  # then, or if the folder remains, a start tries again
                    if not folder.path.exists():
                        statement = "DELETE FROM disposable_folders WHERE id = :id"
                        self._retry_with_ballast(statement, id=job_id)
        elif record.state in ("failed", "cancelled"):
            folder.remove()
        elif record.state == "succeeded":
            folder.remove(UPLOAD)
            folder.remove(SCRATCH)

    def _recover(self, folders: list[Folder]) -> None:
        """Clear up after a crash: uploads never accepted, deletions cut short, and downloads."""
        disposable = {job_id for (job_id,) in self._query("SELECT id FROM disposable_folders")}
        for job_id in disposable | {folder.id for folder in folders}:
            self.tidy(job_id)
            folder = self.folder(job_id)
            if self.get(job_id):
                folder.remove(DOWNLOADS)
            elif job_id not in disposable:
                log.warning("%s belongs to no job in the database, and is left alone.", folder.path)

    def _select(self, condition: str, *values: object) -> list[Record]:
        rows = self._query(f"SELECT {', '.join(_COLUMNS)} FROM jobs WHERE {condition}", *values)
        return [_record(dict(zip(_COLUMNS, row, strict=True))) for row in rows]

    def _query(self, statement: str, *values: object) -> list[Any]:
        with self._guard:
            return self._db.execute(statement, values).fetchall()

    def _retry_with_ballast(self, *statements: str, **values: object) -> int:
        """Run a transaction that leads to free space, and so must succeed even on a full disk.

        Returns the number of rows that its statements changed.
        """

        def attempt() -> int:
            with self._transaction():
                return sum(self._db.execute(each, values).rowcount for each in statements)

        try:
            return attempt()
        except DiskFull:
            self._ballast.unlink(missing_ok=True)
            return attempt()

    @contextmanager
    def _transaction(self) -> Iterator[None]:
        try:
            with self._guard, self._db:
                yield
        except sqlite3.OperationalError as error:
            # SQLite calls ENOSPC full, and a quota or a limit on file size a failed write.
            if error.sqlite_errorcode in (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR_WRITE):
                raise DiskFull.for_job() from error
            raise


def _record(row: dict[str, Any]) -> Record:
    return Record(**row | {name: json.loads(row[name]) for name in _JSON_COLUMNS})
