"""Bad and excessive requests get a problem that names the cause, and harm nothing."""

import io
import socket
import sys

import numpy as np
import pytest
from websockets.exceptions import ConnectionClosedError, InvalidStatus

from invgft_service.formats import codec
from loadtest.harness import wait_for
from loadtest.refusals import EXCESSES, attempt, capped


def pickled():
    np.save(buffer := io.BytesIO(), np.array([0.5, None]), allow_pickle=True)
    return buffer.getvalue()


@pytest.mark.parametrize(
    "path, body, words",
    [
        ("/inverse", b"", 'like {"z":'),
        ("/inverse", b"[0.5]", "not a JSON object"),
        ("/inverse", b'{"z": [0.5', "line 1"),
        ("/inverse", b'{"z": [1, 2, 3, 4]}', "6 (n = 4)"),
        ("/inverse", b'{"z": [1, NaN, 3]}', "z[1]"),
        ("/inverse", b'{"z": [[1, 2, 3], [1, "2", 3]]}', "z[1][1] is text"),
        ("/inverse", b'{"z": [true]}', "boolean"),
        ("/inverse", b'{"z": [0.5], "maxiter": 1}', "'max_iter'"),
        ("/inverse", b'{"z": [0.5], "method": "newtn"}', "'newton'"),
        ("/inverse", b'{"z": [0.5], "outputs": ["X"]}', "'x'"),
        ("/inverse", b'{"z": [0.5], "x0": [0, 0, 0]}', "shape (2,)"),
        ("/inverse?tol=small", b'{"z": [0.5]}', "tol must be"),
        ("/inverse", pickled(), "never unpickled"),
        ("/inverse", codec.dump_npy([1j]), "complex"),
        ("/inverse", codec.dump_npy([0.5] * 3)[:-1], "23 follow"),
        ("/inverse", codec.dump_npz({"z": [0.5]})[:-9], "NPZ"),
        ("/forward", b'{"C": [[4, 1], [1, 9]]}', "standardize"),
        ("/forward", b'{"C": [[1, 0], [0]]}', "different lengths"),
        ("/forward", codec.dump_npy(np.zeros((3, 3, 5))), "(5, 3, 3) is expected"),
        ("/loglik", b'{"z": [0.5]}', "no y"),
        ("/loglik", b'{"z": [0.5], "y": [0, 0], "df": 2}', "df"),
        ("/jvp", b'{"z": [[1], [2]], "dz": [[1], [2], [3]]}', "batch axes"),
        ("/inverse/blocks", b'{"values": [[0.1]]}', "no sizes"),
        ("/inverse/blocks", b'{"values": [[0.1]], "sizes": [2, 3]}', "2 groups"),
        ("/sessions", b'{"predicter": false}', "'predictor'"),
        ("/sessions", b'{"x0": [0, null]}', "x0"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input_is_explained(service, path, body, words):
    reply = service.http.post(path, content=body)
    assert reply.headers["Content-Type"] == "application/problem+json"
    assert reply.status_code == reply.json()["status"] == 422
    assert words in reply.json()["detail"]


def test_a_wrong_route_method_or_type_is_explained(service):
    assert "'/inverse'" in service.http.post("/invert").json()["detail"]
    assert service.http.get("/inverse").headers["Allow"] == "POST"
    assert service.http.post("/inverse", files={"z": b"0.5"}).json()["status"] == 415
    mixed = {"json": {"z": [[0], [0, 0, 0]]}, "headers": {"Accept": "application/x-npz"}}
    assert service.http.post("/inverse", **mixed).json()["status"] == 406


@pytest.mark.skipif(sys.platform != "linux", reason="caps the memory of another process")
@pytest.mark.parametrize("excess", EXCESSES.values(), ids=EXCESSES)
def test_an_excess_is_refused_by_a_front_end_with_little_memory(service, excess):
    with capped(service):
        problem, _ = attempt(service, excess)
    assert problem["status"] == excess.status
    assert excess.words in problem["detail"]
    assert service.metric("invgft_buffered_bytes") == 0


def test_a_frame_past_the_limit_closes_the_stream_but_not_the_session(service):
    session = service.open_session()
    with service.stream(session) as stream:
        stream.send(codec.dump_npy(np.zeros(2000 * 1999 // 2, np.int8)))
        assert "max_frame_bytes" in stream.recv()
        with pytest.raises(ConnectionClosedError):
            stream.send(bytes(17 << 20))
            stream.recv()
    assert service.http.delete(session).is_success


def test_work_stops_when_its_client_has_gone(service):
    body = codec.dump_npy(np.random.default_rng(0).normal(size=(2000, 190)))
    head = b"POST /inverse?method=fixed-point HTTP/1.1\r\nContent-Length: %d\r\n\r\n" % len(body)
    items = service.metric("invgft_items_total")
    abandoned = service.metric("invgft_requests_total", status="499")
    with socket.create_connection(("127.0.0.1", service.http.base_url.port)) as connection:
        connection.sendall(head + body)
        wait_for(lambda: service.metric("invgft_queue_depth", priority="direct"))
    wait_for(lambda: not service.metric("invgft_queue_depth", priority="direct"))
    assert service.metric("invgft_requests_total", status="499") == abandoned + 1
    assert service.metric("invgft_items_total") == items


@pytest.mark.parametrize(
    "headers, status",
    [
        ({"Origin": "https://elsewhere.example"}, 403),
        ({"Origin": "null"}, 403),
        ({"Origin": "http://localhost:1", "Host": "localhost:2"}, 403),
        ({"Origin": "http://rebound.example", "Host": "rebound.example"}, 403),
        ({"Origin": "http://localhost:2", "Host": "localhost:2"}, 200),
        ({"Host": "[::1]:8000"}, 200),
    ],
)
def test_without_a_token_only_our_own_pages_may_call(service, headers, status):
    assert service.http.post("/inverse", json={"z": [0]}, headers=headers).status_code == status


def test_a_page_cannot_open_a_stream(service):
    with pytest.raises(InvalidStatus, match="403"):
        service.stream("/sessions/any", origin="https://elsewhere.example")
