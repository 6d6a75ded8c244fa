"""The runner and file jobs, over pools that play what a real one does only by chance."""

import asyncio
import dataclasses

import numpy as np
import pytest

import invgft
from invgft_service.datasets import Location
from invgft_service.formats import codec
from invgft_service.jobs.folder import UPLOAD
from invgft_service.jobs.intake import Intake
from invgft_service.jobs.runner import Runner
from invgft_service.jobs.store import Store
from invgft_service.metrics import Metrics
from invgft_service.settings import Settings
from invgft_workers import WorkerLost, rows_of
from tests.service.jobs.calls import SLOW, vectors

pytestmark = pytest.mark.slow
HALF, QUARTER = np.float64(0.5).tobytes(), np.float64(0.25).tobytes()


class HeldPool:
    """Runs calls in this process, once it is released."""

    def __init__(self):
        self.capacity, self.calls, self.released = 0, 0, asyncio.Event()

    async def call(self, function, *args, **_):
        self.calls += 1
        await self.released.wait()
        return function(*args)

    async def map(self, function, columns, **_):
        return [function(columns)]


class DeadlyPool:
    """The second row of every chunk kills its worker."""

    capacity = 1

    async def call(self, *_, **__):
        raise WorkerLost

    async def map(self, function, columns, *args, lost, **_):
        first, fatal, rest = (rows_of(columns, *rows) for rows in ((0, 1), (1, 2), (2, None)))
        return [function(first, *args), lost(fatal), function(rest, *args)]


def run(tmp_path, pool, upload, scenario, **options):
    """The record of a job on `upload` at its end, and its arrays if it has succeeded."""

    async def body():
        yield upload

    async def main(store):
        async with Runner(store, pool, Settings(), Metrics(pool)) as runner:
            record = await Intake(runner).submit_file("inverse", options, body(), None, None)
            await scenario(store.folder(record.id))
            await runner.wait(record.id, 300)
            if (record := store.get(record.id)).state != "succeeded":
                return record, None
            async with runner.downloads.open(record, "npz") as content:
                return record, codec.load_npz(content.read(range(content.size)))

    with Store(tmp_path) as store:
        return asyncio.run(main(store))


async def until(condition):
    async with asyncio.timeout(300):
        while not condition():  # noqa: ASYNC110
            await asyncio.sleep(0.01)


def test_the_chunks_in_flight_follow_a_pool_that_grows_from_nothing(tmp_path):
    pool, z = HeldPool(), np.zeros((1500, 190))  # quick to solve, though not by its estimate

    async def grow(_):
        await until(lambda: pool.calls)
        assert pool.calls == 1
        pool.capacity = 10
        await until(lambda: pool.calls >= 20)
        assert pool.calls == 20
        pool.released.set()

    record, fields = run(tmp_path, pool, codec.dump_npy(z), grow, outputs="x", **SLOW)
    assert (record.done, pool.calls > 20) == (len(z), True)
    np.testing.assert_allclose(fields["x"], np.zeros((len(z), 20)), atol=1e-15)


def test_a_row_that_kills_its_worker_fails_alone(tmp_path):
    z = vectors(4, n=3)
    record, fields = run(tmp_path, DeadlyPool(), codec.dump_npy(z), lambda _: asyncio.sleep(0))
    [failure] = record.failures
    assert (failure["index"], "worker that took it died" in failure["reason"]) == (1, True)
    np.testing.assert_allclose(fields["C"][[0, 2, 3]], invgft.inverse(z[[0, 2, 3]]).C, atol=1e-12)


@pytest.mark.parametrize(
    ("upload", "name"),
    [
        (codec.dump_npy([0.5]), UPLOAD),
        (codec.dump_npz({"z": [0.5]}), "scratch/000000000000-1.arrow"),
    ],
    ids=["upload", "staged chunk"],
)
@pytest.mark.parametrize(
    "change", [lambda good: good[:-1], lambda good: good.replace(HALF, QUARTER)], ids=["end", "bit"]
)
def test_damage_to_an_unfinished_job_is_named(tmp_path, upload, name, change):
    pool = HeldPool()

    async def harm(folder):
        folder.write(name, change((folder / name).read()))
        pool.released.set()

    record, _ = run(tmp_path, pool, upload, harm)
    assert record.state == "failed"
    assert f"{name} in the service's job storage is damaged" in record.error


def test_workers_that_cannot_reach_the_storage_are_sent_the_rows(tmp_path):
    class DistantPool(HeldPool):
        async def call(self, function, run, *args, **_):
            nowhere = Location.parse(str(tmp_path / "not mounted"))
            return function(dataclasses.replace(run, source=nowhere, destination=nowhere), *args)

    z = vectors(4, n=3)
    _, fields = run(tmp_path, DistantPool(), codec.dump_npy(z), lambda _: asyncio.sleep(0))
    np.testing.assert_allclose(fields["C"], invgft.inverse(z).C, atol=1e-12)
