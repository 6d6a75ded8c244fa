"""Whatever a parser does to its process, the front end goes on."""

import asyncio
import os
import signal
import subprocess
import sys
import time
from contextlib import suppress

import psutil
import pytest

from invgft import InvalidInput
from invgft_service.formats.codec import TooLarge
from invgft_service.jobs.converters import Converters
from loadtest.harness import wait_for

pytestmark = pytest.mark.slow


def run(scenario):
    async def main():
        converters = Converters(memory=1 << 30)
        try:
            await scenario(converters)
        finally:
            await converters.close()

    asyncio.run(main())


def test_a_crash_or_a_flood_of_memory_is_a_refusal_and_the_next_task_runs():
    async def scenario(converters):
        with pytest.raises(InvalidInput, match="SIGSEGV"):
            await converters.run(signal.raise_signal, signal.SIGSEGV)
        if sys.platform == "linux":
            with pytest.raises(TooLarge, match="bytes of memory"):
                await converters.run(bytearray, 2 << 30)
        with pytest.raises(RuntimeError, match="ValueError"):
            await converters.run(int, "a surprise")
        assert await converters.run(os.write, 1, b"noise") == 5

    run(scenario)


def test_a_process_is_reused_replaced_if_killed_and_killed_if_cancelled():
    async def scenario(converters):
        first = await converters.run(os.getpid)
        assert await converters.run(os.getpid) == first != os.getpid()
        os.kill(first, signal.SIGKILL)
        second = await converters.run(os.getpid)
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(converters.run(time.sleep, 600), 0.1)
        assert not psutil.pid_exists(second)

    run(scenario)


def test_small_tasks_that_come_at_once_share_a_process_and_pass_a_long_one():
    async def scenario(converters):
        first = await converters.run(os.getpid)
        assert set(await asyncio.gather(*(converters.run(os.getpid) for _ in range(50)))) == {first}
        long = asyncio.create_task(converters.run(time.sleep, 600))
        await asyncio.sleep(0)
        assert await converters.run(os.getpid) != first
        long.cancel()
        await asyncio.wait([long])

    run(scenario)


def test_a_busy_process_ends_with_the_front_end():
    script = """
import asyncio, os, time
from invgft_service.jobs.converters import Converters
async def main(converters):
    print(await converters.run(os.getpid), flush=True)
    await asyncio.wait([asyncio.create_task(converters.run(time.sleep, 600))], timeout=0.2)
    os._exit(0)
asyncio.run(main(Converters(1 << 30)))
"""
    pid = int(subprocess.check_output([sys.executable, "-c", script]))

    def ended():
        with suppress(psutil.NoSuchProcess):
            return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
        return True

    wait_for(ended)
