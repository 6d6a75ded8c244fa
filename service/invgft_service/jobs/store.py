"""The data folder: one SQLite database of jobs, and a folder of files for each.

The format is public (docs/jobs.md) and every later release must open it. A change to the schema
raises FORMAT and adds a step to _UPGRADES; an existing step is never edited.
"""

import dataclasses
import json
import sqlite3
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import filelock

from invgft import Error
from invgft_service.job_models import LISTED_FAILURES, UNFINISHED, Kind, State
from invgft_service.jobs.folder import SCRATCH, UPLOAD, DiskFull, Folder, is_id

# Step k turns format k into format k + 1. Format 0 is an empty database.
_UPGRADES = (
    """
    CREATE TABLE jobs (
        number          INTEGER PRIMARY KEY,
        id              TEXT NOT NULL UNIQUE,
        kind            TEXT NOT NULL,
        parameters      TEXT NOT NULL,
        upload_bytes    INTEGER NOT NULL,
        idempotency_key TEXT UNIQUE,
        fingerprint     TEXT,
        plan            TEXT NOT NULL,
        state           TEXT NOT NULL,
        done            INTEGER NOT NULL,
        total           INTEGER NOT NULL,
        failed          INTEGER NOT NULL,
        failures        TEXT NOT NULL,
        error           TEXT,
        created_at      REAL NOT NULL,
        started_at      REAL,
        finished_at     REAL
    );
    CREATE INDEX jobs_by_state ON jobs (state);
    CREATE INDEX jobs_by_end ON jobs (finished_at);
    CREATE TABLE finished_chunks (
        job   TEXT NOT NULL REFERENCES jobs (id) ON DELETE CASCADE,
        chunk INTEGER NOT NULL,
        PRIMARY KEY (job, chunk)
    ) WITHOUT ROWID;
    """,
)
FORMAT = len(_UPGRADES)

_JSON_COLUMNS = ("parameters", "plan", "failures")
_IS_UNFINISHED = f"state IN {UNFINISHED}"
_BALLAST_BYTES = 512 << 10  # room for a few dozen transactions


class StoreError(Error):
    """The data folder cannot be used."""


@dataclass(frozen=True, kw_only=True)
class Record:
    """A row of the table of jobs. `plan` is empty until the work has been cut into chunks."""

    id: str
    kind: Kind
    parameters: dict[str, Any]
    upload_bytes: int = 0
    idempotency_key: str | None = None
    fingerprint: str | None = None
    plan: dict[str, Any] = field(default_factory=dict)
    state: State = "queued"
    done: int = 0
    total: int = 0
    failed: int = 0
    failures: list[dict[str, Any]] = field(default_factory=list)
    error: str | None = None
    created_at: float = field(default_factory=time.time)
    started_at: float | None = None
    finished_at: float | None = None


@dataclass(frozen=True)
class Tally:
    """What one finished chunk adds to its job."""

    done: int
    failed: int = 0
    failures: Sequence[dict[str, Any]] = ()


_COLUMNS = tuple(column.name for column in dataclasses.fields(Record))


class Store:
    """An open data folder, locked against other services. Its methods suit any thread."""

    def __init__(self, root: Path) -> None:
        self._folders = root / "jobs"
        self._ballast = root / "ballast"
        self._guard = threading.RLock()
        with ExitStack() as stack:
            try:
                root.mkdir(mode=0o700, parents=True, exist_ok=True)
                stack.enter_context(filelock.FileLock(root / "lock", 0, thread_local=False))
                self._db = sqlite3.connect(root / "jobs.sqlite", check_same_thread=False)
                stack.callback(self._db.close)
                self._upgrade(root)
                self._folders.mkdir(exist_ok=True)
                self._remove_strays()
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

    def add(self, record: Record) -> Record:
        """Accept a job. If its idempotency key is taken, return the job that has it instead."""
        values = [
            json.dumps(value) if name in _JSON_COLUMNS else value
            for name, value in dataclasses.asdict(record).items()
        ]
        with self._transaction():
            if earlier := self.with_key(record.idempotency_key):
                return earlier
            with suppress(OSError):
                if not self._ballast.exists() or self._ballast.stat().st_size < _BALLAST_BYTES:
                    self._ballast.write_bytes(bytes(_BALLAST_BYTES))
            marks = ", ".join("?" * len(values))
            self._db.execute(f"INSERT INTO jobs ({', '.join(_COLUMNS)}) VALUES ({marks})", values)
        return record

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

    def finish_chunk(self, job_id: str, chunk: int, tally: Tally) -> None:
        """Count a chunk whose output is on the disk. From here on it is never computed again."""
        with self._transaction():
            [(listed,)] = self._query("SELECT failures FROM jobs WHERE id = ?", job_id)
            failures = sorted([*json.loads(listed), *tally.failures], key=lambda row: row["index"])
            self._db.execute("INSERT INTO finished_chunks VALUES (?, ?)", (job_id, chunk))
            self._db.execute(
                "UPDATE jobs SET done = done + ?, failed = failed + ?, failures = ? WHERE id = ?",
                (tally.done, tally.failed, json.dumps(failures[:LISTED_FAILURES]), job_id),
            )

    def end(self, job_id: str, state: State, error: str | None = None) -> bool:
        """Give a job its final state and delete what it no longer needs. False if it had one."""
        changed = self._insist(
            "UPDATE jobs SET state = ?, error = ?, finished_at = ? "
            f"WHERE id = ? AND {_IS_UNFINISHED}",
            *(state, error, time.time(), job_id),
        )
        self.tidy(job_id)
        return changed > 0

    def delete(self, job_id: str) -> None:
        """Forget a job, and delete its files."""
        self._insist("DELETE FROM jobs WHERE id = ?", job_id)
        self.tidy(job_id)

    def tidy(self, job_id: str) -> None:
        """Delete the files that a job in its present state has no use for."""
        record, folder = self.get(job_id), self.folder(job_id)
        if record is None or record.state in ("failed", "cancelled"):
            folder.remove()
        elif record.state == "succeeded":
            folder.remove(UPLOAD)
            folder.remove(SCRATCH)

    def _upgrade(self, root: Path) -> None:
        [(found,)] = self._query("PRAGMA user_version")
        if found > FORMAT:
            raise StoreError(
                f"The data folder {root} has format {found}, and this release reads up to format "
                f"{FORMAT}. Upgrade invgft, or choose another folder with --data-dir."
            )
        self._db.executescript(
            "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA foreign_keys = ON;"
        )
        for reached, step in enumerate(_UPGRADES[found:], found + 1):
            self._db.executescript(f"BEGIN; {step} PRAGMA user_version = {reached}; COMMIT;")

    def _remove_strays(self) -> None:
        """Clear up after a crash: uploads that were never accepted, and deletions cut short."""
        for path in self._folders.iterdir():
            if is_id(path.name):
                self.tidy(path.name)

    def _select(self, condition: str, *values: object) -> list[Record]:
        rows = self._query(f"SELECT {', '.join(_COLUMNS)} FROM jobs WHERE {condition}", *values)
        return [_record(dict(zip(_COLUMNS, row, strict=True))) for row in rows]

    def _query(self, statement: str, *values: object) -> list[Any]:
        with self._guard:
            return self._db.execute(statement, values).fetchall()

    def _insist(self, statement: str, *values: object) -> int:
        """Run a statement that must succeed even on a full disk, since it leads to free space."""
        try:
            with self._transaction():
                return self._db.execute(statement, values).rowcount
        except DiskFull:
            self._ballast.unlink(missing_ok=True)
            with self._transaction():
                return self._db.execute(statement, values).rowcount

    @contextmanager
    def _transaction(self) -> Iterator[None]:
        try:
            with self._guard, self._db:
                yield
        except sqlite3.OperationalError as error:
            # SQLite calls ENOSPC full, and a quota or a limit on file size a failed write.
            if error.sqlite_errorcode in (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR_WRITE):
                raise DiskFull from error
            raise


def _record(row: dict[str, Any]) -> Record:
    return Record(**row | {name: json.loads(row[name]) for name in _JSON_COLUMNS})
