"""The database of jobs and sessions: SQLite for one front end, PostgreSQL for one or many.

Both get the same statements. `_sqlite` and `_postgres` hold all that differs between them.
"""

from pathlib import Path

from invgft_service.database._database import Database
from invgft_service.database._postgres import Postgres
from invgft_service.database._sqlite import Sqlite
from invgft_service.database.errors import StoreError

__all__ = ["Database", "open_database"]


def open_database(data_dir: Path, url: str | None) -> Database:
    """The database at `url`, or else the one in `data_dir`. Nothing in it is read or changed yet.

    Raises StoreError for a URL that is not understood, or a folder that cannot be used.
    """
    try:
        return Postgres(url) if url else Sqlite(data_dir)
    except OSError as error:
        raise StoreError(
            f"Cannot open the data folder {data_dir}: {error}. Choose another with --data-dir."
        ) from error
