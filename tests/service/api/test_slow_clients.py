"""Clients that stall, crawl or vanish, on a service that sits behind a proxy's prefix."""

import asyncio
import json
import re
import socket
import struct
import sys
import time
from contextlib import ExitStack

import httpx
import numpy as np
import psutil
import pytest
from websockets.exceptions import ConnectionClosed

from invgft_service.formats import codec
from loadtest import stalling
from loadtest.harness import Service, wait_for
from loadtest.stalling import MiB, frame_head, handshake, head

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(sys.platform != "linux", reason="watches sockets and memory"),
]

PREFIX = "/tools/gft"
LIMITS = {"stall_seconds": 2, "max_buffered_bytes": 128 * MiB}


@pytest.fixture(scope="module")
def impatient():
    with Service(workers=1, root_path=PREFIX + "/", **LIMITS) as service:
        yield service


def connect(service, *sends):
    connection = socket.create_connection(("127.0.0.1", service.http.base_url.port), 120)
    for piece in sends:
        connection.sendall(piece)
        if b"websocket" in piece[:200]:
            assert connection.recv(4096).startswith(b"HTTP/1.1 101")
    return connection


def wait_until_idle(service):
    gauges = ("buffered_bytes", "requests_in_progress", "streams", "queue_depth")
    wait_for(lambda: not any(service.metric(f"invgft_{name}") for name in gauges), 60)


def test_every_stalled_client_is_cut_off_and_leaves_nothing(impatient):
    async def play_all():
        port = impatient.http.base_url.port
        async with asyncio.timeout(60):
            return await asyncio.gather(*(stalling.play(port, each) for each in clients))

    clients = stalling.misbehaviours(impatient, sent=MiB, declared=16 * MiB)
    for client, ending in zip(clients, asyncio.run(play_all()), strict=True):
        if client.then == "leaves" or client.kind.startswith("reads no"):
            continue
        expected = struct.pack(">H", 4408) if "frame" in client.kind else b"invgft:request-timeout"
        assert expected in ending.reply, (client.kind, client.route)
    wait_until_idle(impatient)
    assert len(impatient.http.get("/jobs").json()) == 1
    assert '"level":"error"' not in impatient.log()


def test_a_slow_client_that_keeps_the_rate_is_served(impatient):
    body = codec.dump_npy(np.zeros((1500, 435), np.int8))
    asks = {"Content-Length": len(body), "Accept": "application/x-npz", "Connection": "close"}
    with (
        connect(impatient, head("POST", "/inverse", asks)) as sender,
        connect(impatient, head("POST", "/inverse", asks), body) as reader,
    ):
        received = len(reader.recv(1))
        for at in range(16):  # for twice as long as a client may stall
            sender.sendall(body[at * 8000 : (at + 1) * 8000])
            received += len(reader.recv(1 << 16))
            time.sleep(0.25)
        sender.sendall(body[16 * 8000 :])
        with sender.makefile("rb") as whole, reader.makefile("rb") as rest:
            assert received + len(rest.read()) == len(whole.read()) > 10 * MiB


def test_bytes_that_are_only_declared_take_no_room(service):
    with ExitStack() as stack:
        for _ in range(7):
            declared = head("POST", "/inverse", {"Content-Length": 256 * MiB})
            stack.enter_context(connect(service, declared, b"{"))
        wait_for(lambda: service.metric("invgft_buffered_bytes") == 7, 30)
        assert service.metric("invgft_requests_in_progress") == 0
        z = codec.dump_npy(np.zeros((100, 435)))
        assert service.http.post("/inverse?outputs=x", content=z).is_success


def test_unfinished_frames_count_against_the_budget(service, impatient):
    unfinished = frame_head(16 * MiB), bytes(15 * MiB)
    session = service.open_session()
    with connect(service, handshake(session), *unfinished):
        wait_for(lambda: service.metric("invgft_buffered_bytes") >= 15 * MiB, 15)
    service.http.delete(session)

    opening = handshake(impatient.open_session())
    with ExitStack() as stack:
        streams = [
            stack.enter_context(connect(impatient, opening, unfinished[0])) for _ in range(9)
        ]
        for _ in range(15):
            for stream in streams:
                stream.sendall(bytes(MiB))
        assert impatient.metric("invgft_buffered_bytes") <= LIMITS["max_buffered_bytes"]
        assert any(struct.pack(">H", 4503) in stream.recv(4096) for stream in streams)
    wait_until_idle(impatient)


def test_memory_comes_back_from_streams_that_left_or_idle(impatient):
    def private_memory():
        memory = psutil.Process(impatient.pid).memory_info()
        return memory.rss - memory.shared

    before, opening = private_memory(), handshake(impatient.open_session())
    with ExitStack() as stack:
        for _ in range(10):
            connect(impatient, opening, frame_head(16 * MiB), bytes(15 * MiB)).close()
            idle = connect(
                impatient, opening, frame_head(15 * MiB), b"\x93NUM" + bytes(15 * MiB - 4)
            )
            assert b"invalid-input" in stack.enter_context(idle).recv(4096)
        wait_for(lambda: private_memory() < before + 64 * MiB, 30)


def test_a_message_may_come_in_fragments(impatient):
    with impatient.stream(impatient.open_session()) as stream:
        stream.send(['{"z"', "", ": [0.", "5]}"])
        assert json.loads(stream.recv())["C"][0][1] == pytest.approx(np.tanh(0.5))
        with pytest.raises(ConnectionClosed):
            stream.send([bytes(MiB)] * 17)
            stream.recv()


def long_work():
    """Rows that take half a minute in all, to the slowest method."""
    return codec.dump_npy(np.random.default_rng(0).normal(0, 1.5, (2000, 190)))


@pytest.mark.parametrize("way", ["step", "pipelined", "stream", "stream that is held back"])
def test_work_is_dropped_when_its_client_leaves(service, way):
    session, body = service.open_session(method="fixed-point"), long_work()
    post = [head("POST", f"{session}/inverse", {"Content-Length": len(body)}), body]
    frame = [frame_head(len(body)), body]
    sends = {
        "step": post,
        "pipelined": post,
        "stream": [handshake(session), *frame],
        "stream that is held back": [handshake(session), *frame * 3],
    }
    with connect(service, *sends[way]) as connection:
        wait_for(lambda: service.metric("invgft_queue_depth", priority="direct"))
        if way == "pipelined":
            time.sleep(0.3)  # until the service has begun to watch for the client's leaving
            connection.sendall(head("GET", "/healthz"))
    wait_until_idle(service)
    assert service.http.get(session).json()["steps"] == 0
    service.http.delete(session)


@pytest.mark.parametrize("passed_on", ["", PREFIX], ids=["stripped", "passed on"])
def test_everything_works_behind_a_prefix(impatient, passed_on):
    with httpx.Client(base_url=impatient.url + passed_on, trust_env=False, timeout=120) as proxy:

        def follow(link):
            assert link.startswith(PREFIX + "/")
            return proxy.get(link.removeprefix(PREFIX)).raise_for_status()

        assert proxy.post("/inverse", json={"z": [0.5]}).json()["converged"]
        page = follow(proxy.get("/").headers["Location"]).text
        for asset in re.findall(r'(?:src|href)="([^"]+)"', page):
            follow(asset)
        assert follow(re.search("url: '(.*)'", page)[1]).json()["servers"] == [{"url": PREFIX}]
        job = proxy.post("/jobs/inverse", content=codec.dump_npy([0.5]))
        assert follow(job.headers["Location"]).json()["id"] == job.json()["id"]
        session = "/sessions/" + follow(proxy.post("/sessions").headers["Location"]).json()["id"]
        assert proxy.post(f"{session}/inverse", json={"z": [0.5]}).json()["step"] == 0
        with impatient.stream(passed_on + session) as stream:
            stream.send('{"z": [0.5]}')
            assert json.loads(stream.recv())["step"] == 1
        assert "'/inverse'" in proxy.post("/invert").json()["detail"]
