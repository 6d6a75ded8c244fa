"""Opening a data folder deletes only what its database shows to be of no use."""

import fcntl
import sqlite3
import sys
from contextlib import closing

import pytest

from invgft_service import disk
from invgft_service.jobs.errors import StoreError
from invgft_service.jobs.folder import UPLOAD, Folder
from invgft_service.jobs.schema import FORMAT
from invgft_service.jobs.store import Record, Store, Tally
from tests.service.jobs import stored

ID = "0" * 32


@pytest.fixture
def data_dir(tmp_path):
    return stored.unpack(1, tmp_path)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def execute(path, script):
    with closing(sqlite3.connect(path)) as database:
        database.executescript(script)


def emptied_beside_its_log(path):
    path.write_bytes(b"")
    path.with_name("jobs.sqlite-wal").write_bytes(b"all that is left of the jobs")


@pytest.mark.parametrize(
    ("harm", "cause"),
    [
        (lambda path: path.unlink(), "is missing"),
        (emptied_beside_its_log, "is empty"),
        (lambda path: (path.unlink(), execute(path, "VACUUM")), "is empty"),
        (lambda path: execute(path, "DELETE FROM jobs"), "lists no jobs"),
        (lambda path: path.write_bytes(bytes(4096)), "not a database"),
        (lambda path: execute(path, f"PRAGMA user_version = {FORMAT + 1}"), "Upgrade invgft"),
    ],
    ids=["missing", "no bytes", "no tables", "no rows", "zeros", "newer"],
)
def test_a_folder_without_a_usable_database_is_refused_untouched(data_dir, harm, cause):
    harm(data_dir / "jobs.sqlite")
    before = contents(data_dir)
    with pytest.raises(StoreError, match=cause):
        Store(data_dir)
    assert contents(data_dir) == before


def test_a_job_that_an_older_copy_of_the_database_lacks_keeps_its_files(data_dir, caplog):
    execute(data_dir / "jobs.sqlite", "DELETE FROM jobs WHERE kind = 'forward'")
    before = contents(data_dir / "jobs")
    with Store(data_dir):
        assert contents(data_dir / "jobs") == before
    assert "belongs to no job" in caplog.text


def test_opening_removes_an_upload_that_was_never_accepted_and_nothing_else(tmp_path):
    with Store(tmp_path) as store:
        store.announce(ID)
        for job_id in (ID, "1" * 32):
            store.folder(job_id).write(UPLOAD, b"0.5")
        (tmp_path / "jobs" / "notes").mkdir()
    with Store(tmp_path):
        assert {path.name for path in (tmp_path / "jobs").iterdir()} == {"1" * 32, "notes"}


def test_opening_completes_a_deletion_that_was_cut_short(tmp_path, monkeypatch):
    with Store(tmp_path) as store, monkeypatch.context() as patch:
        store.add(Record(id=ID, kind="benchmark", parameters={}))
        store.folder(ID).write("result.json", b"{}")
        patch.setattr(Folder, "remove", lambda *_: sys.exit())
        with pytest.raises(SystemExit):
            store.delete(ID)
    with Store(tmp_path):
        assert not any((tmp_path / "jobs").iterdir())


def test_a_group_of_chunks_is_recorded_whole_or_not_at_all(tmp_path):
    with Store(tmp_path) as store:
        store.add(Record(id=ID, kind="benchmark", parameters={}))
        store.finish_chunks(
            ID, {2: Tally(5, 1, [{"index": 9}], "c"), 0: Tally(4, 1, [{"index": 1}])}
        )
        with pytest.raises(sqlite3.IntegrityError):
            store.finish_chunks(ID, {1: Tally(7), 2: Tally(5)})
        record = store.get(ID)
        assert (record.done, record.failed, record.failures) == (9, 2, [{"index": 1}, {"index": 9}])
        assert store.chunk_details(ID) == {0: None, 2: "c"}


def test_on_macos_files_and_folders_are_flushed_from_the_drive_s_cache(tmp_path, monkeypatch):
    asked = []
    monkeypatch.setattr(disk.sys, "platform", "darwin")
    monkeypatch.setattr(fcntl, "F_FULLFSYNC", 51, raising=False)
    monkeypatch.setattr(fcntl, "fcntl", lambda _, command: asked.append(command))
    Folder(tmp_path, ID).write(UPLOAD, b"0.5")
    assert asked == [51] * 3  # the new folder's name, the file, and the file's name
