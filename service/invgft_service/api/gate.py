"""What every request passes through: its id, access, errors as problems, metrics and the log."""

import logging
import random
import re
import time
from collections.abc import Iterable

from starlette.requests import ClientDisconnect
from starlette.responses import Response
from starlette.routing import Route
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from invgft_service import logs, metrics, problems
from invgft_service.api.access import check_access
from invgft_service.files import codec
from invgft_service.problems import Problem
from invgft_service.settings import Settings

_log = logging.getLogger("invgft.requests")

_SOUND_ID = re.compile(rb"[\w.:-]{1,64}")
_CLIENT_GONE = 499  # as nginx logs it
_STARTS = ("http.response.start", "websocket.http.response.start", "websocket.accept")


class Gate:
    """ASGI middleware. It takes a POST to a `direct` route past the framework's other layers."""

    def __init__(self, app: ASGIApp, settings: Settings, direct: Iterable[Route]) -> None:
        self._app, self._settings = app, settings
        self._direct = {("POST", route.path): route for route in direct}

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "lifespan":
            await self._app(scope, receive, send)
            return
        started, status = time.perf_counter(), None
        headers = dict(scope["headers"])
        identity = headers.get(b"x-request-id", b"")
        if not _SOUND_ID.fullmatch(identity):
            identity = b"%016x" % random.getrandbits(64)
        logs.request_id.set(identity.decode())

        async def send_with_id(message: Message) -> None:
            nonlocal status
            if message["type"] in _STARTS:
                status = message.get("status", 101)
                message["headers"] = [*message.get("headers", ()), (b"x-request-id", identity)]
            await send(message)

        try:
            check_access(scope["path"], headers, self._settings)
            app = self._app
            if route := self._direct.get((scope.get("method", ""), scope["path"])):
                scope["route"], app = route, route.app
            await app(scope, receive, send_with_id)
        except ClientDisconnect:
            status = _CLIENT_GONE
        except Exception as error:
            problem = explain(error)
            if status is None:
                await problem_response(problem)(scope, receive, send_with_id)
        finally:
            _record(scope, status or _CLIENT_GONE, time.perf_counter() - started)


def explain(error: Exception) -> Problem:
    """The problem to report for `error`. A fault of the service is logged, and not disclosed."""
    problem = problems.as_problem(error)
    if problem is None:
        _log.error("The request failed.", exc_info=error)
        detail = f"The service failed. Its log has the cause, under the id {logs.request_id.get()}."
        problem = Problem(500, detail)
    return problem


def problem_response(problem: Problem) -> Response:
    """The reply that reports `problem`."""
    body = codec.dump_json(problem.document())
    return Response(body, problem.status, problem.headers, problems.MEDIA_TYPE)


def _record(scope: Scope, status: int, seconds: float) -> None:
    # The template stands for the path, since whoever reads a session's id can use the session.
    route = getattr(scope.get("route"), "path", "other")
    method = scope.get("method", "WS")
    metrics.count_request(method, route, status, seconds)
    if _log.isEnabledFor(logging.INFO):
        client = scope["client"][0] if scope.get("client") else None
        facts = {"status": status, "ms": round(1000 * seconds, 2), "client": client}
        _log.info("%s %s", method, route, extra=facts)
