"""The store of jobs, on SQLite and on PostgreSQL."""

import secrets
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress

import filelock
import pytest
import sqlalchemy

from invgft_service.database import _sqlite as sqlite
from invgft_service.database import tables
from invgft_service.database.errors import DatabaseAway, StoreError
from invgft_service.jobs import disposal
from invgft_service.jobs.errors import LeaseLost, QueueFull
from invgft_service.jobs.records import Record, Tally
from invgft_service.jobs.store import Store

IDS = [f"{number:032x}" for number in range(12)]
ID = IDS[0]
LONG, LAPSED = 1000, -1  # leases


def job(job_id=ID, **fields):
    return Record(**{"id": job_id, "kind": "inverse", "parameters": {}} | fields)


@pytest.fixture
def storage(tmp_path):
    return tmp_path / "storage"


@pytest.fixture
def front_end(tmp_path, storage, database_url, monkeypatch):
    """Opens the store as one more front end, which on SQLite takes some cheating."""
    monkeypatch.setattr(filelock.FileLock, "acquire", lambda _: None)
    with ExitStack() as stack:

        def open_store(job_storage=storage):
            monkeypatch.setattr(sqlite, "FRONT_END", secrets.token_hex(8))
            return stack.enter_context(Store(tmp_path / "data", database_url, str(job_storage)))

        yield open_store


@pytest.fixture
def store(front_end):
    return front_end()


def put(storage, job_id, name="upload"):
    (storage / job_id).mkdir(parents=True, exist_ok=True)
    (storage / job_id / name).write_text("{}")
    return storage / job_id / name


def succeed(store, job_id=ID):
    store.add(job(job_id))
    store.claim(job_id, LONG)
    store.folder(job_id).write_result({"rows": 2})
    assert store.end(job_id, "succeeded")


def test_a_job_comes_back_as_it_was_given(store):
    odd = {"filename": "a\0b\ud800é'; --", "tol": 1e-13}
    added = store.add(job(parameters=odd, upload_bytes=1 << 40, idempotency_key="é' OR 1"))
    assert store.get(ID) == store.with_key("é' OR 1") == added
    assert added.parameters == odd
    assert store.get("\0") is store.with_key(None) is None
    store.claim(ID, LONG)
    store.end(ID, "failed", "Row 1 holds \0\ud800.")
    assert store.get(ID).error == r"Row 1 holds \0\ud800."


def test_jobs_are_listed_newest_first_in_pages(store):
    for job_id in IDS[:4]:
        store.add(job(job_id))
    store.cancel(IDS[2])

    def listed(*arguments):
        return [IDS.index(record.id) for record in store.newest(*arguments)]

    assert listed(2, None, None) == [3, 2]
    assert listed(9, None, IDS[2]) == [1, 0]
    assert listed(None, "queued", None) == [3, 1, 0]
    assert list(store.queue()) == [IDS[0], IDS[1], IDS[3]]
    assert (store.expired(LONG), store.expired(LAPSED)) == ([], [IDS[2]])


def test_submissions_at_one_moment_keep_to_a_key_and_a_quota(store):
    def admit(backlog):
        if len(backlog) >= 3:
            raise QueueFull

    def submit(job_id, key=None):
        with suppress(QueueFull):
            return store.add(job(job_id, idempotency_key=key), admit).id

    with ThreadPoolExecutor(6) as threads:
        [first] = set(threads.map(submit, IDS[:6], ["same"] * 6))
        others = set(threads.map(submit, IDS[6:])) - {None}
    assert store.backlog().keys() == {first, *others}
    assert len(others) == 2


def test_a_group_of_chunks_is_recorded_whole_or_not_at_all(store):
    store.add(job())
    store.claim(ID, LONG)
    store.finish_chunks(ID, {2: Tally(5, 1, [{"index": 9}])})
    store.finish_chunks(ID, {0: Tally(4, 1, [{"index": 1}])})
    with pytest.raises(sqlalchemy.exc.IntegrityError):
        store.finish_chunks(ID, {1: Tally(7), 2: Tally(5)})
    record = store.get(ID)
    assert (record.done, record.failed, record.failures) == (9, 2, [{"index": 1}, {"index": 9}])
    assert store.finished_chunks(ID) == {0, 2}


def test_a_job_is_free_once_its_lease_has_lapsed_or_was_given_up(store, front_end):
    other = front_end()
    store.add(job())
    started = store.claim(ID, LAPSED).started_at
    assert other.queue()[ID] == ("running", False, True)
    store.renew(ID, LONG, 7, 1.5)
    assert (other.queue()[ID].free, other.claim(ID, LONG)) == (False, None)
    assert (other.get(ID).total, other.get(ID).seconds_left) == (7, 1.5)
    store.set_plan(ID, {"chunks": 2}, 9)
    store.renew(ID, LONG, 7, None)  # from before the plan
    store.release()
    taken = other.claim(ID, LONG)
    assert (taken.started_at, taken.total) == (started, 9)


@pytest.mark.parametrize("loss", ["claim", "cancel", "delete"])
def test_a_front_end_that_has_lost_a_job_changes_nothing(store, front_end, loss):
    other = front_end()
    store.add(job())
    store.claim(ID, LAPSED)
    store.finish_chunks(ID, {0: Tally(4)})
    getattr(other, loss)(ID, *[LONG] * (loss == "claim"))
    before = other.database.rows(tables.jobs.select()), other.finished_chunks(ID)
    with pytest.raises(LeaseLost):
        store.finish_chunks(ID, {1: Tally(4)})
    with pytest.raises(LeaseLost):
        store.set_plan(ID, {"chunks": 1}, 1)
    store.renew(ID, LONG, 99, 1)
    store.release()
    assert not store.end(ID, "failed", "too late")
    assert (other.database.rows(tables.jobs.select()), other.finished_chunks(ID)) == before


def test_an_upload_is_spared_while_it_arrives_and_removed_if_it_is_not_accepted(
    store, front_end, storage
):
    store.announce(ID)
    upload, unknown = put(storage, ID), put(storage, IDS[1])
    front_end().sweep()
    store.sweep()
    assert upload.exists()
    store.tidy(ID)
    store.tidy(IDS[1])
    assert (upload.exists(), unknown.exists()) == (False, True)


def test_an_upload_that_was_taken_for_abandoned_is_not_accepted(
    store, front_end, storage, monkeypatch
):
    monkeypatch.setattr(disposal, "GRACE_SECONDS", LAPSED)
    store.announce(ID)
    upload = put(storage, ID)
    front_end()
    assert not upload.exists()
    with pytest.raises(DatabaseAway):
        store.add(job())
    assert store.get(ID) is None


def test_a_deletion_is_completed_later_and_catches_a_late_writer(store, front_end, storage):
    succeed(store)
    store.delete(ID)
    store.sweep()
    assert store.storage.folders() == []
    late = put(storage, ID, "late")
    store.database.change(tables.disposable_folders.update().values(due=0))
    front_end()
    assert not late.exists()
    assert store.database.rows(tables.disposable_folders.select()) == []


@pytest.mark.parametrize("belief", ["unfinished", "arriving", "unknown"])
def test_a_database_that_is_wrong_about_a_job_never_deletes_its_result(store, belief):
    if belief == "unfinished":
        store.add(job())
    elif belief == "arriving":
        store.announce(ID)
    store.folder(ID).write_result({"rows": 2})
    store.claim(ID, LONG)
    store.end(ID, "failed", "Its upload is missing.")
    store.tidy(ID)
    store.database.change(tables.disposable_folders.update().values(due=0))
    store.sweep()
    assert store.folder(ID).read_result() == {"rows": 2}


def test_a_database_that_has_lost_its_jobs_is_refused(store, front_end):
    succeed(store)
    for table in (tables.jobs, tables.disposable_folders):
        store.database.change(table.delete())
    with pytest.raises(StoreError, match="lists no jobs"):
        front_end()
    assert store.folder(ID).read_result() == {"rows": 2}


def test_a_front_end_with_another_storage_is_refused(store, front_end, tmp_path):
    with pytest.raises(StoreError, match="the same job_storage"):
        front_end(tmp_path / "elsewhere")


def test_an_older_release_neither_starts_on_a_newer_format_nor_takes_its_jobs(store, front_end):
    store.add(job())
    store.database.change(tables.service.update().values(format=tables.FORMAT + 1))
    if not store.database.shared:
        store.database.change(sqlalchemy.text(f"PRAGMA user_version = {tables.FORMAT + 1}"))
    assert store.claim(ID, LONG) is None
    with pytest.raises(StoreError, match="Upgrade invgft"):
        front_end()
