"""The pool on a real Ray that it shares with others: what it takes, and what it gives back."""

import asyncio
import os
from contextlib import contextmanager

import numpy as np
import pytest

from invgft import InvalidInput
from invgft_service.server.lifecycle import _pool, _size
from invgft_service.settings import Settings
from invgft_workers import Cost, Elastic, Overloaded, Pool, Priority, Unavailable
from invgft_workers._sizing import pack, spread
from tests.workers import functions
from tests.workers.functions import count, hold
from tests.workers.pools import TINY, pids, private_ray, start, until

pytestmark = [pytest.mark.slow, pytest.mark.anyio]

PART = Cost(1.0, 16)
KEY = "dummy-key"


@pytest.fixture(scope="module")
def anyio_backend():
    return "asyncio"


@pytest.fixture(scope="module")
def module_ray():
    no_spilling = {"RAY_local_fs_capacity_threshold": "0", "RAY_oom_grace_period_s": "0"}
    with private_ray(cpus=3, AWS_ACCESS_KEY_ID=KEY, **no_spilling):
        import ray

        yield ray


@pytest.fixture
async def ray(module_ray):
    await until(lambda: module_ray.available_resources().get("CPU") == 3)
    return module_ray


@contextmanager
def tenant(ray):
    """Somebody else's actor, on one core."""
    actor = ray.remote(num_cpus=1)(type("Tenant", (), {})).remote()
    ray.get(actor.__ray_ready__.remote())
    try:
        yield
    finally:
        ray.kill(actor)


def pending(ray):
    """The actors that have no process, and for which an autoscaler would add a node."""
    actors = ray._private.state.actors().values()
    return sum(actor["State"] not in ("ALIVE", "DEAD") for actor in actors)


async def test_by_default_it_takes_the_free_cores_and_asks_for_no_other(ray, tmp_path):
    async with Pool() as pool:
        with tenant(ray):  # before the pool's first look, since this does not yield
            await pool.wait_ready()
            assert (pool.size, pending(ray)) == (2, 0)
            parts = [start(pool.call(hold, tmp_path / "gate", cost=PART)) for _ in range(2)]
        await until(lambda: pool.size == 3)
        (tmp_path / "gate").touch()
        await asyncio.gather(*parts)


async def test_shared_pools_divide_the_cores_and_no_work_is_lost(ray, tmp_path):
    async with Pool(shared=True) as first:
        await until(lambda: first.size == 3)
        job = {"cost": PART, "priority": Priority.JOB}
        parts = [start(first.call(hold, tmp_path / "gate", **job)) for _ in range(3)]
        async with Pool(shared=True) as second:
            await until(lambda: (first.size, second.size) == (2, 1))
            (tmp_path / "gate").touch()
            assert set(await asyncio.gather(*parts)) == pids(first)
        await until(lambda: first.size == 3)
        assert first.stats().restarts == 0


async def test_an_elastic_pool_grows_while_work_waits_and_then_gives_all_back(ray, tmp_path):
    gate, job = tmp_path / "gate", {"cost": PART, "priority": Priority.JOB}
    with tenant(ray):
        async with Pool(Elastic(least=0, most=4, idle_seconds=1)) as pool:
            await pool.wait_ready()
            assert (pool.ready, pool.size, pool.capacity, pending(ray)) == (True, 0, 4, 0)

            pin = pool.pin()
            assert (await pin.call(count, cost=TINY))[0] == 1
            parts = [start(pool.call(hold, gate, **job)) for _ in range(20)]
            await until(lambda: pool.size == 2 and pending(ray) == 2)
            gate.touch()
            assert len(set(await asyncio.gather(*parts))) == 2

            await until(lambda: not pool.size and not pending(ray))
            await until(lambda: ray.available_resources().get("CPU") == 2)
            assert (pool.ready, pool.stats().restarts) == (True, 0)
            assert (await pin.call(count, cost=TINY))[0] == 1  # it has lost only its state


async def test_a_pool_that_rests_with_no_workers_still_tries_one_at_its_start(ray):
    async with Pool(Elastic(least=0, most=1), warm_up=functions.broken_warm_up) as pool:
        with pytest.raises(Unavailable, match="No module named 'missing'"):
            await pool.wait_ready()


async def test_waiting_sessions_move_to_a_new_worker_and_the_least_size_stays(ray, tmp_path):
    async with Pool(Elastic(least=1, most=2, idle_seconds=0.1)) as pool:
        await pool.wait_ready()
        (first,) = pids(pool)
        busy = start(pool.pin().call(functions.hold_step, tmp_path / "gate", cost=PART))
        await until(lambda: pool.workers()[0].busy)
        _, second, _ = await pool.pin().call(count, cost=TINY)
        assert second != first
        await until(lambda: pids(pool) == {first})
        (tmp_path / "gate").touch()
        await busy
        await asyncio.sleep(1.5)
        assert pids(pool) == {first}


async def test_only_nodes_with_the_resource_get_workers(ray, caplog):
    async with Pool(resource="elsewhere") as nowhere, Pool(1, resource="node:127.0.0.1") as here:
        await here.wait_ready()
        assert (nowhere.size, nowhere.ready, here.size, pending(ray)) == (0, False, 1, 0)
        assert "No core is free on a node with the resource 'elsewhere'" in caplog.text
        # The workers have the node's keys, and their HOME does not hide the user's files.
        assert await here.call(os.getenv, "AWS_ACCESS_KEY_ID", cost=TINY) == KEY
        config = await here.call(os.getenv, "AWS_CONFIG_FILE", cost=TINY)
        assert config == os.getenv("AWS_CONFIG_FILE", f"{os.environ['HOME']}/.aws/config")


@pytest.mark.parametrize(
    ("settings", "size"),
    [
        ({}, None),
        ({"workers": 3, "max_workers": 8}, 3),
        ({"max_workers": 8}, Elastic(least=1, most=8)),
        ({"min_workers": 0, "worker_idle_seconds": 5}, Elastic(least=0, idle_seconds=5)),
    ],
)
def test_the_settings_choose_the_size(settings, size):
    assert _size(Settings(**settings)) == size


@pytest.mark.parametrize("settings", [{"min_workers": 3, "max_workers": 2}, {"ray_resource": "a"}])
def test_settings_that_cannot_be_met_are_refused(settings):
    with pytest.raises(InvalidInput, match=next(iter(settings))):
        _pool(Settings(**settings))


def test_a_fixed_pool_spreads_over_the_nodes_and_an_elastic_one_fills_them():
    free = {"a": 3, "b": 0, "c": 2, "d": -1}
    assert ("".join(spread(free)), "".join(pack(free))) == ("acaca", "ccaaa")


async def test_a_full_object_store_is_an_overload_and_costs_no_worker(ray):
    size = int(ray.cluster_resources()["object_store_memory"]) + 1  # of pages never touched
    cost = Cost(0, size)
    async with Pool(1) as pool:
        with pytest.raises(Overloaded, match="object store is full"):
            await pool.call(np.zeros, size, np.uint8, cost=cost)
        with pytest.raises(Overloaded, match="object store is full"):
            await pool.call(len, np.zeros(size, np.uint8), cost=cost)
        sizes = functions.first_large, size
        assert len(await pool.call(*sizes, cost=cost, priority=Priority.JOB)) == 1
        assert pool.stats().restarts == 0


async def test_a_passing_error_is_logged_and_a_lasting_one_ends_the_pool(ray, monkeypatch, caplog):
    from invgft_workers import _ray

    errors, free_cores = [RuntimeError("A hiccup.")], _ray.free_cores

    def fail_once(resource):
        if errors:
            raise errors.pop()
        return free_cores(resource)

    monkeypatch.setattr(_ray, "free_cores", fail_once)
    async with Pool(1) as pool:
        assert await pool.call(os.getpid, cost=TINY) in pids(pool)
        assert "A hiccup." in caplog.text

        monkeypatch.setattr(_ray, "free_cores", lambda _: None)
        await pool.wait_failed()
        assert "AttributeError" in pool.failure
        assert "Traceback" in caplog.text.partition(pool.failure)[2]
        assert not pool.ready
        with pytest.raises(Unavailable, match="The pool has stopped"):
            await pool.call(os.getpid, cost=TINY)
