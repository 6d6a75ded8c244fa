"""The calls into a running Ray. Import this module only inside `connect`."""

import asyncio
import pickle
from collections.abc import Callable
from typing import Any

import ray
from ray.exceptions import RayError, RayTaskError

from invgft_workers._actor import Actor, Call, pickled
from invgft_workers._errors import PoolError, WorkerLost

_INLINE_BYTES = 64 << 10  # Ray sends less than 100 kB inside the call, not through its store

# Submitting copies the arguments into the object store, which past this size would be felt on
# the event loop.
_THREAD_BYTES = 4 << 20

# Ray neither restarts nor retries: the pool does both, and keeps a session's steps in order.
_OPTIONS: dict[str, Any] = {
    "num_cpus": 1,
    "scheduling_strategy": "SPREAD",
    "concurrency_groups": {"ping": 1, "jobs": 1},
    "enable_task_events": False,
}
_RemoteActor: Any = ray.remote(**_OPTIONS)(Actor)


def cluster_cpus() -> int:
    """The cores of the nodes that are alive. Blocks."""
    return int(ray.cluster_resources().get("CPU", 0))


class Handle:
    """A new actor. Its methods raise WorkerLost once the process or its node is gone."""

    def __init__(self, state_limit: int) -> None:
        self._actor = _RemoteActor.remote(state_limit)
        self._ping = self._actor.ping.options(concurrency_group="ping")
        methods = self._actor.run, self._actor.run_pickled
        self._runs = {
            False: methods,
            True: tuple(method.options(concurrency_group="jobs") for method in methods),
        }

    async def start(self, warm_up: Callable[[], object] | None) -> tuple[str, int]:
        """See `Actor.start`. Waits for as long as the cluster has no free core."""
        node, pid = await _result(self._actor.start.remote(warm_up))
        return node, pid

    async def ping(self) -> None:
        """See `Actor.ping`."""
        await _result(self._ping.remote())

    async def run(self, calls: list[Call], nbytes: int, aside: bool) -> tuple[list[Any], int]:
        """See `Actor.run`. `nbytes` is about the size of the calls and their results.

        With `aside` they run on the actor's second thread, and hold up no other call.
        """
        run, run_pickled = self._runs[aside]
        inline = nbytes < _INLINE_BYTES
        try:
            if inline:
                reference = run_pickled.remote(pickled(calls))
            elif nbytes < _THREAD_BYTES:
                reference = run.remote(calls)
            else:
                reference = await asyncio.to_thread(run.remote, calls)
        except Exception as error:  # pickling raises what it likes
            raise PoolError(f"The work could not be sent to a worker: {error}") from error
        reply = await _result(reference)
        results, state_bytes = pickle.loads(reply) if inline else reply
        return results, state_bytes

    def kill(self) -> None:
        """End the process, or withdraw the request for one. Blocks."""
        ray.kill(self._actor)


async def _result(reference: Any) -> Any:
    try:
        return await reference
    except RayTaskError as error:
        raise PoolError(f"A worker failed: {error.cause!r}") from error
    except RayError as error:
        raise WorkerLost(type(error).__name__) from error
