"""The front end's record of a warm actor, and the watch that is kept on it."""

import asyncio
import time
from collections.abc import Coroutine
from dataclasses import dataclass
from enum import Enum
from typing import TYPE_CHECKING, Any

from invgft_workers._errors import WorkerLost
from invgft_workers._queue import ActorCall, Queue

if TYPE_CHECKING:
    from invgft_workers._ray import Handle

PULSE = 1.0
"""Seconds between looks at a worker, and at the cluster.

Waits are counted in pulses and not read off the clock, which forgives a pause of this process.
"""

_PING_PULSES = 2  # without a reply, until a ping. A worker that answers calls needs none.
_CANCELLED_PULSES = 2  # that a call may run if it is cancelled. Nearly all end sooner.
_MERGED_PULSES = 4  # that several tasks may share a call, which was expected to take 60 ms
_STOPPING_PULSES = 2  # from the interruption of cancelled work until its worker is replaced


class Thread(Enum):
    """Where an actor runs a call. A job's call may take minutes, so it has its own thread."""

    REQUESTS = "requests"
    JOBS = "jobs"


class Ending(Enum):
    """Why the pool ends a worker that is alive."""

    IDLE = "it was idle"
    SURPLUS = "another pool was short of its share of the cluster"
    STUCK = "cancelled work did not stop"


@dataclass(frozen=True)
class WorkerInfo:
    """A worker that is warm."""

    id: str
    node: str
    pid: int
    busy: bool
    calls: int
    sessions: int
    state_bytes: int


class Worker:
    """A warm actor, with what it runs and what it holds."""

    def __init__(self, handle: "Handle", name: str, node: str, pid: int, silence: float) -> None:
        self.handle, self.id, self.node, self.pid = handle, name, node, pid
        self.steps = Queue()  # the tasks that only this worker can run
        self.running: dict[Thread, ActorCall] = {}
        self.wake = {thread: asyncio.Event() for thread in Thread}
        self.turn = 0  # which queue of requests it tries first
        self.job_pause: asyncio.TimerHandle | None = None  # while requests come before jobs
        self.calls = self.sessions = self.state_bytes = 0
        self._last_busy = time.monotonic()
        self._silence = max(silence, (_PING_PULSES + 1) * PULSE)
        self._silent_pulses = 0
        self._tasks: set[asyncio.Task[None]] = set()
        self._ended = asyncio.Future[Ending | BaseException]()

    def info(self) -> WorkerInfo:
        """A snapshot for the outside."""
        busy = bool(self.running)
        return WorkerInfo(
            self.id, self.node, self.pid, busy, self.calls, self.sessions, self.state_bytes
        )

    @property
    def idle_seconds(self) -> float:
        """For how long it has had nothing to do."""
        return 0.0 if self.running or self.steps else time.monotonic() - self._last_busy

    def finish(self, thread: Thread) -> None:
        """Record that the call on `thread` has ended."""
        del self.running[thread]
        self._last_busy, self._silent_pulses = time.monotonic(), 0

    async def run(self, *loops: Coroutine[Any, Any, None]) -> Ending | WorkerLost:
        """Run `loops` until the worker is ended, dead or silent, and return which it was."""
        try:
            for loop in (*loops, self._watch()):
                self._spawn(loop)
            cause = await self._ended
        finally:
            self._cancel_tasks()
        if not isinstance(cause, Ending | WorkerLost):
            raise cause
        return cause

    def end(self, cause: Ending | BaseException) -> None:
        """Give the worker no more work from this moment on, and make `run` return."""
        if not self._ended.done():
            self._ended.set_result(cause)
        self._cancel_tasks()

    async def _watch(self) -> None:
        """Notice a silent worker, for which Ray alone may need a minute, and calls that overrun."""
        while True:
            await asyncio.sleep(PULSE)
            self._silent_pulses += 1
            if self._silent_pulses == _PING_PULSES:
                self._spawn(self._ping())
            # A long call gets longer, since a library may hold the worker's GIL for part of it.
            extra = sum(call.seconds for call in self.running.values())
            if self._silent_pulses * PULSE > self._silence + extra:
                raise WorkerLost(f"silent for {self._silence:g} s")
            for call in self.running.values():
                self._check(call)

    async def _ping(self) -> None:
        await self.handle.ping()
        self._silent_pulses = 0

    def _check(self, call: ActorCall) -> None:
        """Interrupt a call that nobody waits for, or in which a slow task holds up others."""
        call.pulses += 1
        if call.interrupted_at is None:
            if (call.cancelled and call.pulses >= _CANCELLED_PULSES) or (
                call.merged and call.pulses >= _MERGED_PULSES
            ):
                call.interrupted_at = call.pulses
                self._spawn(self.handle.interrupt(call.number))
        elif call.cancelled and call.pulses - call.interrupted_at >= _STOPPING_PULSES:
            self.end(Ending.STUCK)

    def _spawn(self, work: Coroutine[Any, Any, None]) -> None:
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._collect)

    def _collect(self, task: asyncio.Task[None]) -> None:
        self._tasks.remove(task)
        if not task.cancelled() and (error := task.exception()):
            self.end(error)

    def _cancel_tasks(self) -> None:
        for task in self._tasks:
            task.cancel()
