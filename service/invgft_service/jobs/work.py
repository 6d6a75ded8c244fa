"""What the runner needs of each kind of job, and how jobs stay off the event loop."""

import asyncio
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

T = TypeVar("T")

# Threads of their own, so that a slow disk never keeps a direct request waiting for one.
_THREADS = ThreadPoolExecutor(16, thread_name_prefix="invgft-jobs")


@dataclass(frozen=True)
class Chunks:
    """The pieces of a job, numbered from 0."""

    weights: Sequence[float]  # in proportion to the time that each will take
    nbytes: int = 0  # the memory of the largest while it is in flight
    growth: int = 0  # about how much more of the disk a finished one takes than a waiting one


class Work(Protocol):
    """One job's computation. After a crash each step may be repeated, and must allow that."""

    total: int  # items, as far as they are known yet

    async def plan(self) -> Chunks:
        """Cut the job into chunks and record how, or recall how it was done before."""

    async def run(self, chunk: int) -> None:
        """Compute one chunk on the pool, store its output, and count it as finished."""

    async def conclude(self) -> None:
        """Make the result, once every chunk is finished."""


async def in_thread(function: Callable[..., T], *args: Any) -> T:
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
