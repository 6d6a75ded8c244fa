"""A PostgreSQL database, which any number of front ends may share."""

import os
import re
import secrets
from contextlib import suppress
from typing import Any

import sqlalchemy as sql

from invgft_service.database import tables
from invgft_service.database._database import PATIENCE, Database
from invgft_service.database.errors import StoreError

CONNECTIONS = 8  # the most that one front end opens

_LOCK = int.from_bytes(b"invgft")  # the number of the advisory lock of exclusive transactions
_SETTINGS = {
    # A front end that freezes in a transaction loses its locks before the others lose patience.
    "idle_in_transaction_session_timeout": f"{PATIENCE // 2}s",
    "statement_timeout": f"{PATIENCE}s",
    "default_transaction_isolation": "read committed",  # a statement sees what it has waited for
}
# An @ anywhere else means that a part of the password would be taken for the host or the database,
# and shown in errors.
_URL = re.compile(r"postgres(?:ql)?(?:\+psycopg)?://((?:[^@/]*@)?[^@]*)")


class Postgres(Database):
    """The database at `url`, in the form that libpq reads."""

    shared = True

    def __init__(self, url: str) -> None:
        self._driver = _connection_class()
        self._parameters = _parse(url)
        super().__init__("postgresql+psycopg", CONNECTIONS, timeout=PATIENCE)
        host, name = (self._parameters.get(part, "") for part in ("host", "dbname"))
        self.name, self.front_end = f"postgresql://{host}/{name}", secrets.token_hex(8)

    def _connect(self) -> Any:
        connection = self._driver.connect(**self._parameters, autocommit=True)
        connection.execute(";".join(f"SET {name} = '{to}'" for name, to in _SETTINGS.items()))
        return connection

    def _begin(self, connection: sql.Connection, exclusive: bool) -> None:
        connection.exec_driver_sql("BEGIN")
        if exclusive:
            connection.exec_driver_sql(f"SELECT pg_advisory_xact_lock({_LOCK})")

    def _read_format(self, connection: sql.Connection) -> int:
        if not sql.inspect(connection).has_table(tables.service.name):
            return 0
        return int(connection.scalar(sql.select(tables.service.c.format)) or 0)


def _connection_class() -> Any:
    try:
        import psycopg
    except ImportError:
        raise StoreError("database_url needs psycopg: pip install 'invgft[postgres]'") from None

    class Connection(psycopg.Connection):
        """Gives up on a server that has stopped answering, which no setting of libpq does."""

        def wait(self, gen: Any, interval: float = 0.1, timeout: float | None = None) -> Any:
            return super().wait(gen, interval, PATIENCE if timeout is None else timeout)

    return Connection


def _parse(url: str) -> dict[str, Any]:
    """The parameters of a connection. The error of libpq is not shown, since it quotes the URL."""
    from psycopg import Error, conninfo

    defaults = {
        "application_name": "invgft",
        "connect_timeout": PATIENCE,
        "password": os.environ.get("PGPASSWORD"),  # which the service removes before workers start
    }
    if found := _URL.fullmatch(url.strip()):
        with suppress(Error, ValueError):
            given = conninfo.conninfo_to_dict(f"postgresql://{found[1]}")
            if re.fullmatch(r"[0-9,]*", str(given.get("port", ""))):  # or it is a password
                return defaults | given | {"client_encoding": "utf8"}
    raise StoreError(
        "database_url (INVGFT_DATABASE_URL) must be like postgresql://user:password@host/name. "
        "In the user and the password, write @ as %40, / as %2F and % as %25."
    )
