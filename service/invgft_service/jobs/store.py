"""The jobs of a service: their records in the database, and their folders in the job storage.

One front end at a time owns a job, under a lease. Each of its writes names it as the owner, so one
that has lost the job, perhaps while it was frozen, changes nothing.
"""

import dataclasses
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple, Self

import sqlalchemy as sql

from invgft_service.database import open_database
from invgft_service.database.errors import DatabaseFull
from invgft_service.database.tables import FORMAT, NOW, finished_chunks, jobs, service
from invgft_service.job_models import LISTED_FAILURES, UNFINISHED, State
from invgft_service.jobs.disposal import Disposal
from invgft_service.jobs.errors import DiskFull, LeaseLost
from invgft_service.jobs.folder import Folder, Storage, is_id
from invgft_service.jobs.pairing import pair
from invgft_service.jobs.records import Record, Tally

_RECORDS = sql.select(*(jobs.c[field.name] for field in dataclasses.fields(Record)))
_UNFINISHED = sql.or_(*(jobs.c.state == state for state in UNFINISHED))  # IN is rendered each time
# Building a statement takes longer than running it, so the frequent ones are built once.
_WITH_ID = _RECORDS.where(jobs.c.id == sql.bindparam("key"))
_WITH_KEY = _RECORDS.where(jobs.c.idempotency_key == sql.bindparam("key"))
_BACKLOG = sql.select(jobs.c.id, jobs.c.upload_bytes).where(_UNFINISHED)


class Standing(NamedTuple):
    """Where an unfinished job stands, as one front end sees it."""

    state: State
    mine: bool
    free: bool  # this front end could claim it


class Store:
    """One front end's access to the jobs. Its methods block, and suit any thread.

    By default both the database and the storage are in `data_dir`. Opening raises StoreError, and
    any other call may raise DatabaseAway.
    """

    def __init__(
        self, data_dir: Path, database_url: str | None = None, job_storage: str | None = None
    ) -> None:
        self.data_dir = data_dir.absolute()
        self.database = database = open_database(data_dir, database_url)
        with ExitStack() as stack, database.opening():
            stack.callback(database.close)
            self.storage = Storage(job_storage or self.data_dir / "jobs")
            pair(database, self.storage, marked=bool(database_url or job_storage))
            self._disposal = Disposal(database, self.storage)
            self._disposal.sweep()
            stack.pop_all()
        self._mine = jobs.c.owner == database.front_end
        self._free = self._mine | jobs.c.owner.is_(None) | (jobs.c.lease_until < NOW)
        standings = sql.select(jobs.c.id, jobs.c.state, self._mine, self._free)
        self._queue = standings.where(_UNFINISHED).order_by(jobs.c.number)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.database.close()

    # What any front end may read.

    def folder(self, job_id: str) -> Folder:
        """Where the files of a job are, or will be."""
        return self.storage.folder(job_id)

    def get(self, job_id: str) -> Record | None:
        """The job with this id."""
        return self._first(_WITH_ID, job_id) if is_id(job_id) else None

    def with_key(self, idempotency_key: str | None) -> Record | None:
        """The job that was submitted with this key."""
        return self._first(_WITH_KEY, idempotency_key) if idempotency_key else None

    def newest(self, limit: int | None, state: State | None, before: str | None) -> list[Record]:
        """The latest jobs, perhaps only those in `state` or those older than the job `before`."""
        query = _RECORDS.order_by(jobs.c.number.desc()).limit(limit)
        if state:
            query = query.where(jobs.c.state == state)
        if before:
            number = sql.select(jobs.c.number).where(jobs.c.id == before).scalar_subquery()
            query = query.where(jobs.c.number < number)
        return [Record(**row._mapping) for row in self.database.rows(query)]

    def backlog(self) -> dict[str, int]:
        """The size of each unfinished job's upload, by id."""
        return {row.id: row.upload_bytes for row in self.database.rows(_BACKLOG)}

    def queue(self) -> dict[str, Standing]:
        """The unfinished jobs by id, oldest first."""
        rows = self.database.rows(self._queue)
        return {key: Standing(state, bool(mine), bool(free)) for key, state, mine, free in rows}

    def expired(self, kept_seconds: float) -> list[str]:
        """The ids of the jobs that ended longer ago than this."""
        query = sql.select(jobs.c.id).where(jobs.c.finished_at < NOW - kept_seconds)
        return [row.id for row in self.database.rows(query)]

    def finished_chunks(self, job_id: str) -> set[int]:
        """The numbers of the chunks whose output is safely stored."""
        query = sql.select(finished_chunks.c.chunk).where(finished_chunks.c.job == job_id)
        return {row.chunk for row in self.database.rows(query)}

    # What any front end may change.

    def announce(self, job_id: str) -> None:
        """Note that a folder is about to be made. `tidy` deletes it unless its job was added."""
        with _full_disk_reported():
            self._disposal.announce(job_id)

    def add(
        self, record: Record, admit: Callable[[dict[str, int]], None] = lambda _: None
    ) -> Record:
        """Accept a job, unless `admit` raises for the backlog that it would join.

        Returns its record, or that of an earlier job with the same idempotency key.
        """
        self.database.keep_ballast()
        key = record.idempotency_key
        with _full_disk_reported(), self.database.transaction(exclusive=True) as connection:
            if key and (earlier := connection.execute(_WITH_KEY, {"key": key}).first()):
                return Record(**earlier._mapping)
            admit({row.id: row.upload_bytes for row in connection.execute(_BACKLOG)})
            record = dataclasses.replace(record, created_at=connection.scalar(sql.select(NOW)) or 0)
            self._disposal.accept(connection, record.id)
            connection.execute(jobs.insert(), vars(record))
        return record

    def cancel(self, job_id: str) -> bool:
        """End a job, whoever runs it. False if it had ended. `tidy` then deletes its files."""
        return self._end(job_id, (jobs.c.id == job_id) & _UNFINISHED, state="cancelled")

    def delete(self, job_id: str) -> None:
        """Forget a job. `tidy` then deletes its files."""
        self._dispose(job_id, jobs.delete().where(jobs.c.id == job_id), deleted=True)

    def tidy(self, job_id: str) -> None:
        """Delete the files under this id that the database shows to be of no use."""
        self._disposal.tidy(job_id)

    def sweep(self) -> None:
        """Tidy what a crash or a late writer has left. Call it every minute or so."""
        self._disposal.sweep()

    # What the owner of a job may change.

    def claim(self, job_id: str, lease_seconds: float) -> Record | None:
        """Become the owner of a job, which then counts as running. None if it is not free.

        Once a later release has upgraded the database, no job is free for this one.
        """
        outdated = sql.exists().where(service.c.format > FORMAT)
        statement = jobs.update().where(jobs.c.id == job_id, _UNFINISHED, self._free, ~outdated)
        claimed = self.database.change(
            statement.values(
                owner=self.database.front_end,
                lease_until=NOW + lease_seconds,
                state="running",
                started_at=sql.func.coalesce(jobs.c.started_at, NOW),
            )
        )
        return self.get(job_id) if claimed else None

    def renew(
        self, job_id: str, lease_seconds: float, total: int, seconds_left: float | None
    ) -> None:
        """Extend a lease, and show the other front ends how the job is getting on."""
        growing = (jobs.c.plan == {}) & (jobs.c.total < total)  # later, the total is the plan's
        self.database.change(
            jobs.update()
            .where(self._held(job_id))
            .values(
                lease_until=NOW + lease_seconds,
                total=sql.case((growing, total), else_=jobs.c.total),
                seconds_left=seconds_left,
            )
        )

    def release(self) -> None:
        """Give up all leases, so that other front ends need not wait for them to lapse."""
        statement = jobs.update().where(self._mine, _UNFINISHED)
        self.database.change(statement.values(owner=None, seconds_left=None))

    def set_plan(self, job_id: str, plan: dict[str, Any], total: int) -> None:
        """Record how a job is cut into chunks. Progress under an earlier plan is forgotten.

        Raises LeaseLost, as `finish_chunks` does, unless this front end owns the job.
        """
        progress = {"plan": plan, "total": total, "done": 0, "failed": 0, "failures": []}
        with self._owning(job_id, **progress) as connection:
            connection.execute(finished_chunks.delete().where(finished_chunks.c.job == job_id))

    def finish_chunks(self, job_id: str, tallies: Mapping[int, Tally]) -> None:
        """Count chunks whose output is stored. From here on they are never computed again."""
        done = jobs.c.done + sum(tally.done for tally in tallies.values())
        failed = jobs.c.failed + sum(tally.failed for tally in tallies.values())
        failures = [failure for tally in tallies.values() for failure in tally.failures]
        rows = [{"job": job_id, "chunk": chunk} for chunk in tallies]
        with self._owning(job_id, done=done, failed=failed) as connection:
            connection.execute(finished_chunks.insert(), rows)
            if failures:
                job = jobs.c.id == job_id
                failures += connection.execute(sql.select(jobs.c.failures).where(job)).scalar_one()
                listed = sorted(failures, key=lambda row: row["index"])[:LISTED_FAILURES]
                connection.execute(jobs.update().where(job).values(failures=listed))

    def end(self, job_id: str, state: State, error: str | None = None) -> bool:
        """Give a job its final state. False unless this front end owned it. Then `tidy` it."""
        # A message may quote a file, and PostgreSQL stores neither a NUL nor half a character.
        error = error and error.replace("\0", r"\0").encode(errors="backslashreplace").decode()
        return self._end(job_id, self._held(job_id), state=state, error=error)

    def _first(self, query: sql.Executable, key: str) -> Record | None:
        rows = self.database.rows(query, key=key)
        return Record(**rows[0]._mapping) if rows else None

    def _held(self, job_id: str) -> sql.ColumnElement[bool]:
        return (jobs.c.id == job_id) & self._mine & _UNFINISHED

    @contextmanager
    def _owning(self, job_id: str, **changes: Any) -> Iterator[sql.Connection]:
        """A transaction that starts with `changes` to a job, which lock out a new owner too."""
        statement = jobs.update().where(self._held(job_id)).values(changes)
        with _full_disk_reported(), self.database.transaction() as connection:
            if not connection.execute(statement).rowcount:
                raise LeaseLost(job_id)
            yield connection

    def _end(self, job_id: str, condition: sql.ColumnElement[bool], **outcome: Any) -> bool:
        changes = {"finished_at": NOW, "owner": None, "seconds_left": None, **outcome}
        return self._dispose(job_id, jobs.update().where(condition).values(changes), deleted=False)

    def _dispose(self, job_id: str, statement: sql.Executable, *, deleted: bool) -> bool:
        """Make a change after which files are of no use, even on a full disk. False for no job."""

        def write() -> bool:
            with self.database.transaction() as connection:
                if changed := bool(connection.execute(statement).rowcount):
                    self._disposal.schedule(connection, job_id, deleted=deleted)
            return changed

        with _full_disk_reported():
            return self.database.with_ballast(write)


@contextmanager
def _full_disk_reported() -> Iterator[None]:
    try:
        yield
    except DatabaseFull as error:
        raise DiskFull.for_job() from error
