"""Opening a data folder loses nothing: with a damaged database, on a full disk, or cut short."""

import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing

import pytest
import sqlalchemy

from invgft_service.database.errors import StoreError
from invgft_service.database.tables import FORMAT
from invgft_service.jobs.store import Store
from tests.service.jobs import stored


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
        (lambda path: path.unlink(), "missing or empty"),
        (emptied_beside_its_log, "missing or empty"),
        (lambda path: (path.unlink(), execute(path, "VACUUM")), "missing or empty"),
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
    assert "belong to no job" in caplog.text


def stored_rows(folder):
    """What every format keeps of the jobs, read as the release that wrote it would."""
    with closing(sqlite3.connect(folder / "jobs.sqlite")) as database:
        [(found,)] = database.execute("PRAGMA user_version")
        jobs = [row[:17] for row in database.execute("SELECT * FROM jobs")]
        return found, jobs, list(database.execute("SELECT job, chunk FROM finished_chunks"))


@pytest.mark.parametrize("old", [1, 2])
def test_an_upgrade_that_is_killed_at_any_step_leaves_the_data_whole(tmp_path, old):
    folder, copies = stored.unpack(old, tmp_path / "data"), []
    _, *expected = stored_rows(folder)

    def copy_what_a_kill_would_leave(_, __, statement, *___):
        if not statement.lstrip().startswith(("SELECT", "PRAGMA main", "PRAGMA temp")):
            copies.append(copy := tmp_path / str(len(copies)))
            shutil.copytree(folder, copy, ignore=shutil.ignore_patterns("jobs", "ballast"))

    listener = sqlalchemy.Engine, "after_cursor_execute", copy_what_a_kill_would_leave
    sqlalchemy.event.listen(*listener)
    try:
        with Store(folder):
            pass
    finally:
        sqlalchemy.event.remove(*listener)
    formats = []
    for copy in copies:
        found, *rows = stored_rows(copy)
        formats.append(found)
        assert rows == expected
        with Store(copy) as store:
            assert len(store.newest(None, None, None)) == len(expected[0])
    assert set(formats) == {old, FORMAT}
    assert formats.count(old) > 8


ON_A_FULL_DISK = """
import contextlib, pathlib, shutil, sys
from invgft_service.jobs.store import Store

def fill():
    with contextlib.suppress(OSError), (disk / "filler").open("ab", 0) as filler:
        while filler.write(bytes(4096)):
            pass

disk = pathlib.Path(sys.argv[2])
folder = shutil.copytree(sys.argv[1], disk / "data")
fill()
with Store(folder):  # an upgrade, which uses up the ballast
    pass
fill()
with Store(folder) as store:
    print(len(store.newest(None, None, None)))
(disk / "filler").unlink()
with Store(folder) as store:
    store.database.keep_ballast()
fill()
with Store(folder) as store:
    for record in store.newest(None, None, None):
        store.delete(record.id)
        store.tidy(record.id)
    print(len(store.newest(None, None, None)), len(store.storage.folders()))
"""


@pytest.mark.slow
def test_a_folder_on_a_full_disk_is_upgraded_and_read_and_its_jobs_can_be_deleted(tmp_path):
    folder, disk = stored.unpack(2, tmp_path / "data"), tmp_path / "disk"
    disk.mkdir()
    mount = ["unshare", "--mount", "sh", "-c", 'mount -t tmpfs -o size=8m small "$0" && exec "$@"']
    if not shutil.which("unshare") or subprocess.run([*mount, disk, "true"]).returncode:
        pytest.skip("A small disk cannot be mounted here.")
    command = [*mount, disk, sys.executable, "-c", ON_A_FULL_DISK, folder, disk]
    counts = subprocess.check_output(command, text=True).split()
    assert counts == [str(len(stored_rows(folder)[1])), "0", "0"]
