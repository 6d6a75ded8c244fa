"""Statements, transactions and upgrades, and what a failure of any of them means."""

import asyncio
import logging
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, ParamSpec, TypeVar

import sqlalchemy as sql
from sqlalchemy.schema import CreateColumn

from invgft_service.database import tables
from invgft_service.database.errors import DatabaseAway, DatabaseFull, StoreError
from invgft_service.database.tables import FORMAT

_log = logging.getLogger("invgft.database")

Result = TypeVar("Result")
Arguments = ParamSpec("Arguments")

PATIENCE = 8  # seconds without an answer, until the database counts as away
# After a failure that took long, calls fail at once for this long. Otherwise all that have queued
# behind it would each wait as long again.
_REST_SECONDS = 1.0


class Database(ABC):
    """A pool of connections. Its methods suit any thread, and may raise DatabaseAway."""

    name: str
    """For messages."""
    shared: bool
    """Whether other front ends may be using it too."""
    front_end: str
    """Who this process is, as the owner of rows."""

    def __init__(self, dialect: str, connections: int, timeout: float | None) -> None:
        self._engine = sql.create_engine(
            f"{dialect}://",
            creator=self._connect,
            poolclass=sql.QueuePool,
            pool_size=connections,
            max_overflow=0,
            pool_timeout=timeout,
            isolation_level="AUTOCOMMIT",  # so a lone statement is one round trip
            hide_parameters=True,
        )
        sql.event.listen(self._engine, "handle_error", self._reconnect_after)
        self._threads = ThreadPoolExecutor(connections, thread_name_prefix="invgft-database")
        self._fault: str | None = None  # why it is away
        self._answered, self._resting_until = False, 0.0
        self.calls = 0
        """Transactions and lone statements so far."""

    def close(self) -> None:
        """Wait for the calls in progress, and disconnect."""
        self._threads.shutdown(cancel_futures=True)
        self._engine.dispose()

    @contextmanager
    def opening(self) -> Iterator[None]:
        """A block that cannot wait for the database, and so raises StoreError with the cause."""
        try:
            yield
        except DatabaseAway as error:
            raise StoreError(f"Cannot open the database {self.name}: {error.cause}.") from None

    async def call(
        self, function: Callable[Arguments, Result], *args: Arguments.args, **more: Arguments.kwargs
    ) -> Result:
        """Call `function` on a thread that waits for nothing but this database."""
        return await asyncio.wrap_future(self._threads.submit(function, *args, **more))

    def rows(self, query: sql.Executable, **values: Any) -> Sequence[Any]:
        """The answer to one query, as SQLAlchemy's rows."""
        with self._connection() as connection:
            return connection.execute(query, values).all()

    def change(self, statement: sql.Executable, **values: Any) -> int:
        """Run one statement by itself, and return the number of rows that it changed."""
        with self._connection() as connection:
            return connection.execute(statement, values).rowcount

    @contextmanager
    def transaction(self, *, exclusive: bool = False) -> Iterator[sql.Connection]:
        """A block whose statements take effect together or not at all.

        Of the `exclusive` ones of all front ends, one runs at a time.
        """
        with self._connection() as connection:  # which rolls back what is left open
            self._begin(connection, exclusive)
            yield connection
            connection.exec_driver_sql("COMMIT")

    def format(self) -> int:
        """That of the tables, or 0 if there are none. Raises StoreError if it is too new."""
        with self._connection() as connection:
            return self._known_format(connection)

    def upgrade(self) -> None:
        """Bring the tables to the present format, in one transaction, unless they have it."""
        with self.transaction(exclusive=True) as connection:
            if (found := self._known_format(connection)) == FORMAT:
                return
            # In a new database, a table that has one of our names is another program's.
            tables.metadata.create_all(connection, checkfirst=found > 0)
            _add_missing_columns(connection)
            self._write_format(connection)
        if found:
            _log.info("Upgraded %s from format %d to %d.", self.name, found, FORMAT)

    def keep_ballast(self) -> None:  # noqa: B027
        """Set aside some room on the database's disk, where that is ours to do."""

    def with_ballast(self, write: Callable[[], Result]) -> Result:
        """`write()`, which must succeed even on a full disk, such as a step to free some of it."""
        return write()

    @abstractmethod
    def _connect(self) -> Any:
        """A new connection of the driver."""

    @abstractmethod
    def _begin(self, connection: sql.Connection, exclusive: bool) -> None: ...

    @abstractmethod
    def _read_format(self, connection: sql.Connection) -> int: ...

    def _write_format(self, connection: sql.Connection) -> None:
        if not connection.execute(tables.service.update().values(format=FORMAT)).rowcount:
            connection.execute(tables.service.insert().values(format=FORMAT))

    def _explain(self, error: BaseException) -> DatabaseAway:
        """What an error of the driver or the pool means."""
        return DatabaseAway(str(error).partition("\n")[0].rstrip(". "))

    def _known_format(self, connection: sql.Connection) -> int:
        if (found := self._read_format(connection)) > FORMAT:
            raise StoreError(
                f"The database {self.name} has format {found}, and this release reads up to "
                f"format {FORMAT}. Nothing was changed. Upgrade invgft, or choose another database."
            )
        return found

    @contextmanager
    def _connection(self) -> Iterator[sql.Connection]:
        if (began := time.monotonic()) < self._resting_until:
            raise DatabaseAway(self._fault or "")
        self.calls += 1
        try:
            with self._engine.connect() as connection:
                yield connection
        except (sql.exc.IntegrityError, sql.exc.DataError):
            raise  # a fault of ours, which waiting would not mend
        except (sql.exc.DBAPIError, sql.exc.TimeoutError) as error:
            away = self._explain(getattr(error, "orig", error))
            if not isinstance(away, DatabaseFull):
                self._note_away(away.cause, time.monotonic() - began)
            raise away from None
        if self._fault:
            _log.info("The database is back.")
        self._fault, self._answered = None, True

    def _reconnect_after(self, error: sql.engine.ExceptionContext) -> None:
        """A server that fails may have been replaced, which only a new connection would find."""
        error.is_disconnect = error.is_disconnect or self.shared

    def _note_away(self, cause: str, waited: float) -> None:
        if self._answered and not self._fault:
            _log.error("The database is away: %s.", cause)
        self._fault = cause
        if waited > PATIENCE / 2:
            self._resting_until = time.monotonic() + _REST_SECONDS


def _add_missing_columns(connection: sql.Connection) -> None:
    inspector = sql.inspect(connection)
    for table in tables.metadata.sorted_tables:
        present = {column["name"] for column in inspector.get_columns(table.name)}
        for column in table.columns:
            if column.name not in present:
                definition = CreateColumn(column).compile(connection)
                connection.exec_driver_sql(f"ALTER TABLE {table.name} ADD COLUMN {definition}")
