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

_THIS, _DUE = listed.c.id == sql.bindparam("key"), listed.c.due <= NOW
_STATE = sql.select(jobs.c.state).where(jobs.c.id == sql.bindparam("key"))
_ENTRY = sql.select(listed.c.deleted, _DUE.label("due")).where(_THIS)
_LIST = listed.insert().values(due=NOW + sql.bindparam("grace"))
_UNLIST = listed.delete().where(_THIS)
_UNLIST_DUE, _UNLIST_SPARED = _UNLIST.where(_DUE), _UNLIST.where(~_DUE)
_DISOWN = listed.update().where(_THIS).values(owner=None)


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
        spared = connection.execute(_UNLIST_SPARED, {"key": job_id}).rowcount
        if job_id in self._arriving and not spared:
            raise DatabaseAway("another front end may have deleted the upload as abandoned")

    def schedule(self, connection: sql.Connection, job_id: str, *, deleted: bool) -> None:
        """List a folder, in the transaction that ends or deletes its job."""
        row = {"id": job_id, "deleted": deleted, "owner": self._database.front_end}
        connection.execute(_UNLIST, {"key": job_id})
        connection.execute(_LIST, row | {"grace": GRACE_SECONDS})

    def tidy(self, job_id: str) -> None:
        """Delete the files under this id that are of no use."""
        self._arriving.discard(job_id)
        with self._database.transaction(exclusive=True) as connection:  # so, not while it is added
            state = connection.scalar(_STATE, {"key": job_id})
            entry = connection.execute(_ENTRY, {"key": job_id}).first()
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
            with suppress(DatabaseFull):
                self._database.change(_UNLIST_DUE if entry.due else _DISOWN, key=job_id)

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
