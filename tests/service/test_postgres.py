"""What only a database on a server can meet: other front ends, outages and a password."""

import traceback
from concurrent.futures import ThreadPoolExecutor

import pytest
import sqlalchemy

from invgft_service.database import _postgres, open_database, tables
from invgft_service.database.errors import DatabaseAway, StoreError
from invgft_service.jobs.records import Record
from invgft_service.jobs.store import Store
from loadtest.programs import PASSWORD

ID = "0" * 32


@pytest.fixture
def open_store(postgres, tmp_path):
    url = postgres.new_database()
    return lambda url=url: Store(tmp_path / "data", url, str(tmp_path / "storage"))


def test_front_ends_that_start_together_make_the_tables_once(open_store):
    def start(_):
        with open_store() as store:
            return store.database.rows(tables.service.select()), store.storage.read_mark()

    with ThreadPoolExecutor(4) as threads:
        for rows, mark in threads.map(start, range(4)):
            assert rows == [(tables.FORMAT, mark)]


def test_another_program_s_tables_are_left_alone(postgres, open_store, tmp_path):
    database = open_database(tmp_path, url := postgres.new_database())
    database.change(sqlalchemy.text("CREATE TABLE jobs (salary INTEGER)"))
    with pytest.raises(StoreError, match="already exists"):
        open_store(url)
    assert database.format() == 0
    database.close()


def test_an_empty_database_is_refused_for_a_storage_with_results(postgres, open_store):
    with open_store() as store:
        store.folder(ID).write_result([1])
    with pytest.raises(StoreError, match="missing or empty"):
        open_store(postgres.new_database())
    assert store.folder(ID).read_result() == [1]


def test_a_server_that_crashes_or_freezes_is_away_and_then_back(postgres, open_store, monkeypatch):
    with open_store() as store:
        store.add(Record(id=ID, kind="benchmark", parameters={}))
        with monkeypatch.context() as patch, postgres.frozen():
            patch.setattr(_postgres, "PATIENCE", 0.1)
            with pytest.raises(DatabaseAway):
                store.get(ID)
        assert store.get(ID).state == "queued"
        postgres.crash()
        try:
            with pytest.raises(DatabaseAway):
                store.cancel(ID)
        finally:
            postgres.start()
        assert store.cancel(ID)


def test_a_front_end_that_freezes_in_a_transaction_holds_up_no_other(open_store, monkeypatch):
    with open_store() as other:
        monkeypatch.setitem(_postgres._SETTINGS, "idle_in_transaction_session_timeout", "1s")
        with open_store() as frozen, pytest.raises(DatabaseAway):  # noqa: SIM117
            with frozen.database.transaction(exclusive=True):
                other.add(Record(id=ID, kind="benchmark", parameters={}))
        assert other.get(ID)


@pytest.mark.parametrize(
    ("url", "cause"),
    [
        ("postgresql://invgft:{0}x@127.0.0.1:{1}/postgres", "password authentication failed"),
        ("postgres://invgft:{0}@127.0.0.1:{1}/absent", "does not exist"),
        ("postgresql://127.0.0.1:9/name?user=invgft&password={0}", "refused"),
        ("postgresql://invgft:a@{0}@127.0.0.1:9/name", "write @ as %40"),
        ("postgresql://invgft:{0}/b@127.0.0.1:9/name", "write @ as %40"),
        ("postgresql://invgft:{0}%zz@127.0.0.1:9/name", "write @ as %40"),
        ("postgresql://127.0.0.1:{0}x/name", "must be like"),
        ("mysql://invgft:{0}@127.0.0.1:9/name", "must be like"),
    ],
)
def test_no_error_shows_the_password(postgres, tmp_path, url, cause):
    with pytest.raises(StoreError, match=cause) as caught:
        Store(tmp_path, url.format(PASSWORD, postgres.port))
    assert PASSWORD not in "".join(traceback.format_exception(caught.value))
