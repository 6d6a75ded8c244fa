"""How jobs wait for the disk without holding up the event loop."""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import TypeVar, TypeVarTuple

Result = TypeVar("Result")
Args = TypeVarTuple("Args")

# Threads of their own, so that a slow disk never keeps a direct request waiting for one.
_THREADS = ThreadPoolExecutor(16, thread_name_prefix="invgft-jobs")


async def in_thread(function: Callable[[*Args], Result], *args: *Args) -> Result:
    """Call `function` in a thread.

    A cancelled caller still waits for the call to end, so that nothing is writing to a job's
    folder any more by the time it is deleted.
    """
    future = asyncio.get_running_loop().run_in_executor(_THREADS, function, *args)
    try:
        return await asyncio.shield(future)
    except asyncio.CancelledError:
        while not future.done():
            with suppress(asyncio.CancelledError, Exception):
                await asyncio.shield(future)
        raise
