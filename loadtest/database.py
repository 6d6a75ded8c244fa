"""What sharing a database costs a step, and what one front end costs the database."""

import asyncio
import itertools
import tempfile
import time
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from functools import partial

import numpy as np
import orjson
import psutil
import uvloop

from loadtest.connections import Connections
from loadtest.harness import Service
from loadtest.programs import Postgres
from loadtest.service import Action, alternate, draws, post, seconds

N, STEPS, CLIENTS, IDLE_SECONDS = 10, 200, 32, 10
CALLS = "invgft_database_calls_total"

_MOVES = np.random.default_rng(0).normal(0, 0.002, (STEPS, N * (N - 1) // 2))
_PATH = (draws(N, 1) + _MOVES.cumsum(axis=0)).tolist()


async def stepper(servers: Sequence[Connections]) -> Action:
    """Takes the next step of a new session, at each of the servers in turn."""
    session = orjson.loads(await post(servers[0], "/sessions", b""))["id"]
    steps = zip(itertools.count(), itertools.cycle(_PATH), itertools.cycle(servers))

    async def step() -> None:
        number, z, server = next(steps)
        await post(server, f"/sessions/{session}/inverse", orjson.dumps({"z": z, "step": number}))

    return step


def processor_seconds(processes: Sequence[psutil.Process]) -> float:
    """Of those processes so far."""
    total = 0.0
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            total += sum(process.cpu_times()[:4])
    return total


async def _measure(postgres: Postgres, default: Service, first: Service, second: Service) -> None:
    with ExitStack() as stack:
        alone, *shared = (stack.enter_context(Connections(s.url)) for s in (default, first, second))
        steppers = [await stepper(servers) for servers in ([alone], shared[:1], shared)]
        base, one, two = await alternate(*(partial(seconds, step, STEPS) for step in steppers))
        print(f"A step at n = {N} takes {1e3 * base:.2f} ms with the default settings.")
        print(f"On PostgreSQL it takes {one / base:.2f} times that at one front end,")
        print(f"and {two / base:.2f} times if two take turns.")

        async def load(name: str, actions: Sequence[Action], each: int) -> None:
            calls, used = first.metric(CALLS), processor_seconds(postgres.processes())
            started = time.monotonic()
            await asyncio.gather(*(seconds(action, each) for action in actions))
            span, used = time.monotonic() - started, processor_seconds(postgres.processes()) - used
            print(
                f"{name:22} {len(actions) * each / span:8,.1f} "
                f"{(first.metric(CALLS) - calls) / span:16,.1f} {used / span:15.3f}"
            )

        print(f"{'A second':22} {'requests':>8} {'database calls':>16} {'its cores':>15}")
        body = orjson.dumps({"z": _PATH[0]})
        await load("Idle", [partial(asyncio.sleep, IDLE_SECONDS)], 1)
        await load("/inverse", [partial(post, shared[0], "/inverse", body)] * CLIENTS, STEPS)
        await load("Steps", [await stepper(shared[:1]) for _ in range(CLIENTS)], STEPS)
        await load(
            "Steps, two in turn", [await stepper(shared) for _ in range(CLIENTS)], STEPS // 2
        )


def main() -> None:
    with ExitStack() as stack:
        postgres = stack.enter_context(Postgres(fsync=True))
        shared = {
            "database_url": postgres.new_database(),
            "job_storage": stack.enter_context(tempfile.TemporaryDirectory()),
            "unready_seconds": 0,
        }
        services = [
            stack.enter_context(Service(workers=1, **each)) for each in ({}, shared, shared)
        ]
        uvloop.run(_measure(postgres, *services))


if __name__ == "__main__":
    main()
