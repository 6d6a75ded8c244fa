"""Media types: the format that a body is in, and the one that its reply should have."""

import codecs
import re
from collections.abc import Iterator
from functools import lru_cache

from fastapi import Request
from starlette.requests import HTTPConnection

from invgft_service import wire
from invgft_service.operations.decoding import Body
from invgft_service.problems import Problem

ARROW = "application/vnd.apache.arrow.stream"

_SIGNATURES = {b"\x93NUM": wire.NPY, b"PK\x03\x04": wire.NPZ, b"\xff\xff\xff\xff": ARROW}
_TABLES = (wire.CSV, "application/csv", "text/tab-separated-values")
# What curl, browsers and other clients put when they have not been told.
_UNSPECIFIC = ("", "application/x-www-form-urlencoded", "application/octet-stream", "text/plain")
_MARKS = (codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
_CHARSET = re.compile(r';\s*charset\s*=\s*"?([^";\s]+)', re.IGNORECASE)


def body_format(content_type: str, body: Body) -> str:
    """The media type to decode `body` as: the one declared, or else the one that it looks like."""
    declared = content_type.partition(";")[0].strip().lower()
    if declared in (wire.JSON, wire.NPY, wire.NPZ, ARROW):
        return declared
    if declared in _TABLES:
        return wire.CSV
    if declared in _UNSPECIFIC:
        return _SIGNATURES.get(bytes(body[:4]), wire.JSON)
    raise Problem(
        415,
        f"A body of type {declared!r:.60} cannot be read here. Send {wire.JSON}, {wire.NPY}, "
        f"{wire.NPZ}, {wire.CSV} or {ARROW}. Jobs take other files.",
    )


def charset(content_type: str, body: Body = b"") -> str | None:
    """The encoding that a Content-Type header names, if any. An unknown one gets 415.

    As in browsers, a byte order mark at the start of `body` overrules the header.
    """
    if not (named := _CHARSET.search(content_type)) or bytes(body[:3]).startswith(_MARKS):
        return None
    try:
        "".encode(named[1])  # unlike a look-up, this refuses codecs that are not for text
    except (LookupError, ValueError):
        raise Problem(415, f"The charset {named[1]!r:.60} is unknown. Send UTF-8.") from None
    return codecs.lookup(named[1]).name


@lru_cache(maxsize=64)
def negotiate(accept: str, offers: tuple[str, ...]) -> str:
    """The offer that an Accept header ranks highest. If it accepts none, the answer is 406.

    As in RFC 9110, the most specific range that covers an offer gives its quality. A tie goes to
    the more specific range, then to the earlier one, and then to the earlier offer.
    """
    ranges = {name: (quality, -place) for place, (name, quality) in enumerate(_ranges(accept))}
    if not ranges:
        return offers[0]

    def rank(offer: str) -> tuple[float, int, int]:
        for vagueness, name in enumerate((offer, f"{offer.partition('/')[0]}/*", "*/*")):
            if name in ranges:
                quality, earliness = ranges[name]
                return quality, -vagueness, earliness
        return 0, 0, 0

    best = max(offers, key=rank)
    if rank(best)[0] > 0:
        return best
    raise Problem(406, f"The Accept header allows none of this route's: {', '.join(offers)}.")


def _ranges(accept: str) -> Iterator[tuple[str, float]]:
    """Each media range of the header, with its quality. Malformed ones are passed over."""
    for entry in accept.lower().split(","):
        name, *parameters = (part.strip() for part in entry.split(";"))
        quality = next((each[2:] for each in parameters if each.startswith("q=")), "1")
        if "/" in name and re.fullmatch(r"\d+\.?\d*|\.\d+", quality):
            yield name, float(quality)


async def check_accept(connection: HTTPConnection) -> None:
    """A dependency that gives 406 on any route whose reply has just one format."""
    route = connection.scope["route"]
    if isinstance(connection, Request):
        fixed = wire.JSON if route.response_model else vars(route.response_class).get("media_type")
        if fixed:
            negotiate(connection.headers.get("accept", ""), (fixed,))
