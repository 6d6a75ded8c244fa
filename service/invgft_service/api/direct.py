"""The route of an operation.

It is a bare ASGI application, because FastAPI's handling of parameters would take longer than
most requests' work. `schema` describes it to OpenAPI instead.
"""

import asyncio
from collections.abc import Awaitable, Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from starlette.types import Receive, Scope, Send

from invgft_service import dispatch, wire
from invgft_service.api import media
from invgft_service.api.bodies import read_body
from invgft_service.api.budget import Budget, Claim, arriving
from invgft_service.api.encoding import send_answer
from invgft_service.api.watch import while_connected
from invgft_service.dispatch import Answer
from invgft_service.formats import codec
from invgft_service.metrics import Metrics
from invgft_service.operations import INVERSE, Operation
from invgft_service.operations.calls import Call
from invgft_service.operations.decoding import Body, decode
from invgft_service.problems import Problem
from invgft_service.settings import Settings
from invgft_workers import Cost, Pool

_INLINE_BYTES = 1 << 17  # of a body that is decoded on the event loop: a millisecond at most
_PARSING_RATE = 50e6  # bytes of text a second
_PARSING_MEMORY = 6  # times the bytes of the text
_TEXT_GROWTH = 4  # a number takes two bytes of text at least, and eight in an array
# A client that asks for NPY gets NPZ, since a reply has several arrays.
REPLY_FORMATS = (wire.JSON, wire.NPZ, wire.NPY)


@dataclass(slots=True)
class Exchange:
    """A request that has been read, and the means to answer it."""

    body: Body
    body_format: str
    query: Mapping[str, str]
    reply_format: str
    claim: Claim
    send: Send

    @property
    def binary(self) -> bool:
        return self.reply_format != wire.JSON


class Front:
    """What the routes that solve have in common."""

    def __init__(self, settings: Settings, pool: Pool, metrics: Metrics) -> None:
        self.settings, self.pool, self.metrics = settings, pool, metrics
        self.budget = budget = Budget(settings)
        metrics.gauge(
            "requests_in_progress",
            "Direct requests and steps that have been admitted.",
            lambda: budget.requests,
        )
        metrics.gauge(
            "buffered_bytes", "Bytes reserved for their bodies and replies.", lambda: budget.nbytes
        )

    async def serve(
        self,
        respond: Callable[[Exchange], Awaitable[None]],
        formats: tuple[str, ...],
        query: Mapping[str, str],
        scope: Scope,
        receive: Receive,
        send: Send,
    ) -> None:
        """Read a request, and have `respond` answer it in one of the `formats`.

        All of that counts against the budget, and ends at the deadline or when the client leaves.
        """
        settings, headers = self.settings, dict(scope["headers"])
        accept = headers.get(b"accept", b"").decode("latin-1")
        content_type = headers.get(b"content-type", b"").decode("latin-1")
        reply_format = media.negotiate(accept, formats)
        deadline = asyncio.timeout(settings.request_timeout_seconds)
        try:
            with arriving(self.budget) as claim:
                async with deadline:
                    body = await read_body(headers, receive, settings.max_body_bytes, claim)
                    body_format = media.body_format(content_type, body)
                    if body_format == wire.CSV and (charset := media.charset(content_type, body)):
                        query = {"encoding": charset, **query}
                    elif body_format == media.ARROW:  # only a table can keep its other columns
                        reply_format = media.negotiate(accept, (media.ARROW, *formats))
                    with claim, while_connected(receive):
                        await respond(Exchange(body, body_format, query, reply_format, claim, send))
        except TimeoutError:
            if not deadline.expired():
                raise
            raise self.deadline_passed() from None

    def deadline_passed(self) -> Problem:
        """The refusal of a request, or of a stream's message, that has taken too long."""
        return Problem(
            504,
            f"The request passed its deadline of {self.settings.request_timeout_seconds:g} s "
            "(request_timeout_seconds). Send less at a time, or submit a job.",
            "deadline-passed",
        )

    async def decode(
        self,
        operation: Operation,
        body: Body,
        media_type: str,
        query: Mapping[str, str],
        claim: Claim,
    ) -> Call:
        """Decode `body` wherever that does not hold up other requests, with memory reserved."""
        if media_type == media.ARROW:
            raise Problem(415, "This route takes no Arrow table. Send JSON, NPY or NPZ.")
        limit, binary = self.settings.max_body_bytes, media_type in (wire.NPY, wire.NPZ)
        if len(body) <= _INLINE_BYTES and media_type != wire.CSV:
            with suppress(codec.TooLarge):  # it expands, so it is not small after all
                call = decode(operation, body, media_type, query, min(limit, 8 * _INLINE_BYTES))
                claim.add(call.nbytes)
                return call

        async def within(allowance: int) -> Call:
            with claim.borrow(allowance):
                if binary:
                    arguments = operation, body, media_type, query, allowance
                    return await asyncio.to_thread(decode, *arguments)
                # Parsers of text hold the interpreter's lock, so a thread would not help.
                arguments = operation, np.frombuffer(body, np.uint8), media_type, query, allowance
                cost = Cost(len(body) / _PARSING_RATE, _PARSING_MEMORY * len(body))
                return await self.pool.call(decode, *arguments, cost=cost)

        likely = min(limit, len(body) * (1 if binary else _TEXT_GROWTH) + _INLINE_BYTES)
        try:
            call = await within(likely)
        except codec.TooLarge:
            if likely == limit:
                raise
            call = await within(limit)
        claim.add(call.nbytes)
        return call

    def admit(
        self,
        claim: Claim,
        binary: bool,
        operation: Operation,
        call: Call,
        limit: str = "max_reply_bytes",
    ) -> int:
        """Refuse a call that is past a limit, or whose reply there is no room for.

        Gives the estimated bytes of the reply, which are without its reasons.
        """
        if binary and call.groups[0].places is not None:
            raise Problem(
                406, "A batch of mixed sizes has no form in NPZ. Accept JSON, or send one size."
            )
        claim.add(estimate := dispatch.admit(operation, call, self.settings, binary, limit))
        return estimate

    def admit_reasons(
        self, claim: Claim, call: Call, estimate: int, nbytes: int, limit: str = "max_reply_bytes"
    ) -> None:
        """Count `nbytes` of reasons beside the `estimate` for the rest of the reply."""
        if nbytes:
            remedy = "The reasons of failed items count too. Split the batch."
            dispatch.check_reply(call, estimate + nbytes, self.settings, limit, remedy)
            claim.add(nbytes)

    def admit_step(
        self, claim: Claim, binary: bool, call: Call, limit: str = "max_reply_bytes"
    ) -> None:
        """Admit a step as if all its rows failed, since once taken it must be answered."""
        estimate = self.admit(claim, binary, INVERSE, call, limit)
        self.admit_reasons(claim, call, estimate, dispatch.most_reason_bytes(call, binary), limit)


class OperationEndpoint:
    """POST at the path of an operation."""

    reply_formats: tuple[str, ...] = REPLY_FORMATS

    def __init__(self, front: Front, operation: Operation) -> None:
        self.front, self.operation = front, operation

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        query = query_of(scope)
        await self.front.serve(self.respond, self.reply_formats, query, scope, receive, send)

    async def respond(self, exchange: Exchange) -> None:
        """Decode, admit, solve and reply."""
        call = await self.decode(exchange)
        claim, binary = exchange.claim, exchange.binary
        estimate = self.front.admit(claim, binary, self.operation, call)
        answer = await self.solve(call)
        self.front.admit_reasons(claim, call, estimate, dispatch.reason_bytes(answer, binary))
        await send_answer(answer, binary, exchange.send)

    async def decode(self, exchange: Exchange) -> Call:
        """The work that the request asks for."""
        return await self.front.decode(
            self.operation, exchange.body, exchange.body_format, exchange.query, exchange.claim
        )

    async def solve(self, call: Call) -> Answer:
        """Run an admitted call on the pool."""
        parts = await dispatch.solve(self.front.pool, self.operation, call)
        answer = await dispatch.conclude(self.operation, call, parts, self.front.metrics)
        return dispatch.with_faults(answer, call)


def query_of(scope: Scope) -> dict[str, str]:
    """The parameters in the query string of a request."""
    text = scope["query_string"]
    return wire.parse_query(text.decode("latin-1")) if text else {}
