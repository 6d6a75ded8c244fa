"""What the tests of pools share."""

import asyncio
import os
from contextlib import contextmanager
from pathlib import Path

from invgft_workers import CHUNK_SECONDS, Cost, connect
from invgft_workers._environment import environment

TINY = Cost(1e-6, 16)
WHOLE_CHUNK = Cost(CHUNK_SECONDS, 16)
ROOT = Path(__file__).parents[2]

start = asyncio.create_task


@contextmanager
def private_ray(cpus, **variables):
    """An embedded Ray whose workers can import the tests' functions."""
    path = os.pathsep.join([str(ROOT), *filter(None, [os.environ.get("PYTHONPATH")])])
    with environment({"PYTHONPATH": path} | variables), connect(cpus=cpus):
        yield


async def until(condition, seconds=120):
    async with asyncio.timeout(seconds):
        while not condition():  # noqa: ASYNC110 (the state is in other processes)
            await asyncio.sleep(0.01)


def pids(pool):
    return {worker.pid for worker in pool.workers()}
