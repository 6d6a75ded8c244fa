"""What every request passes through: its id, access, errors as problems, metrics and the log.

The routes behind it need not know of HEAD, or of the prefix under which a proxy serves them.
"""

import logging
import random
import re
import time
from collections.abc import Iterable

from starlette.requests import ClientDisconnect
from starlette.routing import Route
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from invgft_service import logs
from invgft_service.api.access import check_access
from invgft_service.api.errors import explain, problem_response
from invgft_service.metrics import Metrics
from invgft_service.settings import Settings

_log = logging.getLogger("invgft.requests")

_SOUND_ID = re.compile(rb"[\w.:-]{1,64}")
_CLIENT_GONE = 499  # as nginx logs it
_STARTS = ("http.response.start", "websocket.http.response.start", "websocket.accept")


class Gate:
    """ASGI middleware. It takes a POST to a `direct` route past the framework's other layers."""

    def __init__(
        self, app: ASGIApp, settings: Settings, metrics: Metrics, direct: Iterable[Route]
    ) -> None:
        self._app, self._settings, self._metrics = app, settings, metrics
        self._direct = {("POST", route.path): route for route in direct}

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "lifespan":
            await self._app(scope, receive, send)
            return
        started, status = time.perf_counter(), None
        headers = dict(scope["headers"])
        identity = headers.get(b"x-request-id", b"")
        if not _SOUND_ID.fullmatch(identity):
            identity = new_request_id()
        logs.request_id.set(identity.decode())

        root, method = self._settings.root_path, scope.get("method", "WS")
        path = _without_prefix(scope["path"], root)
        if root or method == "HEAD":
            scope = {**scope, "root_path": root, "path": root + path}
        if method == "HEAD":
            scope["method"], send = "GET", _headers_only(send)

        async def send_with_id(message: Message) -> None:
            nonlocal status
            if message["type"] in _STARTS:
                status, given = message.get("status", 101), message.get("headers", ())
                given = _with_prefix(given, root) if root else given
                message["headers"] = [*given, (b"x-request-id", identity)]
            await send(message)

        try:
            check_access(path, headers, self._settings)
            app = self._app
            if route := self._direct.get((method, path)):
                scope["route"], app = route, route.app
            await app(scope, receive, send_with_id)
        except ClientDisconnect:
            status = status if method == "HEAD" else _CLIENT_GONE
        except Exception as error:
            problem = explain(error)
            if status is None:
                await problem_response(problem)(scope, receive, send_with_id)
        finally:
            _record(
                self._metrics, scope, method, status or _CLIENT_GONE, time.perf_counter() - started
            )


def new_request_id() -> bytes:
    """An id for a request that has not brought one."""
    return b"%016x" % random.getrandbits(64)


def _without_prefix(path: str, root: str) -> str:
    """Some proxies strip the prefix, and others pass it on."""
    if root and (path == root or path.startswith(f"{root}/")):
        return path.removeprefix(root) or "/"
    return path


def _with_prefix(headers: Iterable[tuple[bytes, bytes]], root: str) -> list[tuple[bytes, bytes]]:
    return [
        (name, root.encode() + value if name == b"location" and value.startswith(b"/") else value)
        for name, value in headers
    ]


def _headers_only(send: Send) -> Send:
    """End a reply after its headers, and stop a route that would go on to stream its body."""

    async def send_headers(message: Message) -> None:
        if message["type"] == "http.response.start":
            await send(message)
            await send({"type": "http.response.body"})
        elif message.get("more_body"):
            raise ClientDisconnect

    return send_headers


def _record(metrics: Metrics, scope: Scope, method: str, status: int, seconds: float) -> None:
    # The template stands for the path, since whoever reads a session's id can use the session.
    route = getattr(scope.get("route"), "path", "other")
    metrics.count_request(method, route, status, seconds)
    if _log.isEnabledFor(logging.INFO):
        client = scope["client"][0] if scope.get("client") else None
        facts = {"status": status, "ms": round(1000 * seconds, 2), "client": client}
        _log.info("%s %s", method, route, extra=facts)
