"""Clients that stall or vanish, on every route of a service. Linux only."""

import asyncio
import select
import socket
import struct
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Literal, NamedTuple

import numpy as np

from invgft_service import wire
from invgft_service.formats import codec
from loadtest.harness import PATIENCE, Service, wait_for

MiB = 1 << 20
_POLL_SECONDS = 0.25  # also the pause between the bytes of a drip
_HANDSHAKE = {
    "Connection": "Upgrade",
    "Upgrade": "websocket",
    "Sec-WebSocket-Version": 13,
    "Sec-WebSocket-Key": "AAAAAAAAAAAAAAAAAAAAAA==",
}


class Misbehaviour(NamedTuple):
    """What a client sends, and what it does then. It never reads more than a handshake."""

    kind: str
    route: str
    sends: Sequence[bytes]
    then: Literal["waits", "drips", "leaves"] = "waits"


class Ending(NamedTuple):
    """How long the connection lasted, and the start of what the service had sent by then."""

    seconds: float
    reply: bytes


def misbehaviours(
    service: Service, sent: int = 15 * MiB, declared: int = 256 * MiB
) -> list[Misbehaviour]:
    """Every way to stall or vanish. Those that send much of a body or a frame send `sent` bytes."""
    batch = codec.dump_npy(np.zeros((1500, 435), np.int8))  # whose reply fills a socket's buffers
    session, job = service.open_session(), _finished_job(service, batch)
    part = bytes(sent)
    found = []
    for method, route in _routes(service):
        path = route.replace("/sessions/{id}", session).replace("/jobs/{id}", job)
        unfinished = [head(method, path).removesuffix(b"\r\n") + b"A: "]
        found.append(Misbehaviour("drips its headers", route, unfinished, "drips"))
        if method == "POST" and not route.endswith("/cancel"):
            small = route in ("/sessions", "/jobs/benchmark", "/jobs/dataset")
            start = head(method, path, {"Content-Length": MiB if small else declared})
            some = [start, part[: MiB // 2] if small else part]
            found += [
                Misbehaviour("sends no body", route, [start]),
                Misbehaviour("drips its body", route, [start], "drips"),
                Misbehaviour("stalls in its body", route, some),
                Misbehaviour("leaves in its body", route, some, "leaves"),
            ]
    asks = {"Content-Length": len(batch), "Accept": wire.NPZ}
    large = {
        "/inverse": [head("POST", "/inverse", asks), batch],
        "/sessions/{id}/inverse": [head("POST", f"{session}/inverse", asks), batch],
        "/jobs/{id}/result": [head("GET", f"{job}/result")],
    }
    for route, sends in large.items():
        found.append(Misbehaviour("reads no reply", route, sends))
        found.append(Misbehaviour("leaves its reply", route, sends, "leaves"))
    route, opening = "/sessions/{id}/stream", handshake(session)
    unfinished = [opening, frame_head(16 * MiB), part]
    return [
        *found,
        Misbehaviour("drips a frame", route, unfinished[:2], "drips"),
        Misbehaviour("stalls in a frame", route, unfinished),
        Misbehaviour("leaves in a frame", route, unfinished, "leaves"),
        Misbehaviour("reads no frame", route, [opening, *[frame_head(len(batch)), batch] * 50]),
    ]


def head(method: str, path: str, headers: dict[str, object] | None = None) -> bytes:
    """The start of a request, up to its body."""
    lines = [f"{method} {path} HTTP/1.1", "Host: localhost"]
    lines += [f"{name}: {value}" for name, value in (headers or {}).items()]
    return "\r\n".join([*lines, "", ""]).encode()


def handshake(session: str) -> bytes:
    """The request that opens the stream of the session at that path."""
    return head("GET", f"{session}/stream", dict(_HANDSHAKE))


def frame_head(length: int) -> bytes:
    """The start of a client's binary frame, with a mask that changes nothing."""
    return struct.pack(">BBQI", 0x82, 0xFF, length, 0)


async def play(port: int, client: Misbehaviour) -> Ending:
    """Misbehave until the service ends the connection, or until it is time to leave."""
    loop, start = asyncio.get_running_loop(), time.monotonic()
    with socket.socket() as connection:
        connection.setblocking(False)
        await loop.sock_connect(connection, ("127.0.0.1", port))
        closed = select.poll()
        closed.register(connection, select.POLLRDHUP)
        async with asyncio.timeout(PATIENCE):
            with suppress(ConnectionError):
                for piece in client.sends:
                    await loop.sock_sendall(connection, piece)
                    if b"websocket" in piece[:200]:
                        await loop.sock_recv(connection, 4096)
                await asyncio.sleep(_POLL_SECONDS)
                while client.then != "leaves" and not closed.poll(0):
                    if client.then == "drips":
                        await loop.sock_sendall(connection, b"0")
                    await asyncio.sleep(_POLL_SECONDS)
        try:
            reply = connection.recv(4096)
        except OSError:
            reply = b""
    return Ending(time.monotonic() - start, reply)


def _routes(service: Service) -> Iterator[tuple[str, str]]:
    for route, entries in service.http.get("/openapi.json").json()["paths"].items():
        yield from ((method.upper(), route) for method in entries)


def _finished_job(service: Service, file: bytes) -> str:
    job = service.http.post("/jobs/inverse", content=file).raise_for_status().headers["Location"]
    wait_for(lambda: service.http.get(job).json()["state"] == "succeeded")
    return job
