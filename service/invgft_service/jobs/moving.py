"""Copying the jobs of a data folder to another database, another job storage, or both."""

from contextlib import closing
from pathlib import Path

import sqlalchemy as sql

from invgft_service.database import Database, open_database
from invgft_service.database.errors import StoreError
from invgft_service.database.tables import finished_chunks, jobs
from invgft_service.jobs.folder import Storage
from invgft_service.jobs.pairing import mark_of, pair


def move(data_dir: Path, database_url: str | None, job_storage: str | None) -> int:
    """Give the service with these settings the jobs of `data_dir`, and return how many there are.

    Nothing is deleted, and a move that was cut short may be repeated. Raises StoreError.
    """
    if not (data_dir / "jobs.sqlite").exists():
        raise StoreError(f"{data_dir} is no data folder. Name the right one with --data-dir.")
    files = Storage(data_dir.absolute() / "jobs")
    storage = Storage(job_storage) if job_storage else files
    with closing(open_database(data_dir, None)) as source, source.opening():
        if mark_of(source) is None:
            pair(source, files, marked=False)
        elif mark_of(source) != storage.read_mark():
            raise StoreError(f"The jobs of {data_dir} have been moved to another job_storage.")
        if not database_url:
            _copy(source, files, source, storage)
        else:
            with closing(open_database(data_dir, database_url)) as target, target.opening():
                _copy(source, files, target, storage)
        return len(source.rows(sql.select(jobs.c.id)))


def _copy(source: Database, files: Storage, target: Database, storage: Storage) -> None:
    """The files go first, so that no front end meets a job without them."""
    if (mark_of(target) or mark_of(source)) != storage.read_mark():
        raise StoreError(
            f"The database {target.name} and {storage} are not one service's. Nothing was copied."
        )
    target.upgrade()
    if str(storage) != str(files) and mark_of(source) is None:
        storage.copy_from(files)
    if target is not source:
        for row in source.rows(jobs.select().order_by(jobs.c.number)):
            chunks = source.rows(finished_chunks.select().where(finished_chunks.c.job == row.id))
            _copy_job(target, dict(row._mapping), [dict(chunk._mapping) for chunk in chunks])
    pair(target, storage, marked=True)


def _copy_job(target: Database, job: dict[str, object], chunks: list[dict[str, object]]) -> None:
    del job["number"], job["owner"]
    with target.transaction(exclusive=True) as connection:
        if connection.execute(sql.select(jobs.c.id).where(jobs.c.id == job["id"])).first():
            return
        twin = sql.select(jobs.c.id).where(jobs.c.idempotency_key == job["idempotency_key"])
        if connection.execute(twin.limit(1)).first():
            job["idempotency_key"] = None  # it goes on meaning the job that has it there
        connection.execute(jobs.insert(), job)
        if chunks:
            connection.execute(finished_chunks.insert(), chunks)
