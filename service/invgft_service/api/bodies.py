"""Reading a request's body as it arrives: whole, expanded, and within its limit."""

import asyncio
from collections.abc import AsyncGenerator, AsyncIterator, Mapping
from contextlib import aclosing
from typing import Any

import numpy as np
from starlette.requests import ClientDisconnect, Request
from starlette.types import Receive
from zlib_ng import zlib_ng

from invgft_service.api.budget import Claim, arriving
from invgft_service.operations.decoding import Body, json_object
from invgft_service.problems import Problem

Headers = Mapping[bytes, bytes]

_MAX_OPTIONS_BYTES = 1 << 20
_EXPANDED_BYTES = 1 << 18  # at a time, which holds the event loop for under a millisecond
_GZIP_WINDOW = 16 + zlib_ng.MAX_WBITS  # zlib's way to ask for the gzip format
_ALLOCATE_AT = 1 / 8  # of its declared length, a body gets one buffer for all of it


def declared_length(request: Request) -> int | None:
    """The size that the body will have, if its headers tell. Do not reserve it: it may not come."""
    return _length(dict(request.headers.raw))


def stream(request: Request) -> AsyncIterator[bytes]:
    """The body in pieces of a few hundred kilobytes at most, none of them empty.

    The caller bounds their sum. Raises ClientDisconnect if the client leaves or stalls.
    """
    return _pieces(dict(request.headers.raw), request.receive)


async def read_body(headers: Headers, receive: Receive, limit: int, claim: Claim) -> Body:
    """The whole body, unless it is over `limit`. Its bytes are added to `claim` as they come."""
    if (length := _length(headers)) is not None:
        _check_length(length, limit)
        claim.check(length)
    body: bytearray | memoryview = bytearray()
    filled = 0
    async with aclosing(_pieces(headers, receive)) as pieces:
        async for piece in pieces:
            _check_length(filled + len(piece), limit)
            claim.add(len(piece))
            if len(piece) == length:
                return piece
            if length and isinstance(body, bytearray) and filled >= _ALLOCATE_AT * length:
                # NumPy asks the system for huge pages, which are much quicker to fill.
                start, body = body, np.empty(length, np.uint8).data
                body[:filled] = start
                del start
            body[filled : filled + len(piece)] = piece
            filled += len(piece)
    return np.frombuffer(body, np.uint8)


async def read_json(request: Request, example: Mapping[str, Any] = {}) -> dict[str, Any]:
    """A small JSON object of options, whatever type it is sent as. No body is an empty object."""
    with arriving(request.app.state.front.budget) as claim:
        headers = dict(request.headers.raw)
        body = bytes(await read_body(headers, request.receive, _MAX_OPTIONS_BYTES, claim))
    return json_object(body, example) if body else {}


def _length(headers: Headers) -> int | None:
    declared = headers.get(b"content-length")
    return None if _is_gzip(headers) or declared is None else int(declared)


def _is_gzip(headers: Headers) -> bool:
    encoding = headers.get(b"content-encoding", b"").strip().lower()
    if encoding not in (b"", b"identity", b"gzip", b"x-gzip"):
        named = encoding.decode("latin-1")
        problem = Problem(415, f"The encoding {named!r:.60} cannot be read. Use gzip, or none.")
        problem.headers["Accept-Encoding"] = "gzip"
        raise problem
    return encoding.endswith(b"gzip")


def _pieces(headers: Headers, receive: Receive) -> AsyncGenerator[bytes, None]:
    received = _received(receive, int(headers.get(b"content-length", 0)))
    return _expanded(received) if _is_gzip(headers) else received


async def _received(receive: Receive, missing: int) -> AsyncGenerator[bytes, None]:
    more = True
    while more:
        message = await receive()
        if message["type"] == "http.disconnect":
            raise ClientDisconnect
        piece, more = message.get("body", b""), message.get("more_body", False)
        missing -= len(piece)
        if missing > 0 and not more:
            raise Problem(400, f"The body ends {missing:,} bytes short of its Content-Length.")
        if piece:
            yield piece


async def _expanded(pieces: AsyncIterator[bytes]) -> AsyncGenerator[bytes, None]:
    """The content of a gzip stream, which may have several members."""
    member = None
    async for data in pieces:
        pending = True
        while pending:
            if member is None or member.eof:
                member = zlib_ng.decompressobj(_GZIP_WINDOW)
            try:
                piece = member.decompress(data, _EXPANDED_BYTES)
            except zlib_ng.error as error:  # type: ignore[misc]
                raise _bad_gzip(str(error).rpartition(": ")[2]) from None
            data = member.unused_data if member.eof else member.unconsumed_tail
            pending = bool(data) or (len(piece) == _EXPANDED_BYTES and not member.eof)
            if piece:
                yield piece
            await asyncio.sleep(0)
    if member is not None and not member.eof:
        raise _bad_gzip("it breaks off")


def _bad_gzip(cause: str) -> Problem:
    return Problem(400, f"The body is not valid gzip ({cause}), which its Content-Encoding names.")


def _check_length(length: int, limit: int) -> None:
    if length > limit:
        raise Problem(
            413,
            f"The body is over the limit of {limit:,} bytes. Split the batch, or submit it as a "
            "job: POST /jobs/inverse or /jobs/forward.",
            "body-too-large",
            limit=limit,
        )
