"""Making sure that a database and a job storage belong together, before either is changed."""

import logging
import secrets

import sqlalchemy as sql

from invgft_service.database import Database
from invgft_service.database.errors import StoreError
from invgft_service.database.tables import disposable_folders, jobs, service
from invgft_service.job_models import FILE_KINDS, UNFINISHED
from invgft_service.jobs.folder import Folder, Storage

log = logging.getLogger(__name__)


def pair(database: Database, storage: Storage, *, marked: bool) -> None:
    """Upgrade the database for use with `storage`. Raises StoreError if it is not that storage's.

    Two that are kept apart are `marked`: they get the same random text when they first meet.
    """
    # Listed first, so that the database knows of all the folders that other front ends have added.
    folders = storage.folders()
    job_ids, disposable = _listed(database)
    strangers = [each for each in folders if each.id not in job_ids and each.id not in disposable]
    if not job_ids:
        _refuse_lost_jobs(database, storage, strangers)
    database.upgrade()
    if marked or mark_of(database):
        _compare_marks(database, storage, {folder.id for folder in folders})
    if strangers:
        log.warning(
            "%d folder(s), such as %s, belong to no job in the database, and are left alone.",
            len(strangers),
            strangers[0],
        )


def mark_of(database: Database) -> str | None:
    """The mark of the job storage that the database has been paired with, if any."""
    rows = database.rows(service.select()) if database.format() >= 3 else []
    return rows[0].storage_mark if rows else None


def _listed(database: Database) -> tuple[set[str], set[str]]:
    """The ids of the jobs, and of the disposable folders, in a database of any format."""
    found = database.format()
    job_ids = database.rows(sql.select(jobs.c.id)) if found >= 1 else []
    disposable = database.rows(sql.select(disposable_folders.c.id)) if found >= 2 else []
    return {row.id for row in job_ids}, {row.id for row in disposable}


def _refuse_lost_jobs(database: Database, storage: Storage, folders: list[Folder]) -> None:
    """Without any job there may still be an upload that was never accepted, but no result."""
    fault = "is missing or empty"
    if database.format():
        folders, fault = [each for each in folders if each.has_results()], "lists no jobs"
    if folders:
        raise StoreError(
            f"The database {database.name} {fault}, but {storage} holds the files of "
            f"{len(folders):,} job(s), such as {folders[0].id}. Nothing was changed. Use or "
            "restore their database, run `invgft move` if they are a data folder's, or choose "
            "another data_dir or job_storage."
        )


def _compare_marks(database: Database, storage: Storage, folder_ids: set[str]) -> None:
    """A front end with another storage would take over jobs, miss their files, and fail them."""
    if mark_of(database) is None:
        have_files = jobs.c.kind.in_(FILE_KINDS) & jobs.c.state.in_([*UNFINISHED, "succeeded"])
        expected = {row.id for row in database.rows(sql.select(jobs.c.id).where(have_files))}
        if not expected or expected & folder_ids:
            storage.write_mark(secrets.token_hex(16))  # unless it has one
            unpaired = service.update().where(service.c.storage_mark.is_(None))
            database.change(unpaired.values(storage_mark=storage.read_mark()))
    ours = mark_of(database)
    if ours is None or ours != storage.read_mark():
        raise StoreError(
            f"The jobs of the database {database.name} are not kept in {storage}. Give all its "
            "front ends the same job_storage. `invgft move` copies a data folder there."
        )
