"""`invgft move`, on the data folders of each format."""

from contextlib import suppress
from pathlib import Path

import pytest

from invgft_service.cli import main
from invgft_service.database.errors import StoreError
from invgft_service.jobs import moving
from invgft_service.jobs.store import Store
from tests.service.jobs import stored


def everything(store):
    """Each job's record, finished chunks and files."""
    return [
        (record, store.finished_chunks(record.id), files(store.folder(record.id)))
        for record in store.newest(None, None, None)
    ]


def files(folder):
    folder = Path(str(folder))
    found = [path for path in folder.rglob("*") if path.is_file()]
    return {path.relative_to(folder): path.read_bytes() for path in found}


@pytest.mark.parametrize("old", [1, 2])
def test_a_move_that_is_cut_short_and_repeated_brings_every_job_once(
    old, database_url, tmp_path, monkeypatch
):
    data_dir, storage = stored.unpack(old, tmp_path / "data"), str(tmp_path / "storage")
    with Store(stored.unpack(old, tmp_path / "twin")) as twin:
        expected = everything(twin)
    with monkeypatch.context() as patch, suppress(ZeroDivisionError):
        patch.setattr(moving, "_copy_job", lambda *_: 1 / 0)
        moving.move(data_dir, database_url, storage)
    monkeypatch.setenv("INVGFT_DATABASE_URL", database_url or "")
    monkeypatch.setenv("INVGFT_JOB_STORAGE", storage)
    for _ in range(2):
        with pytest.raises(SystemExit, match="0"):
            main(["move", f"--data-dir={data_dir}"])
    with Store(tmp_path / "new" if database_url else data_dir, database_url, storage) as moved:
        assert everything(moved) == expected
        assert all(standing.free for standing in moved.queue().values())


def test_new_settings_are_refused_until_the_folder_is_moved(database_url, tmp_path):
    data_dir = stored.unpack(2, tmp_path / "data")
    settings = (database_url, None) if database_url else (None, str(tmp_path / "storage"))
    with pytest.raises(StoreError, match="invgft move"):
        Store(data_dir, *settings)
    count = moving.move(data_dir, *settings)
    with Store(data_dir, *settings) as moved:
        assert len(moved.newest(None, None, None)) == count > 5
