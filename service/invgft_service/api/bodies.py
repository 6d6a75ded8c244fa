"""Reading a request's body within its limit, and telling its format."""

from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from functools import lru_cache
from typing import Any

import numpy as np
from starlette.requests import ClientDisconnect, Request
from starlette.types import Receive

from invgft_service import wire
from invgft_service.operations.decoding import Body, json_object
from invgft_service.problems import Problem

_MAX_OPTIONS_BYTES = 1 << 20
_SIGNATURES = {b"\x93NUM": wire.NPY, b"PK\x03\x04": wire.NPZ}
_TABLES = (wire.CSV, "application/csv", "text/tab-separated-values")
# What curl, browsers and other clients put when they have not been told.
_UNSPECIFIC = ("", "application/x-www-form-urlencoded", "application/octet-stream", "text/plain")


async def read_body(
    headers: Mapping[bytes, bytes],
    receive: Receive,
    limit: int,
    reserve: Callable[[int], None] = lambda _: None,
) -> Body:
    """The whole body. Its bytes are checked against `limit` and reserved before they are read."""
    declared = headers.get(b"content-length")
    if declared is None:
        return await _read_chunked(receive, limit, reserve)
    length = int(declared)
    _check_length(length, limit)
    reserve(length)
    piece, more = await _next_piece(receive)
    if not more:
        return piece
    # NumPy asks the system for huge pages, which are much quicker to fill.
    body, filled = np.empty(length, np.uint8), 0
    while True:
        body.data[filled : filled + len(piece)] = piece
        filled += len(piece)
        if not more:
            return body
        piece, more = await _next_piece(receive)


async def read_json(request: Request, example: Mapping[str, Any] = {}) -> dict[str, Any]:
    """A small JSON object of options, whatever type it is sent as. No body is an empty object."""
    body = bytes(await read_body(dict(request.headers.raw), request.receive, _MAX_OPTIONS_BYTES))
    return json_object(body, example) if body else {}


async def _read_chunked(receive: Receive, limit: int, reserve: Callable[[int], None]) -> Body:
    body, more = bytearray(), True
    while more:
        piece, more = await _next_piece(receive)
        _check_length(len(body) + len(piece), limit)
        reserve(len(piece))
        body += piece
    return np.frombuffer(body, np.uint8)


async def _next_piece(receive: Receive) -> tuple[bytes, bool]:
    message = await receive()
    if message["type"] == "http.disconnect":
        raise ClientDisconnect
    return message.get("body", b""), message.get("more_body", False)


def _check_length(length: int, limit: int) -> None:
    if length > limit:
        raise Problem(
            413,
            f"The body is over the limit of {limit:,} bytes. Split the batch, or submit it as a "
            "job: POST /jobs/inverse or /jobs/forward.",
            "body-too-large",
            limit=limit,
        )


def body_format(content_type: bytes, body: Body) -> str:
    """The media type to decode `body` as: the one declared, or else the one that it looks like."""
    declared = content_type.partition(b";")[0].strip().lower().decode("latin-1")
    if declared in (wire.JSON, wire.NPY, wire.NPZ):
        return declared
    if declared in _TABLES:
        return wire.CSV
    if declared in _UNSPECIFIC:
        return _SIGNATURES.get(bytes(body[:4]), wire.JSON)
    raise Problem(
        415,
        f"A body of type {declared!r:.60} cannot be read here. Send {wire.JSON}, {wire.NPY}, "
        f"{wire.NPZ} or {wire.CSV}. Jobs take other files.",
    )


def preferred(accept: str, offers: Iterable[str]) -> str:
    """Of the media types on offer, the one that an Accept header ranks highest, or the first."""
    ranks = {}
    for place, entry in enumerate(accept.lower().replace(" ", "").split(",")):
        with suppress(ValueError):
            quality = float(entry.partition(";q=")[2] or 1)
            if quality > 0:
                ranks[entry.partition(";")[0]] = (quality, -place)
    return max(offers, key=lambda offer: ranks.get(offer, (0, 0)))


@lru_cache(maxsize=64)
def wants_npz(accept: bytes) -> bool:
    """Whether to reply in NPZ. That is also the nearest thing to NPY, which holds one array."""
    return preferred(accept.decode("latin-1"), (wire.JSON, wire.NPZ, wire.NPY)) != wire.JSON
