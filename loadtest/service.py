"""What the service adds to a small request, and what it gains on a large one.

Each figure is set against a baseline of the same run, in alternating rounds.
"""

import asyncio
import socket
import statistics
import subprocess
import sys
import time
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import orjson
import uvloop

import invgft
from invgft_service import wire
from invgft_service.formats import codec
from invgft_workers import connect
from loadtest.connections import Connections
from loadtest.harness import Service

Action = Callable[[], Awaitable[object]]

ROUNDS = 7
CLIENTS = 64
BATCHES = ((100, 500), (5, 200_000))


def draws(n: int, count: int) -> Any:
    """The z of one-factor correlation matrices, a hard design of the paper."""
    loadings = np.random.default_rng(n).uniform(0.8, 0.995, (count, n))
    C = loadings[:, :, None] * loadings[:, None, :]
    C[:, range(n), range(n)] = 1
    return invgft.forward(C)


async def post(server: Connections, path: str, body: bytes, media_type: str = wire.JSON) -> Any:
    """The body of a reply in which no item failed."""
    accept = wire.JSON if media_type == wire.JSON else wire.NPZ
    reply = await server.request("POST", path, body, {"Content-Type": media_type, "Accept": accept})
    if reply.status >= 300 or reply.headers.get(wire.FAILED_HEADER.lower(), "0") != "0":
        raise RuntimeError(f"{path} answered {reply.status}: {reply.body[:300]!r}")
    return reply.body


async def seconds(action: Action, times: int = 1) -> float:
    """The median time of the action."""
    samples = []
    for _ in range(times):
        started = time.perf_counter()
        await action()
        samples.append(time.perf_counter() - started)
    return statistics.median(samples)


async def alternate(*measures: Callable[[], Awaitable[float]]) -> list[float]:
    """The median of each measure, after a round to warm up."""
    rounds = [[await measure() for measure in measures] for _ in range(1 + ROUNDS)]
    return [statistics.median(column) for column in zip(*rounds[1:], strict=True)]


async def _rate(action: Action, each: int = 40) -> float:
    started = time.perf_counter()
    await asyncio.gather(*(seconds(action, each) for _ in range(CLIENTS)))
    return CLIENTS * each / (time.perf_counter() - started)


async def _small_requests(service_url: str, echo_url: str) -> None:
    import ray

    @ray.remote(enable_task_events=False)
    class Echo:
        def echo(self, value: Any) -> Any:
            return value

    z, actor = draws(10, 1)[0], Echo.remote()  # type: ignore[attr-defined]
    body = orjson.dumps({"z": z.tolist()})
    with Connections(service_url) as service, Connections(echo_url) as echo:
        solve, bounce = partial(post, service, "/inverse", body), partial(post, echo, "/echo", body)
        actions = solve, bounce, partial(actor.echo.remote, z)
        ours, http, call = await alternate(*(partial(seconds, each, 300) for each in actions))
        print(
            f"One request, n = 10: {1e3 * ours:.2f} ms, {ours / (http + call):.2f} times "
            f"a FastAPI echo ({1e3 * http:.2f} ms) plus a Ray actor call ({1e3 * call:.2f} ms)"
        )
        ours, http = await alternate(partial(_rate, solve), partial(_rate, bounce))
        print(
            f"{CLIENTS} clients, n = 10: {ours:,.0f} requests/s, "
            f"{ours / http:.2f} times the echo's {http:,.0f}"
        )


async def _batch(url: str, n: int, count: int) -> None:
    z = draws(n, count)
    results = {}

    async def local() -> None:
        results["local"] = invgft.inverse(z, threads=1).C

    async def remote() -> None:
        reply = await post(service, "/inverse", codec.dump_npy(z), wire.NPY)
        results["remote"] = codec.load_npz(reply)["C"]

    with Connections(url) as service:
        here, there = await alternate(partial(seconds, local), partial(seconds, remote))
    np.testing.assert_array_equal(results["remote"], results["local"])
    print(
        f"{count:,} items of n = {n}, from array to arrays: {1e3 * there:.0f} ms, "
        f"{there / here:.2f} times one thread in process ({1e3 * here:.0f} ms)"
    )


@contextmanager
def _echo_server() -> Iterator[str]:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        command = [sys.executable, "-m", "uvicorn", "loadtest.echo:app", "--log-level", "error"]
        fd = listener.fileno()
        with subprocess.Popen([*command, "--fd", str(fd)], pass_fds=[fd]) as process:
            try:
                yield f"http://127.0.0.1:{listener.getsockname()[1]}"
            finally:
                process.terminate()


def main() -> None:
    with Service(workers=2) as service:
        with _echo_server() as echo_url, connect(cpus=1):
            uvloop.run(_small_requests(service.url, echo_url))
        for n, count in BATCHES:
            uvloop.run(_batch(service.url, n, count))


if __name__ == "__main__":
    main()
