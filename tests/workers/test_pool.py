"""The pool on a real, embedded Ray."""

import asyncio
import os
import signal
import time
import weakref
from contextlib import asynccontextmanager, suppress
from functools import partial

import numpy as np
import pytest

from invgft import InvalidInput
from invgft._operations import Options
from invgft_workers import (
    CHUNK_SECONDS,
    Cost,
    Limits,
    Overloaded,
    Pool,
    PoolError,
    Priority,
    Unavailable,
    WorkerLost,
    join,
)
from tests.workers import functions
from tests.workers.functions import FATAL, REFUSED, STUCK, count, hold, scale
from tests.workers.pools import TINY, WHOLE_CHUNK, pids, private_ray, start, until

pytestmark = [pytest.mark.slow, pytest.mark.anyio]

LIMITS = Limits(tasks=50, queue_bytes=1 << 30, state_bytes=8000)


@pytest.fixture(scope="module")
def anyio_backend():
    return "asyncio"


@pytest.fixture(scope="module")
def ray():
    with private_ray(cpus=4):
        yield


@pytest.fixture(scope="module")
async def shared_pool(ray):
    async with Pool(2, limits=LIMITS) as pool:
        await pool.wait_ready()
        assert pool.size == 2
        yield pool


@pytest.fixture
async def pool(shared_pool):
    await until(lambda: shared_pool.size == 2 and not any(w.busy for w in shared_pool.workers()))
    yield shared_pool
    stats = shared_pool.stats()
    assert stats.queued_bytes == sum(stats.queued.values()) == 0


@asynccontextmanager
async def occupied(pool, gate, workers=2):
    """Keeps workers busy, so that what the block submits has to wait."""
    holds = [start(pool.call(hold, gate, cost=WHOLE_CHUNK)) for _ in range(workers)]
    await until(lambda: sum(worker.busy for worker in pool.workers()) >= workers)
    try:
        yield
        await asyncio.sleep(0)
    finally:
        gate.touch()
        await asyncio.gather(*holds)


def values(*numbers):
    return {"value": np.array(numbers, dtype=float)}


async def test_a_batch_is_spread_and_comes_back_in_order_with_the_same_bits(pool):
    columns = {"z": np.random.default_rng(0).normal(0, 0.3, (60, 45))}
    before = [worker.calls for worker in pool.workers()]
    cost = Cost(CHUNK_SECONDS / 12, 1000)
    parts = await pool.map(functions.invert, columns, Options(), cost=cost)
    assert [len(part["C"]) for part in parts] == [10] * 6
    assert all(worker.calls > calls for worker, calls in zip(pool.workers(), before, strict=True))
    np.testing.assert_array_equal(join(parts)["C"], functions.invert(columns, Options())["C"])


async def test_a_batch_is_also_split_by_its_bytes(pool):
    columns = {"value": np.arange(4e6)}
    parts = await pool.map(dict, columns, cost=Cost(0, 16))
    assert len(parts) == 4
    np.testing.assert_array_equal(join(parts)["value"], columns["value"])


@pytest.mark.usefixtures("no_collections")
@pytest.mark.parametrize("value", [1, REFUSED])
async def test_the_rows_are_let_go_when_their_call_ends(pool, value):
    columns = values(value)
    rows = weakref.ref(columns["value"])
    with suppress(InvalidInput):
        await pool.map(scale, columns, 2, cost=TINY)
    del columns
    await until(lambda: rows() is None, seconds=30)


async def test_no_rows_give_no_rows(pool):
    assert join(await pool.map(scale, values(), 2, cost=TINY))["value"].shape == (0,)


async def test_each_worker_has_one_blas_thread(pool):
    assert await pool.call(functions.blas_threads, cost=TINY) == {1}


async def test_a_worker_leaves_compiling_to_a_child_and_so_keeps_none_of_its_memory(pool, tmp_path):
    assert await pool.call(functions.use_new_kernel, tmp_path, cost=TINY) == (6.0, 0)
    assert list(tmp_path.rglob("double"))


async def test_waiting_requests_are_merged_only_with_their_like(pool, tmp_path):
    async with occupied(pool, tmp_path / "gate"):
        calls = pool.stats().calls
        doubles = [start(pool.map(scale, values(k, k), 2, cost=TINY)) for k in range(10)]
        triple = start(pool.map(scale, values(5), 3, cost=TINY))
    for k, parts in enumerate(await asyncio.gather(*doubles)):
        assert join(parts)["value"].tolist() == [2 * k, 2 * k]
        assert join(parts)["company"] == [20, 20]
    assert join(await triple)["value"] == 15
    assert pool.stats().calls == calls + 1


async def test_an_error_reaches_only_the_request_that_caused_it(pool, tmp_path):
    async with occupied(pool, tmp_path / "gate"):
        good = start(pool.map(scale, values(1), 2, cost=TINY))
        bad = start(pool.map(scale, values(REFUSED), 2, cost=TINY))
        unsendable = start(pool.call(functions.unpicklable, cost=TINY))
    assert join(await good)["value"] == 2
    with pytest.raises(InvalidInput, match="Refused"):
        await bad
    with pytest.raises(PoolError, match="generator"):
        await unsendable


async def test_small_requests_come_first_and_batches_take_turns(pool, tmp_path):
    async with occupied(pool, tmp_path / "first", workers=1):
        async with occupied(pool, tmp_path / "second", workers=1):
            batch = start(pool.map(scale, values(1, 2, 3), 1, cost=WHOLE_CHUNK))
            other = start(pool.map(scale, values(1), 1, cost=WHOLE_CHUNK))
            small = start(pool.map(scale, values(1), 2, cost=TINY))
        batch, other, small = [join(await task)["time"] for task in (batch, other, small)]
    assert small[0] < batch[0] < other[0] < batch[1] < batch[2]


async def test_requests_and_steps_overtake_the_running_calls_of_a_job(pool, tmp_path):
    pin, gate = pool.pin(), tmp_path / "gate"
    jobs = [start(pool.call(hold, gate, cost=WHOLE_CHUNK, priority=Priority.JOB)) for _ in range(3)]
    await until(lambda: all(worker.busy for worker in pool.workers()))
    calls = pool.stats().calls
    assert await pool.call(os.getpid, cost=TINY) in pids(pool)
    assert (await pin.call(count, cost=TINY))[0] == 1
    assert pool.stats().calls == calls + 2  # the third call of the job still waits
    gate.touch()
    assert set(await asyncio.gather(*jobs)) == pids(pool)
    pin.close()


async def test_a_step_waits_for_one_chunk_at_most(pool, tmp_path):
    pin = pool.pin()
    async with occupied(pool, tmp_path / "gate"):
        batches = [
            start(pool.map(scale, values(*range(4)), 1, 0.02, cost=WHOLE_CHUNK)) for _ in range(3)
        ]
        step = start(pin.call(count, cost=TINY))
    _, pid, stepped = await step
    chunks = join([join(await batch) for batch in batches])
    assert (chunks["time"][chunks["pid"] == pid] > stepped).all()
    pin.close()


async def test_cancelled_work_never_runs(pool, tmp_path):
    async with occupied(pool, tmp_path / "gate"):
        calls = pool.stats().calls
        batch = start(pool.map(scale, values(*range(100)), 1, cost=WHOLE_CHUNK))
        await asyncio.sleep(0)
        assert pool.stats().queued[Priority.DIRECT] == 3
        batch.cancel()
    await pool.call(os.getpid, cost=WHOLE_CHUNK)
    assert pool.stats().calls == calls + 1


@pytest.mark.parametrize("priority", Priority)
async def test_cancelled_work_is_interrupted_and_its_worker_stays(pool, tmp_path, priority):
    workers, started = pids(pool), tmp_path / "started"
    call = start(pool.call(functions.spin, started, cost=TINY, priority=priority))
    await until(started.exists)
    call.cancel()
    await until(lambda: not any(worker.busy for worker in pool.workers()))
    assert not started.exists()
    assert pids(pool) == workers


async def test_a_request_that_never_ends_does_not_hold_up_those_merged_with_it(pool, tmp_path):
    async with occupied(pool, tmp_path / "gate"):
        stuck = start(pool.map(scale, values(STUCK), 2, cost=TINY))
        neighbour = start(pool.map(scale, values(5), 2, cost=TINY))
    assert join(await neighbour)["value"] == 10
    assert not stuck.done()
    stuck.cancel()
    await asyncio.wait([stuck])


async def test_cancelled_work_that_will_not_stop_costs_its_worker_and_nothing_else(pool, tmp_path):
    gate, started, restarts = tmp_path / "jobs", tmp_path / "started", pool.stats().restarts
    jobs = [start(pool.call(hold, gate, cost=WHOLE_CHUNK, priority=Priority.JOB)) for _ in "ab"]
    long = Cost(CHUNK_SECONDS / 4, 16)
    async with occupied(pool, tmp_path / "gate"):
        hanging = start(pool.call(functions.hang, started, cost=long))
        neighbour = start(pool.map(scale, values(5), 2, cost=long))
    await until(started.exists)
    hanging.cancel()
    assert join(await neighbour)["value"] == 10
    assert pool.stats().restarts == restarts + 1
    gate.touch()
    assert set(await asyncio.gather(*jobs)) <= pids(pool)


async def test_jobs_go_on_while_requests_take_every_worker_and_more_wait(pool, tmp_path):
    async with occupied(pool, tmp_path / "gate"):
        waiting = start(pool.map(scale, values(1, 2, 3), 1, cost=WHOLE_CHUNK))
        job = pool.map(scale, values(*range(6)), 2, cost=WHOLE_CHUNK, priority=Priority.JOB)
        assert join(await job)["value"].tolist() == [0, 2, 4, 6, 8, 10]
        assert not waiting.done()
    await waiting


async def test_requests_come_before_a_job_that_has_had_its_share(pool, tmp_path):
    async with occupied(pool, tmp_path / "gate"):
        job = pool.map(scale, values(*range(4)), 1, 0.1, cost=WHOLE_CHUNK, priority=Priority.JOB)
        ends = join(await job)
    gaps = [np.diff(ends["time"][ends["pid"] == pid]) for pid in pids(pool)]
    assert np.concatenate(gaps).min() > 0.49  # 0.1 s in every 0.5


async def test_the_queue_is_bounded_in_bytes_and_in_count_but_not_for_jobs(pool, tmp_path):
    async with occupied(pool, tmp_path / "gate"):
        with pytest.raises(Overloaded, match="1,073,741,824 bytes"):
            await pool.call(os.getpid, cost=Cost(0, LIMITS.queue_bytes))
        accepted = [start(pool.call(os.getpid, cost=TINY)) for _ in range(LIMITS.tasks - 2)]
        await asyncio.sleep(0)
        with pytest.raises(Overloaded, match="50 requests"):
            await pool.call(os.getpid, cost=TINY)
        accepted.append(start(pool.call(os.getpid, cost=TINY, priority=Priority.JOB)))
    assert set(await asyncio.gather(*accepted)) <= pids(pool)


async def test_a_long_backlog_refuses_large_requests_only(pool, tmp_path):
    async with occupied(pool, tmp_path / "gate"):
        # A task counts as 50 ms at most. The short one keeps the sums clear of the limit itself.
        long = [start(pool.call(os.getpid, cost=Cost(s, 0))) for s in [0.025] + [60] * 44]
        small = start(pool.call(os.getpid, cost=TINY))
    outcomes = await asyncio.gather(*long, return_exceptions=True)
    assert [isinstance(outcome, Overloaded) for outcome in outcomes] == [False] * 39 + [True] * 6
    assert "1 s of work" in str(outcomes[-1])
    assert await small in pids(pool)


async def test_state_stays_on_the_least_loaded_worker_until_it_is_closed(pool):
    pins = [pool.pin() for _ in range(4)]
    first = [await pin.call(count, cost=TINY) for pin in pins]
    with pytest.raises(InvalidInput):
        await pins[0].call(functions.refuse, cost=TINY)
    second = await asyncio.gather(*(pin.call(count, cost=TINY) for pin in pins))
    assert [reply[:2] for reply in second] == [(2, pid) for _, pid, _ in first]
    assert [(w.sessions, w.state_bytes) for w in pool.workers()] == [(2, 16), (2, 16)]

    last = start(pins[0].call(count, cost=TINY))
    await asyncio.sleep(0)
    for pin in pins * 2:
        pin.close()
    assert (await last)[0] == 3
    await until(lambda: not any(w.sessions or w.state_bytes for w in pool.workers()))


async def test_the_least_recent_state_is_dropped_for_room(pool):
    pins = [pool.pin() for _ in range(6)]  # each worker has room for two of its three
    for pin in pins:
        await pin.call(count, 400, cost=TINY)
    assert [worker.state_bytes for worker in pool.workers()] == [6400, 6400]
    counts = [(await pin.call(count, 400, cost=TINY))[0] for pin in reversed(pins)]
    assert counts == [2, 2, 2, 2, 1, 1]
    for pin in pins:
        pin.close()


async def test_work_and_sessions_survive_the_death_of_every_worker(pool):
    pin = pool.pin()
    await pin.call(count, cost=TINY)
    killed, before = pids(pool), pool.stats()
    batch = start(pool.map(scale, values(*range(20)), 2, 0.02, cost=WHOLE_CHUNK))
    await until(lambda: pool.stats().calls >= before.calls + 4)
    for pid in killed:
        os.kill(pid, signal.SIGKILL)
    step = start(pin.call(count, cost=TINY))
    await until(lambda: not pool.ready)
    assert join(await batch)["value"].tolist() == list(range(0, 40, 2))
    assert (await step)[0] == 1
    assert (await pin.call(count, cost=TINY))[0] == 2
    await until(lambda: pool.size == 2)
    assert not pids(pool) & killed
    assert pool.stats().restarts == before.restarts + 2
    assert pool.stats().retries > before.retries
    pin.close()


async def test_a_row_that_kills_its_worker_fails_alone(pool, tmp_path):
    def lost(row):
        return {"value": row["value"] * np.nan}

    restarts = pool.stats().restarts
    async with occupied(pool, tmp_path / "gate"):
        batch = start(pool.map(scale, values(1, 2, FATAL, 4), 2, cost=TINY, lost=lost))
        neighbour = start(pool.map(scale, values(5), 2, cost=TINY))
    results = np.concatenate([part["value"] for part in await batch])
    np.testing.assert_array_equal(results, [2, 4, np.nan, 8])
    assert join(await neighbour)["value"] == 10
    await until(lambda: pool.stats().restarts == restarts + 4)


async def test_a_call_that_kills_its_worker_fails_after_three_tries(pool):
    with pytest.raises(WorkerLost, match="3 tries"):
        await pool.call(scale, values(FATAL), 1, cost=TINY)


async def test_a_silent_worker_is_replaced_but_a_slow_one_is_not(ray):
    async with Pool(1, limits=Limits(silence=3)) as pool:
        await pool.wait_ready()
        (pid,) = pids(pool)
        await pool.call(time.sleep, 3.5, cost=TINY)
        assert pids(pool) == {pid}
        os.kill(pid, signal.SIGSTOP)
        assert await pool.call(os.getpid, cost=TINY) != pid
        with suppress(ProcessLookupError):  # Ray would kill it, but only after some seconds
            os.kill(pid, signal.SIGKILL)


async def test_without_workers_requests_are_refused_and_jobs_wait(ray):
    async with Pool(1, warm_up=functions.broken_warm_up, limits=Limits(patience=0.5)) as pool:
        job = start(pool.call(os.getpid, cost=TINY, priority=Priority.JOB))
        for _ in range(2):  # one that has waited, and one that comes later
            with pytest.raises(Unavailable, match="No worker"):
                await pool.call(os.getpid, cost=TINY)
        with pytest.raises(Unavailable, match="No module named 'missing'"):
            await pool.wait_ready()
        assert not pool.ready
        assert not job.done()
    with pytest.raises(Unavailable, match="shutting down"):
        await job


async def test_a_start_that_outlasts_the_patience_is_served_at_once(ray):
    async with Pool(1, warm_up=partial(time.sleep, 1.5), limits=Limits(patience=0.1)) as pool:
        await pool.wait_ready()
        assert await pool.call(os.getpid, cost=TINY) in pids(pool)
