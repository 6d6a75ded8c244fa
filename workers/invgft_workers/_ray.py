"""The calls into a running Ray. Import this module only inside `connect`."""

import asyncio
import pickle
from collections.abc import Callable
from typing import Any

import ray
from ray.exceptions import (
    ActorUnschedulableError,
    ObjectStoreFullError,
    OutOfDiskError,
    RayError,
    RayTaskError,
)

from invgft_workers._actor import Actor, Invocation, Reply, pickled
from invgft_workers._errors import NoFreeCore, Overloaded, PoolError, WorkerLost
from invgft_workers._ray_internals import free_resources, on_free_core_of

_INLINE_BYTES = 64 << 10  # Ray sends less than 100 kB inside the call, not through its store

# Submitting copies the arguments into the object store, which past this size would be felt on
# the event loop.
_THREAD_BYTES = 4 << 20

# A resource only marks nodes, so a worker takes so little of it that one unit is enough for all.
_RESOURCE_SHARE = 0.001

_STORE_FULL = ObjectStoreFullError, OutOfDiskError  # the second if it cannot spill to disk either

# Ray neither restarts nor retries: the pool does both, and keeps a session's steps in order.
_OPTIONS: dict[str, Any] = {
    "num_cpus": 1,
    "concurrency_groups": {"control": 1, "jobs": 1},
    "enable_task_events": False,
}
_RemoteActor: Any = ray.remote(**_OPTIONS)(Actor)


def free_cores(resource: str | None) -> dict[str, int]:
    """How many more workers fit on each node, by its id. Blocks.

    Raises PoolError if the node of this process has died. Ray offers no way back from that.
    """
    nodes = free_resources()
    ours = ray.get_runtime_context().get_node_id()
    if ours not in nodes and not _is_alive(ours):
        raise PoolError("The Ray node beside the front end has died.")
    needs = {"CPU": 1} | _resources(resource)
    return {
        node: min(int(free.get(name, 0) / need) for name, need in needs.items())
        for node, free in nodes.items()
    }


def _is_alive(node_id: str) -> bool:
    nodes = ray.nodes()  # type: ignore[no-untyped-call]
    return any(node["Alive"] for node in nodes if node["NodeID"] == node_id)


def _resources(resource: str | None) -> dict[str, float]:
    return {resource: _RESOURCE_SHARE} if resource else {}


class Handle:
    """A new actor. Its methods raise WorkerLost once the process or its node is gone.

    With `node`, it takes a free core there, or else its methods raise NoFreeCore. Without, they
    wait for as long as the cluster has no free core.
    """

    def __init__(self, state_limit: int, resource: str | None, node: str | None) -> None:
        strategy = on_free_core_of(node) if node else "DEFAULT"
        placed = _RemoteActor.options(resources=_resources(resource), scheduling_strategy=strategy)
        self._actor = placed.remote(state_limit)
        self._ping = self._actor.ping.options(concurrency_group="control")
        methods = self._actor.run, self._actor.run_pickled
        self._runs = {
            False: methods,
            True: tuple(method.options(concurrency_group="jobs") for method in methods),
        }

    async def start(self, warm_up: Callable[[], object] | None) -> tuple[str, int]:
        """See `Actor.start`."""
        node, pid = await _result(self._actor.start.remote(warm_up))
        return node, pid

    async def ping(self) -> None:
        """See `Actor.ping`."""
        await _result(self._ping.remote())

    async def interrupt(self, number: int) -> None:
        """See `Actor.interrupt`."""
        await _result(self._actor.interrupt.options(concurrency_group="control").remote(number))

    async def run(
        self, number: int, invocations: list[Invocation], nbytes: int, on_job_thread: bool
    ) -> Reply:
        """See `Actor.run`. `nbytes` is about the size of the arguments and the results.

        Raises Overloaded if the object store has no room for either.
        """
        run, run_pickled = self._runs[on_job_thread]
        inline = nbytes < _INLINE_BYTES
        try:
            if inline:
                reference = run_pickled.remote(pickled((number, invocations)))
            elif nbytes < _THREAD_BYTES:
                reference = run.remote(number, invocations)
            else:
                reference = await asyncio.to_thread(run.remote, number, invocations)
        except _STORE_FULL as error:
            raise _store_full() from error
        except Exception as error:  # pickling raises what it likes
            raise PoolError(f"The work could not be sent to a worker: {error}") from error
        sent = await _result(reference)
        reply: Reply = pickle.loads(sent) if inline else sent
        return reply

    def kill(self) -> None:
        """End the process, or withdraw the request for one. Blocks."""
        ray.kill(self._actor)


async def _result(reference: Any) -> Any:
    try:
        return await reference
    except RayError as error:
        cause = error.cause if isinstance(error, RayTaskError) else error
        if isinstance(cause, _STORE_FULL):
            raise _store_full() from error
        if isinstance(error, RayTaskError):
            raise PoolError(f"A worker failed: {cause!r}") from error
        if isinstance(error, ActorUnschedulableError):
            raise NoFreeCore(str(error)) from error
        raise WorkerLost(type(error).__name__) from error


def _store_full() -> Overloaded:
    return Overloaded("Ray's object store is full, and has no disk to spill to. Try again.")
