"""A service with a token and tight limits, from its start to its stop."""

import json
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path

import httpx
import numpy as np
import psutil
import pytest
from websockets.exceptions import ConnectionClosed, InvalidStatus

from invgft_service.formats import codec
from loadtest.harness import Service, wait_for

pytestmark = pytest.mark.slow

TOKEN = "a-secret-of-the-test"
LIMITS = {
    "max_requests": 3,
    "max_connections": 40,
    "max_reply_bytes": 100_000,
    "max_buffered_bytes": 1 << 20,
    "max_sessions": 2,
    "max_session_bytes": 1,
    "session_idle_seconds": 2,
    "request_timeout_seconds": 3,
}


@pytest.fixture(scope="module")
def guarded():
    with Service(workers=1, token=TOKEN, **LIMITS) as service:
        yield service


@contextmanager
def unfinished(service, length=12):
    """A request whose body is still to come."""
    head = f"POST /inverse HTTP/1.1\r\nAuthorization: Bearer {TOKEN}\r\nContent-Length: {length}"
    with socket.create_connection(("127.0.0.1", service.http.base_url.port)) as connection:
        connection.sendall(f"{head}\r\n\r\n".encode())
        service.http.get("/healthz")  # by whose reply the service has seen the head
        yield connection


@pytest.mark.parametrize("authorization", [None, "Bearer wrong", TOKEN, f"Basic {TOKEN}"])
def test_all_but_health_and_the_pages_need_the_token(guarded, authorization):
    headers = {"Authorization": authorization} if authorization else {}
    with httpx.Client(base_url=guarded.url, headers=headers, trust_env=False) as stranger:
        paths = stranger.get("/openapi.json").json()["paths"]
        statuses = {
            path: stranger.request(method, path).status_code
            for path, entries in paths.items()
            for method in entries
        }
        assert (statuses.pop("/healthz"), statuses.pop("/readyz")) == (200, 200)
        assert set(statuses.values()) == {401}
        assert stranger.get("/docs").is_success
        assert stranger.get("/metrics").headers["WWW-Authenticate"] == "Bearer"
    with pytest.raises(InvalidStatus, match="401"):
        guarded.stream("/sessions/any", additional_headers=headers)


def test_the_log_has_the_request_id_and_no_secret(guarded):
    session = guarded.open_session()
    reply = guarded.http.delete(session, headers={"X-Request-ID": "mine-1"})
    assert reply.headers["X-Request-ID"] == "mine-1"
    wait_for(lambda: "mine-1" in guarded.log())
    (entry,) = (json.loads(line) for line in guarded.log().splitlines() if "mine-1" in line)
    assert (entry["message"], entry["status"]) == ("DELETE /sessions/{id}", 204)
    assert TOKEN not in guarded.log()
    assert session not in guarded.log()


def test_overload_is_refused_by_count_and_by_bytes(guarded):
    with ExitStack() as stack:
        stack.enter_context(unfinished(guarded, length=1 << 20)).sendall(bytes(1_000_000))
        wait_for(lambda: guarded.metric("invgft_buffered_bytes") == 1_000_000)
        large = guarded.http.post("/inverse", content=bytes(1 << 17))
        assert guarded.http.post("/inverse", json={"z": [0]}).is_success
        worker = psutil.Process(*guarded.worker_pids())
        worker.suspend()
        stack.callback(worker.resume)
        for _ in range(3):
            stack.enter_context(unfinished(guarded)).sendall(b'{"z": [0.5]}')
        wait_for(lambda: guarded.metric("invgft_requests_in_progress") == 3, 30)
        fourth = guarded.http.post("/inverse", json={"z": [0]})
    for reply, limit in [(large, "max_buffered_bytes"), (fourth, "max_requests")]:
        assert (reply.status_code, reply.headers["Retry-After"]) == (503, "1")
        assert limit in reply.json()["detail"]
    wait_for(lambda: not guarded.metric("invgft_requests_in_progress"))


def test_stalled_bodies_give_way_to_whole_requests(guarded):
    with ExitStack() as stack:
        stalled = [stack.enter_context(unfinished(guarded)) for _ in range(100)]
        for connection in stalled[-30:]:
            connection.sendall(b"{")
        with httpx.Client(headers=guarded.http.headers, trust_env=False, timeout=60) as newcomer:
            assert newcomer.post(f"{guarded.url}/inverse", json={"z": [0.5]}).json()["converged"]
        ports = [each.laddr.port for each in psutil.Process(guarded.pid).net_connections("tcp")]
        assert ports.count(guarded.http.base_url.port) <= 40 + 32  # with the listening sockets


@pytest.mark.parametrize("accept", ["application/json", "application/x-npz"])
@pytest.mark.parametrize("route", ["inverse", "step"])
def test_reasons_count_towards_the_limit_of_a_reply(guarded, route, accept):
    def post(z):
        return guarded.http.post(path, content=codec.dump_npy(z), headers={"Accept": accept})

    session = guarded.open_session()
    path = f"{session}/inverse" if route == "step" else "/inverse"
    z = np.full((350, 1), 5000.0)  # each has a reason of over 100 characters
    refusal = post(z)
    assert (refusal.status_code, refusal.json()["type"]) == (413, "urn:invgft:reply-too-large")
    assert guarded.http.get(session).json()["steps"] == 0
    fitting = post(z[: refusal.json()["max_items"]])
    assert fitting.is_success and len(fitting.content) <= LIMITS["max_reply_bytes"]
    guarded.http.delete(session)


def test_state_that_is_dropped_for_room_costs_only_a_slower_step(guarded):
    session = guarded.open_session()
    first, second, again = (
        guarded.http.post(f"{session}/inverse", json={"z": [z], "step": step}).json()
        for step, z in [(0, 0.5), (1, 0.6), (1, 0.6)]
    )
    assert (first["warm_start"], second["warm_start"]) == ("cold", "previous")
    assert again["C"][0] == pytest.approx(second["C"][0], abs=1e-13)
    assert (again["next_step"], guarded.metric("invgft_session_bytes")) == (2, 0)
    guarded.http.delete(session)


def test_sessions_are_counted_and_expire_and_requests_have_a_deadline(guarded):
    with unfinished(guarded) as stalled:
        session, _ = guarded.open_session(), guarded.open_session()
        refusal = guarded.http.post("/sessions")
        assert (refusal.status_code, "Retry-After" in refusal.headers) == (429, True)
        with guarded.stream(session) as stream, pytest.raises(ConnectionClosed, match="4410"):
            stream.recv()
        assert guarded.http.get(session).json()["type"].endswith("expired-session")
        assert guarded.http.get("/sessions/other").json()["type"].endswith("unknown-session")
        assert stalled.recv(12) == b"HTTP/1.1 504"
    wait_for(lambda: guarded.metric("invgft_sessions") == 0)


def test_a_message_on_a_stream_has_a_deadline_too(guarded):
    session = guarded.open_session(method="fixed-point", max_iter=5000, tol=1e-300, outputs=[])
    rows = np.random.default_rng(0).normal(0, 3, (1500, 45))
    with guarded.stream(session) as stream:
        stream.send(codec.dump_npy(rows))
        assert "deadline-passed" in stream.recv()
    wait_for(lambda: not guarded.metric("invgft_queue_depth"))


def test_a_start_that_cannot_work_is_refused_before_ray_starts(guarded):
    def start(*flags):
        command = [sys.executable, "-m", "invgft_service", "serve", *flags]
        return subprocess.run(command, capture_output=True, text=True, timeout=120)

    # Both ask for a port that is taken, so that a broken guard could not open anything.
    port = ["--port", str(guarded.http.base_url.port)]
    with ThreadPoolExecutor() as threads:
        taken, exposed = threads.map(lambda host: start(*port, *host), [[], ["--host", "0.0.0.0"]])
    assert (taken.returncode, exposed.returncode) == (1, 1)
    assert "--port" in taken.stderr
    assert "INVGFT_TOKEN" in exposed.stderr


def test_sigterm_drains_and_leaves_nothing(guarded):
    """The last test, since it stops the service."""
    family = psutil.Process(guarded.pid).children(recursive=True)
    (folder,) = {each.environ()["HOME"] for each in family if each.name() == "raylet"}
    with unfinished(guarded) as connection:
        guarded.process.terminate()
        wait_for(lambda: connection_is_refused(guarded))
        connection.sendall(b'{"z": [0.5]}')
        assert connection.recv(12) == b"HTTP/1.1 200"
    assert guarded.process.wait(120) == 0
    wait_for(lambda: not any(is_alive(each) for each in family), 30)
    assert not Path(folder).exists()


def connection_is_refused(service):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", service.http.base_url.port)) != 0


def is_alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False
