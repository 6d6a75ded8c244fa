"""Recording the finished chunks of a running job, and estimating the time that is left."""

import asyncio
import time
from collections import deque
from contextlib import suppress

from invgft_service.jobs.records import Tally
from invgft_service.jobs.store import Store
from invgft_service.jobs.threads import in_thread

_PAUSE_SECONDS = 0.05  # between commits: what a crash can cost, besides the chunks in flight


class Recorder:
    """Commits finished chunks in groups, since a commit costs far more than a row in it."""

    def __init__(self, store: Store, job_id: str) -> None:
        self._store, self._job_id = store, job_id
        self._waiting: dict[int, Tally] = {}
        self._arrived = asyncio.Event()
        self._complete = asyncio.Event()

    def add(self, chunk: int, tally: Tally) -> None:
        """Have a chunk recorded soon."""
        self._waiting[chunk] = tally
        self._arrived.set()

    def close(self) -> None:
        """No more chunks will come."""
        self._complete.set()
        self._arrived.set()

    async def run(self) -> None:
        """Commit what is added, until the recorder is closed and nothing waits."""
        while self._waiting or not self._complete.is_set():
            await self._arrived.wait()
            self._arrived.clear()
            if self._waiting:
                group, self._waiting = self._waiting, {}
                await in_thread(self._store.finish_chunks, self._job_id, group)
                await wait_for_event(self._complete, _PAUSE_SECONDS)


class TimeLeft:
    """Estimates the time left from the latest chunks, so that it follows the load."""

    def __init__(self, weight: float) -> None:
        self._left = deque([(time.monotonic(), weight)], maxlen=512)

    def advance(self, weight: float) -> None:
        """Note a finished chunk."""
        self._left.append((time.monotonic(), self._left[-1][1] - weight))

    def seconds_left(self) -> float | None:
        """None until a chunk has finished."""
        (since, then), (_, now) = self._left[0], self._left[-1]
        if now >= then:
            return None
        return round(max(now, 0) / (then - now) * (time.monotonic() - since), 1)


async def wait_for_event(event: asyncio.Event, seconds: float) -> None:
    """Wait until `event` is set, but no longer than `seconds`."""
    with suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            await event.wait()
