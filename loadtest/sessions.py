"""A pipelined stream against one POST after another, and the memory that sessions leave behind."""

import asyncio
from functools import partial

import numpy as np
import orjson
import psutil
import uvloop
from websockets.asyncio.client import connect

from invgft_service import wire
from invgft_service.formats import codec
from loadtest.connections import Connections
from loadtest.harness import Service
from loadtest.service import alternate, draws, post, seconds

N, STEPS = 10, 2000
SESSIONS, GENERATIONS = 1000, 10


async def _open(server: Connections) -> str:
    return f"/sessions/{orjson.loads(await post(server, '/sessions', b''))['id']}"


async def _throughput(url: str, zs: list[list[float]], binary: bool) -> None:
    bodies = [codec.dump_npy(z) if binary else orjson.dumps({"z": z}) for z in zs]

    async def in_turn() -> None:
        for body in bodies:
            await post(server, f"{session}/inverse", body, wire.NPY if binary else wire.JSON)

    async def pipelined() -> None:
        async with connect(f"{url.replace('http', 'ws')}{session}/stream", proxy=None) as stream:

            async def send() -> None:
                for body in bodies:
                    await stream.send(body, text=not binary)

            async def receive() -> None:
                for _ in bodies:
                    await stream.recv(decode=False)

            await asyncio.gather(send(), receive())

    with Connections(url) as server:
        session = await _open(server)
        posted, streamed = await alternate(partial(seconds, in_turn), partial(seconds, pipelined))
        state = orjson.loads((await server.request("GET", session)).body)
    if state["failed"] or state["steps"] % (2 * len(zs)):
        raise RuntimeError(f"Some steps were not taken: {state}")
    print(
        f"n = {N} in {'NPY' if binary else 'JSON'}: a stream carries {len(zs) / streamed:,.0f} "
        f"steps/s, {posted / streamed:.1f} times the {len(zs) / posted:,.0f} of POSTs in turn"
    )


async def _memory(service: Service, zs: list[list[float]]) -> None:
    async def use(count: int) -> list[str]:
        sessions = [await _open(server) for _ in range(count)]
        for session in sessions:
            for z in zs[:3]:
                await post(server, f"{session}/inverse", orjson.dumps({"z": z}))
        return sessions

    processes = [psutil.Process(pid) for pid in (service.pid, *service.worker_pids())]
    print(f"Resident MiB after each {SESSIONS:,} sessions are opened, used and closed:")
    with Connections(service.url) as server:
        for generation in range(1, GENERATIONS + 1):
            for sessions in await asyncio.gather(*(use(SESSIONS // 20) for _ in range(20))):
                for session in sessions:
                    await server.request("DELETE", session)
            front, *workers = (process.memory_info().rss / 2**20 for process in processes)
            print(f"{generation:4}: front end {front:.1f}, workers {sum(workers):.1f}")


def main() -> None:
    moves = np.random.default_rng(0).normal(0, 0.002, (STEPS, N * (N - 1) // 2))
    zs = (draws(N, 1) + moves.cumsum(axis=0)).tolist()
    with Service(workers=2) as service:
        for binary in (False, True):
            uvloop.run(_throughput(service.url, zs, binary))
        uvloop.run(_memory(service, zs))


if __name__ == "__main__":
    main()
