"""The database of a data folder: its formats, and opening it without harm.

The format is public (docs/jobs.md) and every later release must open it. A change to the tables,
or to what a job's folder holds, adds a step to _UPGRADES. An existing step is never edited.
"""

import sqlite3
from pathlib import Path

from invgft_service.jobs.errors import StoreError
from invgft_service.jobs.folder import Folder

DATABASE = "jobs.sqlite"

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
    """
    CREATE TABLE disposable_folders (id TEXT PRIMARY KEY) WITHOUT ROWID;
    ALTER TABLE finished_chunks ADD COLUMN detail TEXT NOT NULL DEFAULT 'null';
    """,
)
FORMAT = len(_UPGRADES)

# fullfsync matters only on macOS, where fsync leaves the data in the drive's own cache.
_SETTINGS = ("journal_mode = WAL", "synchronous = FULL", "fullfsync = ON", "foreign_keys = ON")


def open_database(root: Path, folders: list[Folder]) -> sqlite3.Connection:
    """The database in `root`, brought up to the present format. `folders` are those beside it.

    Raises StoreError, with nothing changed, if it is too new or has lost its jobs.
    """
    path = root / DATABASE
    # Even opening an empty file would make SQLite delete its log, which may hold the jobs.
    if folders and not (path.exists() and path.stat().st_size):
        raise _lost(root, folders, "is empty" if path.exists() else "is missing")
    database = sqlite3.connect(path, check_same_thread=False)
    try:
        found = _check(database, root, folders)
        database.executescript("".join(f"PRAGMA {setting};" for setting in _SETTINGS))
        for reached, step in enumerate(_UPGRADES[found:], found + 1):
            database.executescript(f"BEGIN; {step} PRAGMA user_version = {reached}; COMMIT;")
    except BaseException:
        database.close()
        raise
    return database


def _check(database: sqlite3.Connection, root: Path, folders: list[Folder]) -> int:
    """The format of a database that is fit to be used with `folders`."""
    [(found,)] = database.execute("PRAGMA user_version").fetchall()
    if found > FORMAT:
        raise StoreError(
            f"The data folder {root} has format {found}, and this release reads up to format "
            f"{FORMAT}. Upgrade invgft, or choose another folder with --data-dir."
        )
    if found == 0:
        if folders:
            raise _lost(root, folders, "is empty")
    elif not database.execute("SELECT 1 FROM jobs LIMIT 1").fetchall():
        # Without any job there may still be an upload that was never accepted, but no result.
        rows = database.execute("SELECT id FROM disposable_folders") if found > 1 else []
        disposable = {job_id for (job_id,) in rows}
        if kept := [each for each in folders if each.id not in disposable and each.has_results()]:
            raise _lost(root, kept, "lists no jobs")
    return int(found)


def _lost(root: Path, folders: list[Folder], fault: str) -> StoreError:
    return StoreError(
        f"The database {root / DATABASE} {fault}, but {root / 'jobs'} holds the files of "
        f"{len(folders):,} job(s), such as {folders[0].id}. Nothing was changed. Restore the "
        "database, move those folders away, or choose another folder with --data-dir."
    )
