"""HTTP as its specifications have it: upgrades, HEAD, Accept, encodings and charsets."""

import asyncio
import gzip
import http.client
import json
import socket

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import invgft
from invgft_service.formats import codec

JSON, NPZ = "application/json", "application/x-npz"
H2C = {"Connection": "Upgrade, HTTP2-Settings", "Upgrade": "h2c", "HTTP2-Settings": "AAMAAABk"}


@pytest.fixture
def connection(service):
    with socket.create_connection(("127.0.0.1", service.http.base_url.port), 120) as opened:
        yield opened


def reply_on(connection):
    with http.client.HTTPResponse(connection) as reply:
        reply.begin()
        return reply.status, json.load(reply)


def all_of(connection):
    with connection.makefile("rb") as file:
        return file.read()


@pytest.mark.parametrize("chunked", [False, True])
def test_an_offer_of_http2_is_ignored_and_the_body_is_kept(service, chunked):
    def post(path, body):
        return service.http.post(path, content=iter([body]) if chunked else body, headers=H2C)

    opened = post("/sessions", b'{"order": "row"}')
    service.http.delete(opened.headers["Location"])
    assert opened.json()["options"]["order"] == "row"
    z = np.full((50_000, 1), 0.5)
    assert_array_equal(post("/inverse", codec.dump_npy(z)).json()["x"], invgft.inverse(z).x)


def test_a_body_that_is_cut_short_is_not_acted_on(service, connection):
    sessions = service.metric("invgft_sessions")
    connection.sendall(b"POST /sessions HTTP/1.1\r\nConnection: Upgrade\r\nUpgrade: h2c\r\n")
    connection.sendall(b"Content-Length: 16\r\n\r\n{}")
    connection.shutdown(socket.SHUT_WR)
    assert all_of(connection) == b""
    assert service.metric("invgft_sessions") == sessions


def test_a_short_body_is_refused_even_if_the_server_calls_it_whole():
    from starlette.requests import Request

    from invgft_service.api import bodies

    async def receive():
        return {"type": "http.request", "body": b"{}"}

    async def read():
        request = Request({"type": "http", "headers": [(b"content-length", b"16")]}, receive)
        return [piece async for piece in bodies.stream(request)]

    with pytest.raises(invgft.Error, match="14 bytes short"):
        asyncio.run(read())


@pytest.mark.parametrize("offer", [b"", b"Connection: Upgrade\r\nUpgrade: h2c\r\n"])
def test_pipelined_requests_are_answered_in_order_up_to_a_bound(connection, offer):
    request = (
        b"POST /inverse HTTP/1.1\r\nX-Request-ID: n%d\r\n%bContent-Length: 9\r\n\r\n" + b'{"z":[0]}'
    )
    last = b"GET /healthz HTTP/1.1\r\nConnection: close\r\n\r\n"
    connection.sendall(b"".join(request % (i, offer) for i in range(500)) + last)
    replies = all_of(connection).split(b"HTTP/1.1 200 OK")[1:]
    assert 100 < len(replies) < 500
    assert all(b"x-request-id: n%d\r" % i in reply for i, reply in enumerate(replies))
    assert b"connection: close" in replies[-1]


@pytest.mark.parametrize(
    "request_, status",
    [
        (b"GET /healthz HTTP/1.1\r\nA: %b\r\n\r\n" % (b"a" * 70_000), 431),
        (b"GET /healthz HTTP/1.1\r\nA: %b" % (b"a" * (1 << 20)), 431),
        (b"GET /healthz HTTP/1.1\r\n%b\r\n" % (b"A: a\r\n" * 20_000), 431),
        (b"GET /%b" % (b"a" * (1 << 20)), 431),
        (
            b"POST /inverse HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n0\r\nA: %b"
            % (b"a" * 600_000),
            431,
        ),
        (b"POST /inverse HTTP/1.1\r\nContent-Length: many\r\n\r\n", 400),
        (b"CONNECT localhost:1 HTTP/1.1\r\n\r\n", 400),
    ],
    ids=["header", "endless header", "many headers", "URL", "trailer", "malformed", "CONNECT"],
)
def test_a_bad_head_gets_a_problem(connection, request_, status):
    connection.sendall(request_)
    code, problem = reply_on(connection)
    assert code == problem["status"] == status
    assert connection.recv(1) == b""


def test_head_works_wherever_get_does(service):
    session = service.open_session()
    fixed = ["/", "/docs", "/docs/assets/swagger-ui-bundle.js", "/openapi.json", "/jobs/none"]
    for path in [*fixed, session, "/healthz", "/readyz", "/workers", "/metrics", "/jobs"]:
        head, get = service.http.head(path), service.http.get(path)
        assert (head.status_code, head.content) == (get.status_code, b"")
        assert head.headers.keys() == get.headers.keys()
        assert path not in fixed or int(head.headers["Content-Length"]) == len(get.content)
    assert service.http.put(session).headers["Allow"] == "GET, HEAD, DELETE"
    assert service.http.head("/inverse").status_code == 405
    service.http.delete(session)


@pytest.mark.parametrize(
    "accept, expected",
    [
        ("", JSON),
        ("*/*", JSON),
        ("application/*", JSON),
        ("text/html, image/gif, *; q=.2, */*; q=.2", JSON),  # Java's HttpURLConnection
        ("application/x-npy", NPZ),
        (f"*/*, {NPZ}", NPZ),
        (f"{NPZ}, {JSON}", NPZ),
        (f"{NPZ};q=0.5, */*", JSON),
        (f"{JSON};q=0, */*;q=0.1", NPZ),
        (f"{JSON}; charset=utf-8; Q=0.2, {NPZ}; q=0.3", NPZ),
        ("text/csv", 406),
        ("text/*", 406),
        ("*/*;q=0", 406),
    ],
)
def test_accept_is_ranked(service, accept, expected):
    reply = service.http.post("/inverse", json={"z": [0.5]}, headers={"Accept": accept})
    assert (reply.headers["Content-Type"] if reply.is_success else reply.status_code) == expected


def test_a_route_with_one_format_refuses_another_before_it_acts(service):
    sessions, headers = service.metric("invgft_sessions"), {"Accept": "application/xml"}
    assert service.http.post("/sessions", headers=headers).status_code == 406
    assert service.metric("invgft_sessions") == sessions
    for path in ("/workers", "/jobs", "/metrics"):
        assert service.http.get(path, headers=headers).status_code == 406
    assert service.http.get("/metrics", headers={"Accept": "text/plain; version=0.0.4"}).is_success


def post_encoded(service, path, body, encoding="gzip"):
    return service.http.post(path, content=body, headers={"Content-Encoding": encoding})


def test_a_gzip_body_is_read(service):
    z = np.arange(100_000).reshape(-1, 1) % 7 / 10
    body = codec.dump_npy(z)
    members = gzip.compress(body[:1001], 1) + gzip.compress(body[1001:], 1)
    reply = post_encoded(service, "/inverse?outputs=x", members).json()
    assert_array_equal(reply["x"], invgft.inverse(z).x)
    opened = post_encoded(service, "/sessions", gzip.compress(b'{"order": "row"}'))
    assert opened.json()["options"]["order"] == "row"
    service.http.delete(opened.headers["Location"])


@pytest.mark.parametrize(
    "path, body, encoding, status",
    [
        ("/inverse", gzip.compress(b'{"z": [0.5]}')[:-4], "gzip", 400),
        ("/inverse", gzip.compress(b'{"z": [0.5]}') + b"more", "gzip", 400),
        ("/inverse", b'{"z": [0.5]}', "gzip", 400),
        ("/inverse", b'{"z": [0.5]}', "br", 415),
        ("/inverse", b'{"z": [0.5]}', "gzip, gzip", 415),
        ("/sessions", b"{}", "deflate", 415),
        ("/sessions", gzip.compress(bytes(2 << 20)), "gzip", 413),
        ("/inverse", gzip.compress(bytes(1 << 20)) * 257, "gzip", 413),
    ],
    ids=lambda value: "" if isinstance(value, bytes) else None,
)
def test_a_body_that_cannot_be_expanded_is_refused(service, path, body, encoding, status):
    assert post_encoded(service, path, body, encoding).json()["status"] == status
    assert service.metric("invgft_buffered_bytes") == 0


@pytest.mark.parametrize(
    "encoding, named",
    [("cp1251", "windows-1251"), ("koi8-r", '"KOI8-R"'), ("utf-8-sig", "ISO-8859-1")],
)
def test_the_charset_of_a_csv_is_honoured(service, encoding, named):
    def post(charset):
        body = "\n".join([",Юля,Лиля", "Юля,1,0.5", "Лиля,0.5,1"]).encode(encoding)
        headers = {"Content-Type": f"text/csv; charset={charset}"}
        return service.http.post("/forward", content=body, headers=headers).json()

    assert post(named)["labels"] == ["Юля", "Лиля"]
    assert encoding == "utf-8-sig" or post("klingon")["status"] == 415
