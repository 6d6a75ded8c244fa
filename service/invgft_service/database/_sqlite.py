"""The database in a data folder, which one front end has to itself."""

import sqlite3
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import filelock
import sqlalchemy as sql

from invgft_service.database._database import Database, Result
from invgft_service.database.errors import DatabaseAway, DatabaseFull, StoreError
from invgft_service.database.tables import FORMAT

FRONT_END = "local"  # the same at each start, so that no lease of the last one has to lapse first

_BALLAST_BYTES = 512 << 10  # room for a few dozen transactions
# fullfsync matters only on macOS, where fsync leaves the data in the drive's own cache.
_SETTINGS = "PRAGMA synchronous = FULL; PRAGMA fullfsync = ON; PRAGMA foreign_keys = ON;"
# SQLite calls ENOSPC full, and a quota or a limit on file size a failed write.
_NO_ROOM = (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR_WRITE)
_NO_SHARED_MEMORY = (sqlite3.SQLITE_IOERR_SHMOPEN, sqlite3.SQLITE_IOERR_SHMSIZE)


class Sqlite(Database):
    """jobs.sqlite in `folder`, which stays locked against other services until it is closed."""

    shared = False

    def __init__(self, folder: Path) -> None:
        super().__init__("sqlite", connections=1, timeout=None)
        self._path, self._ballast = folder / "jobs.sqlite", folder / "ballast"
        self.name, self.front_end = str(self._path), FRONT_END
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        self._lock = filelock.FileLock(folder / "lock", 0, thread_local=False)
        try:
            self._lock.acquire()
        except filelock.Timeout:
            raise StoreError(
                f"Another invgft service is using the data folder {folder}. "
                "Stop it, or choose another folder with --data-dir."
            ) from None

    def close(self) -> None:
        super().close()
        self._lock.release()

    def format(self) -> int:
        # Even opening an empty file would make SQLite delete its log, which may hold the jobs.
        return super().format() if self._path.exists() and self._path.stat().st_size else 0

    def upgrade(self) -> None:
        self.rows(sql.text("PRAGMA journal_mode = WAL"))
        self.with_ballast(super().upgrade)

    def keep_ballast(self) -> None:
        with suppress(OSError):
            if not self._ballast.exists() or self._ballast.stat().st_size < _BALLAST_BYTES:
                self._ballast.write_bytes(bytes(_BALLAST_BYTES))

    def with_ballast(self, write: Callable[[], Result]) -> Result:
        try:
            return write()
        except DatabaseFull:
            self._ballast.unlink(missing_ok=True)
            return write()

    def _connect(self) -> sqlite3.Connection:
        try:
            return self._connect_with(_SETTINGS)
        except sqlite3.OperationalError as error:
            if error.sqlite_errorcode not in _NO_SHARED_MEMORY:
                raise
        # The disk has no room for the file through which other programs could read along.
        # Shutting them out needs none, and saves the ballast for the writes that make room.
        return self._connect_with(f"PRAGMA locking_mode = EXCLUSIVE; {_SETTINGS}")

    def _connect_with(self, settings: str) -> sqlite3.Connection:
        connection = sqlite3.connect(self._path, check_same_thread=False)
        try:
            connection.executescript(settings)
        except BaseException:
            connection.close()
            raise
        return connection

    def _begin(self, connection: sql.Connection, exclusive: bool) -> None:
        connection.exec_driver_sql("BEGIN")  # with one connection, each is exclusive

    def _read_format(self, connection: sql.Connection) -> int:
        return int(connection.exec_driver_sql("PRAGMA user_version").scalar_one())

    def _write_format(self, connection: sql.Connection) -> None:
        super()._write_format(connection)
        connection.exec_driver_sql(f"PRAGMA user_version = {FORMAT}")  # which every release reads

    def _explain(self, error: BaseException) -> DatabaseAway:
        if getattr(error, "sqlite_errorcode", None) in _NO_ROOM:
            return DatabaseFull("its disk is full")
        return super()._explain(error)
