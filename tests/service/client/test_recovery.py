"""Limits, restarts and refusals. A scripted server plays the failures that need exact timing."""

import io
import json
import socket
import threading
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, HTTPServer

import numpy as np
import pytest
from numpy.testing import assert_allclose

import invgft
from invgft_service.client import Client, Job, ServiceError, Unreachable, _transport
from loadtest.programs import free_port

Z = np.random.default_rng(6).normal(scale=0.4, size=(400, 10))
HANG_UP = None


@pytest.fixture
def pauses(monkeypatch):
    """The waits of the blocking client, which are recorded and not made."""
    asked = []

    async def sleep(_, seconds):
        asked.append(seconds)

    monkeypatch.setattr(_transport.BlockingTransport, "sleep", sleep)
    return asked


@pytest.fixture
def scripted():
    """A server that gives the (status, headers, body) of its `replies` in turn."""

    class Handler(BaseHTTPRequestHandler):
        def answer(self):
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            server.seen.append((self.path, self.headers, body))
            if (reply := server.replies.pop(0)) is not HANG_UP:
                status, headers, content = reply
                self.send_response_only(status)
                for name, value in ({"Content-Length": len(content)} | headers).items():
                    self.send_header(name, value)
                self.end_headers()
                self.wfile.write(content)

        do_GET = do_POST = answer

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.seen, server.url = [], f"http://127.0.0.1:{server.server_port}"
        thread = threading.Thread(target=server.serve_forever, args=(0.01,))
        thread.start()
        with Client(server.url, retries=3) as server.client:
            yield server
        server.shutdown()
        thread.join()


def test_a_small_service_with_a_token_that_restarts(start_service):
    settings = {"workers": 1, "token": "a-long-enough-secret", "max_n": 6, "port": free_port()}
    service = start_service(**settings, max_body_bytes=20_000, max_reply_bytes=30_000)
    expected = invgft.inverse(Z).C
    with Client(service.url) as stranger, pytest.raises(ServiceError) as refusal:
        stranger.inverse(Z[0])
    assert refusal.value.status == 401

    with Client(service.url, token=settings["token"]) as client, client.session() as session:
        seen = []
        fields = client.call("inverse", {"z": Z}, progress=lambda *counts: seen.append(counts))
        assert_allclose(fields["C"], expected, atol=1e-12)
        assert len(seen) > 2 and seen[-1] == (400, 400)
        with pytest.raises(invgft.InvalidInput, match="max_n"):
            client.inverse(np.zeros((5, 21)))

        assert_allclose(session.step(Z[:300]).C, expected[:300], atol=1e-12)
        before = session.id
        service.stop()
        start_service(**settings)
        after = session.step(Z[300])
        assert (session.id != before, after.warm_start) == (True, "given")
        assert_allclose(after.C, expected[300], atol=1e-12)


def test_retry_after_is_honoured(scripted, pauses):
    scripted.replies = [(503, {"Retry-After": 7}, b""), (429, {}, b""), HANG_UP, (200, {}, b"[]")]
    assert scripted.client.jobs() == []
    assert 7 <= pauses[0] <= 9 and 0 < pauses[1] < 1 and len(pauses) == 3


def test_retries_end_with_the_servers_own_words(scripted, pauses):
    scripted.replies = [(503, {}, b'{"type": "urn:invgft:overloaded", "detail": "Busy."}')] * 4
    with pytest.raises(ServiceError, match="Busy") as caught:
        scripted.client.inverse(0.5)
    assert (caught.value.status, caught.value.kind, len(pauses)) == (503, "overloaded", 3)


@pytest.mark.parametrize(
    "reply",
    [
        (500, {}, b"<html>"),
        (501, {}, b"[1]"),
        (503, {"Retry-After": 9999}, b""),
        (200, {}, b"<html>"),
    ],
)
@pytest.mark.parametrize("method", ["inverse", "job", "jobs", "session"])
def test_other_replies_are_not_retried(scripted, pauses, reply, method):
    scripted.replies = [reply]
    calls = {
        "inverse": lambda client: client.inverse(0.5),
        "job": lambda client: client.job("1"),
        "jobs": lambda client: client.jobs(),
        "session": lambda client: client.session().step(0.5),
    }
    with pytest.raises(ServiceError, match=scripted.url):
        calls[method](scripted.client)
    assert not pauses


def test_a_proxy_that_times_out_does_not_end_a_wait(scripted, pauses):
    job = dict.fromkeys(Job.model_fields) | {"id": "1", "kind": "inverse", "created_at": 0}
    job |= {"done": 0, "total": 1, "failed": 0, "failures": [], "notes": [], "parameters": {}}
    states = [json.dumps(job | {"state": state}).encode() for state in ("running", "succeeded")]
    scripted.replies = [(200, {}, states[0]), *[(504, {}, b""), (200, {}, states[0])] * 5]
    scripted.replies.append((200, {}, states[1]))
    assert scripted.client.wait("1").state == "succeeded"
    assert ["wait" in path for path, _, _ in scripted.seen[1:3]] == [True, False]


def test_a_solve_that_timed_out_is_not_sent_again(scripted, pauses):
    scripted.replies = [(504, {}, b"")]
    with pytest.raises(ServiceError, match="504"):
        scripted.client.inverse(0.5)
    assert not pauses


@pytest.mark.parametrize("status", [301, 302, 307, 308])
def test_a_redirect_is_named_and_not_followed(scripted, status):
    scripted.replies = [(status, {"Location": "/moved/jobs?key=secret"}, b"")]
    with pytest.raises(ServiceError, match=f"Its Location is {scripted.url}/moved/jobs. "):
        scripted.client.jobs()


@pytest.mark.parametrize(
    ("home", "token", "sent"),
    [
        (None, None, "Bearer from-the-environment"),
        ("{url}/prefix", None, "Bearer from-the-environment"),
        ("http://127.0.0.1:9", None, None),
        ("https://127.0.0.1:{port}", None, None),
        ("http://127.0.0.1:9", "mine", "Bearer mine"),
        ("{url}", "", None),
    ],
)
def test_the_token_goes_only_to_its_own_server(scripted, monkeypatch, home, token, sent):
    monkeypatch.setenv("INVGFT_TOKEN", "from-the-environment")
    monkeypatch.setenv(
        "INVGFT_URL", (home or "").format(url=scripted.url, port=scripted.server_port)
    )
    scripted.replies = [(401, {}, b"")]
    with Client(scripted.url, token=token) as client, pytest.raises(ServiceError) as refusal:
        client.jobs()
    assert scripted.seen[0][1]["Authorization"] == sent
    assert ("was not sent" in str(refusal.value)) == (sent is token is None)


@pytest.mark.parametrize(("user", "token"), [("", "secret"), ("me:secret@", ""), ("", "")])
def test_no_secret_goes_through_a_proxy_in_clear(scripted, pauses, monkeypatch, user, token):
    monkeypatch.setenv("http_proxy", scripted.url)
    monkeypatch.setenv("no_proxy", "")
    scripted.replies = [(200, {}, b"[]")]
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.2", 0))
        url = f"http://{user}127.0.0.2:{reserved.getsockname()[1]}"
        with Client(url, token=token) as client, suppress(Unreachable):
            client.jobs()
    assert len(scripted.seen) == (not user and not token)


@pytest.mark.parametrize("url", ["http://me:secret@127.0.0.1:9", "ftp://me:secret@127.0.0.1"])
def test_a_password_beside_a_token_is_refused_and_not_shown(url):
    with pytest.raises(invgft.InvalidInput) as refusal:
        Client(url, token="mine")
    assert "secret" not in str(refusal.value)


def test_a_repeated_step_keeps_its_number(scripted, pauses):
    scripted.replies = [(201, {}, b'{"id": "s"}'), HANG_UP, (500, {}, b"")]
    with pytest.raises(ServiceError):
        scripted.client.session().step(0.5)
    assert scripted.seen[1][0] == scripted.seen[2][0] and "step=0" in scripted.seen[1][0]


def test_a_repeated_upload_is_whole_and_starts_no_second_job(scripted, pauses):
    scripted.replies = [HANG_UP, (500, {}, b"")]
    with pytest.raises(ServiceError):
        scripted.client.submit("inverse", io.BytesIO(b"0.5"))
    (_, first, body), (_, second, again) = scripted.seen
    assert body == again == b"0.5"
    assert first["Idempotency-Key"] == second["Idempotency-Key"] is not None


def test_a_broken_download_starts_again(scripted, pauses, tmp_path):
    scripted.replies = [(200, {"Content-Length": 99}, b"a longer part"), (200, {}, b"whole")]
    scripted.client.download("1", tmp_path / "result")
    assert (tmp_path / "result").read_bytes() == b"whole"


def test_a_broken_download_goes_on_for_as_long_as_it_gets_further(scripted, pauses):
    content = bytes(range(9))
    scripted.replies = [(200, {"Content-Length": 9, "ETag": '"a"'}, content[:1])] + [
        (206, {"Content-Length": 9 - at, "Content-Range": f"bytes {at}-8/9"}, content[at : at + 1])
        for at in range(1, 9)
    ]
    assert scripted.client.result("1") == content
    _, last, _ = scripted.seen[-1]
    assert (last["Range"], last["If-Range"]) == ("bytes=8-", '"a"')


def test_a_result_that_changed_between_attempts_is_not_spliced(scripted, pauses):
    broken = (200, {"Content-Length": 99, "ETag": '"a"'}, b"the old one")
    scripted.replies = [broken, (200, {"ETag": '"b"'}, b"new")]
    assert scripted.client.result("1") == b"new"
    scripted.replies = [broken, (206, {"Content-Range": "bytes 0-2/99"}, b"the")]
    with pytest.raises(ServiceError, match="not the part"):
        scripted.client.result("1")


def test_a_server_that_is_not_there(pauses):
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))  # ours, and not listening
        url = f"127.0.0.1:{reserved.getsockname()[1]}"
        with Client(url) as client, pytest.raises(Unreachable, match="invgft serve"):
            client.inverse(0.5)
    assert sum(pauses) < 2


@pytest.mark.parametrize("given", [{"url": "ftp://127.0.0.1"}, {"token": "é\n"}, {"timeout": 0}])
def test_bad_arguments(given):
    with pytest.raises(invgft.InvalidInput):
        Client(**given)
