"""Uvicorn's HTTP and WebSocket connections, with a bound on what a client can make them hold.

These limits act below the application, so they hold on every route and before the token is seen.
This is the only file that relies on uvicorn's internals.
"""

import asyncio
import logging
import os
import weakref
from contextlib import suppress
from functools import partial
from typing import Any, cast

import httptools
from starlette.requests import ClientDisconnect
from uvicorn.protocols.http.httptools_impl import (
    STATUS_LINE,
    HttpToolsProtocol,
    RequestResponseCycle,
)
from uvicorn.protocols.websockets.websockets_sansio_impl import WebSocketsSansIOProtocol
from websockets.frames import Frame

from invgft_service.api.budget import Budget, Claim
from invgft_service.api.crowd import Crowd
from invgft_service.api.errors import explain, problem_response
from invgft_service.api.gate import new_request_id
from invgft_service.api.pace import CHECK_SECONDS, MeteredTransport, Pace
from invgft_service.api.sendfile import SEND_FILE
from invgft_service.api.stream import CLIENT_LEFT, close_code
from invgft_service.problems import Problem
from invgft_service.settings import Settings
from invgft_workers import Overloaded

_log = logging.getLogger("invgft.requests")

MAX_HEAD_BYTES = 1 << 16  # of the request line and the headers
_MAX_PIPELINED = 128  # requests that wait on one connection behind the one being answered


class _StopParsing(Exception):
    """Raised in a callback of the parser, to drop the rest of its input."""


class HttpConnection(HttpToolsProtocol):
    """An HTTP/1.1 connection. The parser calls the methods that start with `on_`."""

    def __init__(self, settings: Settings, crowd: Crowd, **arguments: Any) -> None:
        super().__init__(**arguments)
        self._settings, self._pace, self._crowd = settings, Pace(settings), crowd
        self._received = 0
        self._framing = 0  # bytes since the last piece of a body: headers, trailers, chunk sizes
        self._in_head = self._in_body = False
        self._discarding = False  # no further request will be read
        self._answering: RequestResponseCycle | None = None

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        self._meter = MeteredTransport(transport, self._settings)
        super().connection_made(cast(asyncio.Transport, self._meter))
        if hasattr(os, "sendfile"):
            self.app_state = self.app_state | {SEND_FILE: partial(_send_file, weakref.ref(self))}
        if len(self.connections) > self._crowd.limit and not self._crowd.make_room():
            self._refuse(explain(_too_many(self._crowd.limit)))
        self._crowd.heard_from(self)

    def connection_lost(self, exc: Exception | None) -> None:
        self._crowd.leave(self)
        self._abandon_requests()
        self._unset_keepalive_if_required()
        super().connection_lost(exc)

    def data_received(self, data: bytes) -> None:
        if self._discarding:
            return
        self._crowd.heard_from(self)
        self._unset_keepalive_if_required()
        self._received += len(data)
        self._framing += len(data)
        try:
            self.parser.feed_data(data)
        except httptools.HttpParserUpgrade as offer:
            self._answer_offer(data[offer.args[0] :])
        except httptools.HttpParserError as error:
            if not self._discarding:
                self._refuse(Problem(400, f"This is not a valid HTTP/1.1 request: {error}."))
        if self._framing > MAX_HEAD_BYTES:
            self._refuse(_head_too_large())

    def is_being_served(self) -> bool:
        unanswered = self.cycle is not None and not self.cycle.response_complete
        arriving = self._in_body and not self.flow.read_paused
        return (unanswered and not arriving) or bool(self.transport.get_write_buffer_size())

    def evict(self) -> None:
        if (self._in_head or self._in_body) and not self._discarding:
            self._refuse(explain(_too_many(self._crowd.limit)))
        self.transport.abort()

    def check(self) -> None:
        """Cut off a client that has stalled. The server calls this every CHECK_SECONDS."""
        unanswered = self.cycle is not None and not self.cycle.response_complete
        if self._meter.stalled():
            _log_cut(self.client, "The client did not read its reply.")
            self.transport.abort()
        elif self.transport.is_closing():
            if unanswered:  # what is left to send is of no use
                self.transport.abort()
        elif self.pipeline and self._meter.hung_up():  # nothing is read while a request waits
            self.transport.abort()
        elif self._discarding:
            if not unanswered and self._pace.stalled(self._received):
                self.transport.abort()
        elif self._waits_for_client():
            if self._pace.stalled(self._received):
                self._refuse(_too_slow("request", self._settings))
        elif not unanswered and self.timeout_keep_alive_task is None:
            # Uvicorn starts this timer only at the end of a reply, and any byte stops it.
            self.timeout_keep_alive_task = self.loop.call_later(
                self.timeout_keep_alive, self.timeout_keep_alive_handler
            )

    def on_message_begin(self) -> None:
        super().on_message_begin()
        self._in_head = True

    def on_headers_complete(self) -> None:
        self._in_head, self._framing = False, 0
        if len(self.url) + sum(len(a) + len(b) + 4 for a, b in self.headers) > MAX_HEAD_BYTES:
            self._refuse(_head_too_large())
        elif len(self.pipeline) >= _MAX_PIPELINED:
            # HTTP has the client send again whatever a closed connection left unanswered.
            self.cycle.keep_alive, self._discarding = False, True
        if self._discarding:
            raise _StopParsing
        self.scope["method"] = self.parser.get_method().decode()
        if not self.parser.should_upgrade():
            self._in_body = True
            super().on_headers_complete()

    def on_body(self, body: bytes) -> None:
        self._framing = 0
        super().on_body(body)

    def on_message_complete(self) -> None:
        if self._in_body:
            self._in_body, self._framing = False, 0
            self._pace.reset()
            super().on_message_complete()

    def _start_asgi_task(self, cycle: RequestResponseCycle, app: Any) -> None:
        self._answering = cycle
        super()._start_asgi_task(cycle, app)

    def _waits_for_client(self) -> bool:
        if self.flow.read_paused or (self._in_body and self.cycle.waiting_for_100_continue):
            return False
        return self._in_head or self._in_body

    def _answer_offer(self, rest: bytes) -> None:
        """Switch to a WebSocket, or go on in HTTP/1.1 as if no other protocol had been offered."""
        method, busy = self.scope["method"], self.cycle and not self.cycle.response_complete
        if method == "CONNECT":
            self._refuse(Problem(400, "This service is not a proxy."))
        elif method == "GET" and self._should_upgrade() and not busy:
            self._crowd.leave(self)
            self.handle_websocket_upgrade()
            del self.parser  # which refers back to this
        else:
            # The parser has skipped the body, so a new one reads the request from its start.
            version = self.parser.get_http_version().encode()
            lines = [b"%b %b HTTP/%b" % (method.encode(), self.url, version)]
            lines += [b"%b: %b" % header for header in self.headers if header[0] != b"upgrade"]
            self.parser = httptools.HttpRequestParser(self)
            self.parser.set_dangerous_leniencies(lenient_data_after_close=True)
            self.loop.call_soon(self._resume, b"\r\n".join([*lines, b"", rest]))
            self.transport.pause_reading()

    def _resume(self, data: bytes) -> None:
        """Parse `data` again. Doing so from the loop keeps a run of offers from recursing."""
        if not self.transport.is_closing():
            if not self.flow.read_paused:
                self.transport.resume_reading()
            self.data_received(data)

    def _refuse(self, problem: Problem) -> None:
        """Answer with `problem`, unless a reply is under way, and end the connection."""
        self._discarding, self._framing = True, 0
        identity = _log_cut(self.client, problem.detail)
        answering = self._answering
        if answering is None:
            free = True
        elif self._in_body:
            free = answering is self.cycle and not answering.response_started
        else:
            free = answering.response_complete
        if not free:
            self.transport.abort()
            return
        self._abandon_requests()
        self.cycle = None  # type: ignore[assignment]
        reply = problem_response(problem)
        headers = [*reply.raw_headers, (b"x-request-id", identity), (b"connection", b"close")]
        lines = (b"%b: %b\r\n" % header for header in self.server_state.default_headers + headers)
        self.transport.write(b"".join([STATUS_LINE[problem.status], *lines, b"\r\n", reply.body]))
        # Closing with unread input would reset the connection, and the client could lose the reply.
        self.transport.write_eof()
        self.flow.resume_reading()

    def _abandon_requests(self) -> None:
        """Uvicorn tells only the latest request, which with pipelining is not the running one."""
        self.pipeline.clear()
        if self._answering is not None and not self._answering.response_complete:
            self._answering.disconnected = True
            self._answering.message_event.set()


class StreamConnection(WebSocketsSansIOProtocol):
    """A WebSocket whose messages count against the budget from their first byte."""

    def __init__(self, settings: Settings, budget: Budget, **arguments: Any) -> None:
        super().__init__(**arguments)
        self._settings, self._pace, self._claim = settings, Pace(settings), Claim(budget)
        self._received = 0
        self._queued = 0  # bytes of whole messages that the application has not taken yet
        self._message_seconds = 0  # spent waiting for the unfinished message
        self._left = asyncio.Event()
        self.app_state = self.app_state | {CLIENT_LEFT: self._left}

    def connection_lost(self, exc: Exception | None) -> None:
        super().connection_lost(exc)
        self._drop_input()
        self.conn.parser.close()  # a generator, which holds `conn` in a cycle

    def data_received(self, data: bytes) -> None:
        self._received += len(data)
        super().data_received(data)
        if self.transport.is_closing():
            return
        try:
            self._claim.resize(self._unfinished() + self._queued)
        except Overloaded as refusal:
            self._refuse(explain(refusal))

    def check(self) -> None:
        """Cut off a client that has stalled. The server calls this every CHECK_SECONDS."""
        if self.transport.is_closing():
            self.transport.abort()
        elif cast(MeteredTransport, self.transport).stalled():
            _log_cut(self.client, "The client did not read its stream.")
            self.transport.abort()
        elif self.close_sent or not self.handshake_complete:
            pass
        elif self.read_paused:
            if self.writable.is_set():  # while nothing is read, only a write shows that it has left
                self.conn.send_pong(b"")
                self.transport.write(b"".join(self.conn.data_to_send()))
        elif self._unfinished():
            self._message_seconds += CHECK_SECONDS
            late = self._message_seconds > self._settings.request_timeout_seconds + CHECK_SECONDS
            if late or self._pace.stalled(self._received):
                self._refuse(_too_slow("message", self._settings))

    def handle_events(self) -> None:
        events = self.conn.events
        super().handle_events()
        for event in events:
            if isinstance(event, Frame):
                event.data = b""  # or the parser would hold its latest frame while it is idle

    def handle_cont(self, event: Frame) -> None:
        """Join fragments as they come. In a list, tiny ones would take far more than their size."""
        message: Any = self.frames[0]
        message = message if isinstance(message, bytearray) else bytearray(message)
        message += event.data
        self.frames = [bytes(message) if event.fin else message]
        if event.fin:
            self.send_receive_event_to_app()

    def handle_ping(self) -> None:
        if self.writable.is_set():
            super().handle_ping()
        else:
            self.conn.data_to_send()  # pongs would pile up for a client that does not read

    def send_receive_event_to_app(self) -> None:
        self._queued += 0 if self.close_sent else len(self.frames[0])
        self._message_seconds = 0
        self._pace.reset()
        super().send_receive_event_to_app()

    async def receive(self) -> Any:
        message = await super().receive()
        if self.queue.empty():
            self._queued = 0
            self._claim.resize(min(self._claim.nbytes, self._unfinished()))
        return message

    async def send(self, message: Any) -> None:
        """Return only once the message has left the process, so its claim lasts as long as it."""
        await super().send(message)
        await self.writable.wait()

    def _unfinished(self) -> int:
        return len(self.conn.reader.buffer) + sum(map(len, self.frames))

    def _refuse(self, problem: Problem) -> None:
        """Close with the code of `problem`, and discard whatever the client still sends."""
        _log_cut(self.client, problem.detail)
        self.conn.fail(close_code(problem), problem.kind)
        self.transport.write(b"".join(self.conn.data_to_send()))
        self.transport.write_eof()
        self.close_sent = self.disconnected = True
        self.close_timer = self.loop.call_later(self.close_timeout, self.transport.abort)
        self._drop_input()
        self.transport.resume_reading()

    def _drop_input(self) -> None:
        self.conn.reader.discard()
        self.frames, self._queued = [], 0
        with suppress(asyncio.QueueEmpty):
            while self.queue.get_nowait()["type"] != "websocket.disconnect":
                pass
        self.queue.put_nowait({"type": "websocket.disconnect", "code": 1006})
        self._claim.release()
        self._left.set()


async def _send_file(connection: weakref.ref[HttpConnection], file: int, part: range) -> bool:
    """A SendFile. Every request's state holds it, so a strong reference would make a cycle."""
    if (alive := connection()) is None or (cycle := alive._answering) is None:
        raise ClientDisconnect
    cycle.expected_content_length -= len(part)
    try:
        return await alive._meter.send_file(file, part)
    except ClientDisconnect:  # before the loop has seen it, so uvicorn would blame the route
        alive._abandon_requests()
        alive.transport.abort()
        raise


def _head_too_large() -> Problem:
    return Problem(
        431,
        f"The URL and the headers are over the limit of {MAX_HEAD_BYTES:,} bytes. "
        "Send large values in the body.",
        "headers-too-large",
    )


def _too_many(limit: int) -> Overloaded:
    return Overloaded(
        f"The service is at its limit of {limit:,} connections (max_connections). Try again."
    )


def _too_slow(what: str, settings: Settings) -> Problem:
    return Problem(
        408,
        f"The {what} stood still, or came at under {settings.min_bytes_per_second:,} bytes a "
        "second (stall_seconds, min_bytes_per_second). Send it again.",
    )


def _log_cut(client: tuple[str, int] | None, cause: str) -> bytes:
    """Log that a connection is being ended, under a new request id, which is returned."""
    identity = new_request_id()
    facts = {"request_id": identity.decode(), "client": client and client[0]}
    _log.info("Closed a connection. %s", cause, extra=facts)
    return identity
