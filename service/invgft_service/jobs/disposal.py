"""Deleting the files of jobs, and only where the database shows them to be of no use.

A folder that the database does not mention is never touched. One that it lists as disposable is
tidied twice: at once, and again an hour later, since a worker or a front end that was frozen may
have written to it in between.
"""

from contextlib import suppress

import sqlalchemy as sql

from invgft_service.database import Database
from invgft_service.database.errors import DatabaseAway, DatabaseFull
from invgft_service.database.tables import NOW, jobs
from invgft_service.database.tables import disposable_folders as listed
from invgft_service.jobs.folder import Storage

GRACE_SECONDS = 3600.0

_DUE = listed.c.due <= NOW


class Disposal:
    """One front end's part in that. Its methods block, and suit any thread."""

    def __init__(self, database: Database, storage: Storage) -> None:
        self._database, self._storage = database, storage
        self._arriving: set[str] = set()  # the uploads that this front end is receiving

    def announce(self, job_id: str) -> None:
        """List the folder of an upload. It is spared while this front end sweeps, until `tidy`."""
        self._arriving.add(job_id)
        with self._database.transaction() as connection:
            self.schedule(connection, job_id, deleted=False)

    def accept(self, connection: sql.Connection, job_id: str) -> None:
        """Take a folder off the list, in the exclusive transaction that adds its job."""
        spared = connection.execute(listed.delete().where(listed.c.id == job_id, ~_DUE)).rowcount
        if job_id in self._arriving and not spared:
            raise DatabaseAway("another front end may have deleted the upload as abandoned")

    def schedule(self, connection: sql.Connection, job_id: str, *, deleted: bool) -> None:
        """List a folder, in the transaction that ends or deletes its job."""
        row = {"deleted": deleted, "owner": self._database.front_end, "due": NOW + GRACE_SECONDS}
        connection.execute(listed.delete().where(listed.c.id == job_id))
        connection.execute(listed.insert().values(id=job_id, **row))

    def tidy(self, job_id: str) -> None:
        """Delete the files under this id that are of no use."""
        self._arriving.discard(job_id)
        this = listed.c.id == job_id
        with self._database.transaction(exclusive=True) as connection:  # so, not while it is added
            state = connection.scalar(sql.select(jobs.c.state).where(jobs.c.id == job_id))
            query = sql.select(listed.c.deleted, _DUE.label("due")).where(this)
            entry = connection.execute(query).first()
        folder = self._storage.folder(job_id)
        # An old copy of the database may take a job for unfinished or never accepted, and be wrong.
        if state == "succeeded":
            folder.remove_inputs()
        elif state == "cancelled" or (state == "failed" and not folder.has_whole_result()):
            folder.remove()
        elif state is None and entry and (entry.deleted or not folder.has_results()):
            folder.remove()
            if folder.exists():
                return  # the next sweep tries again
        if entry:
            last, first = listed.delete().where(this, _DUE), listed.update().where(this)
            with suppress(DatabaseFull):
                self._database.change(last if entry.due else first.values(owner=None))

    def sweep(self) -> None:
        """Spare the uploads that are arriving here for another hour, and tidy what is due."""
        if arriving := list(self._arriving):
            statement = listed.update().where(listed.c.id.in_(arriving), ~_DUE)
            with suppress(DatabaseFull), self._database.transaction(exclusive=True) as connection:
                connection.execute(statement.values(due=NOW + GRACE_SECONDS))
        mine = listed.c.owner == self._database.front_end
        for row in self._database.rows(sql.select(listed.c.id).where(mine | _DUE)):
            if row.id not in self._arriving:
                self.tidy(row.id)
