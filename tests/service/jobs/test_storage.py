"""The files of jobs: in older formats, in S3, and under a front end that has lost its job."""

import asyncio
import json

import numpy as np
import pytest

import invgft
from invgft_service.datasets import Location
from invgft_service.formats import codec
from invgft_service.jobs import moving, npz_chunks
from invgft_service.jobs.errors import Damaged, LeaseLost
from invgft_service.jobs.filejob import FileJob
from invgft_service.jobs.intake import Intake
from invgft_service.jobs.runner import Runner
from invgft_service.jobs.store import Store
from invgft_service.metrics import Metrics
from invgft_service.settings import Settings
from tests.service.datasets.conftest import prefix, s3_variables  # noqa: F401 (fixtures)
from tests.service.jobs import stored
from tests.service.jobs.calls import arrays, finish, npy, refusal, result, submit, vectors

pytestmark = pytest.mark.slow


class LocalPool:
    capacity, ready = 1, True

    async def call(self, function, *args, **_):
        return await asyncio.to_thread(function, *args)


def running(store):
    pool = LocalPool()
    return Runner(store, pool, Settings(job_retention_seconds=1e12), Metrics(pool))


async def succeeded(runner, job_id):
    async with asyncio.timeout(300):
        while not (record := runner.store.get(job_id)).finished_at:
            await runner.wait(job_id, 0.2)
    assert record.state == "succeeded", record.error
    return record


async def download(runner, job_id, file_format="npz"):
    async with runner.downloads.open(await succeeded(runner, job_id), file_format) as content:
        data = content.read(range(content.size))
    return codec.load_npz(data) if file_format == "npz" else data.decode()


@pytest.mark.parametrize(("number", "moved"), [(1, True), (2, True), (3, False)])
def test_a_stored_folder_gives_every_result(number, moved, tmp_path, request):
    """test_durability has formats 1 and 2 in place. These go to PostgreSQL and S3."""
    data_dir, places = stored.unpack(number, tmp_path / "old"), ()
    ids = json.loads((data_dir / "ids.json").read_text())
    if moved:
        places = (
            request.getfixturevalue("postgres").new_database(),
            request.getfixturevalue("prefix"),
        )
        moving.move(data_dir, *places)
        data_dir = tmp_path / "new"

    async def check(store):
        async with running(store) as runner:
            x = invgft.inverse(stored.Z).x
            for name in ids.keys() & {"half done", "unread", "staged"}:
                np.testing.assert_allclose((await download(runner, ids[name]))["x"], x, atol=1e-12)
            fields = await download(runner, ids["inverse"])
            np.testing.assert_allclose(fields["C"][0], invgft.inverse([0.1, 0.2, 0.3]).C)
            assert "oops" in fields["reason"][1]
            assert "2024-01-02" in await download(runner, ids["inverse"], "csv")
            for name in ("benchmark", "queued benchmark"):
                await succeeded(runner, ids[name])
                assert store.folder(ids[name]).read_result()["rows"][0]["draws"] == 3
            if "backtest" in ids:
                assert len((await download(runner, ids["backtest"], "csv")).splitlines()) == 11

    with Store(data_dir, *places) as store:
        asyncio.run(check(store))


def test_what_did_not_converge_in_an_older_chunk_is_nan():
    faults = {"fault_rows": [1], "fault_reasons": ["It did not converge."]}
    chunk = codec.dump_npz({"C": np.ones((2, 1, 1)), "residual": [0, 0.5], **faults})
    np.testing.assert_equal(npz_chunks.read_output(chunk, "C"), [[[1]], [[np.nan]]])
    np.testing.assert_equal(npz_chunks.read_output(chunk, "residual"), [0, 0.5])


def test_a_result_in_s3_is_served_by_another_front_end(start_service, postgres, prefix):  # noqa: F811
    settings = {"database_url": postgres.new_database(), "job_storage": prefix, "workers": 1}
    first, z = start_service(**settings), vectors(40_000, n=10)
    in_place, staged = submit(first, npy(z)), submit(first, codec.dump_npz({"z": z}))
    for job_id in (in_place, staged):
        finish(first, job_id)
    tag = first.http.head(f"/jobs/{staged}/result").headers["ETag"]
    first.kill()

    second = start_service(**settings)
    for job_id in (in_place, staged):
        np.testing.assert_allclose(arrays(second, job_id)["C"], invgft.inverse(z).C, atol=1e-12)
    assert result(second, staged).headers["ETag"] == tag
    part = Location.parse(f"{prefix}/{staged}/output/00000001.arrow")
    part.write(part.read()[:-1], replace=True)
    assert "00000001.arrow" in refusal(second.http.get(f"/jobs/{staged}/result"), 500)
    for job_id in (in_place, staged):
        second.http.delete(f"/jobs/{job_id}")
    assert [file.name for file in Location.parse(prefix).files()] == ["mark"]


def test_a_front_end_that_wakes_up_late_harms_no_file(tmp_path):
    z = vectors(3, n=4)

    async def body():
        yield codec.dump_npz({"z": z})

    async def scenario(store):
        async with running(store) as runner:
            record = await Intake(runner).submit_file("inverse", {}, body(), None, None)
            parts = runner.pool, runner.converters, runner.settings, runner._metrics
            frozen, folder = FileJob(record, store, *parts), store.folder(record.id)
            before = await download(runner, record.id)

            store.tidy(record.id)
            await frozen.plan()
            with pytest.raises(Damaged):  # its input is gone
                await frozen.run(0)
            with pytest.raises(LeaseLost):
                store.set_plan(record.id, {}, 0)
            np.testing.assert_equal(await download(runner, record.id), before)

            await runner.delete(record.id)
            with pytest.raises(Damaged):
                folder.write("output/00000000.arrow", b"late")
            assert not folder.exists()

    with Store(tmp_path) as store:
        asyncio.run(scenario(store))
