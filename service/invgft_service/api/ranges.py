"""Sending a job's result, whole or in part, as in RFC 9110, section 14."""

import re
from collections.abc import Mapping
from contextlib import AsyncExitStack

from starlette.datastructures import Headers
from starlette.responses import Response
from starlette.types import Receive, Scope, Send

from invgft_service.api.budget import Claim
from invgft_service.api.watch import while_connected
from invgft_service.jobs.content import Content
from invgft_service.jobs.threads import in_thread
from invgft_service.problems import Problem

_PIECE_BYTES = 1 << 20
_HELD_PIECES = 3  # one just read, one in the socket's buffer, and the result's own headers
_RANGE = re.compile(r"bytes=\s*(\d{0,18})-(\d{0,18})\s*", re.IGNORECASE | re.ASCII)


class ResultResponse(Response):
    """The part of `content` that `request` asks for. Once sent, it closes its `resources`."""

    def __init__(
        self,
        content: Content,
        request: Headers,
        headers: Mapping[str, str],
        media_type: str,
        claim: Claim,
    ) -> None:
        tag = f'"{content.size:x}-{content.checksum:08x}"'
        part = None
        if request.get("if-range", tag) == tag:
            part = _requested(request.get("range", ""), content.size)
        self._content, self._part = content, part or range(content.size)
        claim.add(min(len(self._part), _HELD_PIECES * _PIECE_BYTES))
        facts = {"Content-Length": str(len(self._part)), "Accept-Ranges": "bytes", "ETag": tag}
        if part:
            facts["Content-Range"] = f"bytes {part.start}-{part.stop - 1}/{content.size}"
        super().__init__(None, 206 if part else 200, {**headers, **facts}, media_type)
        self.resources = AsyncExitStack()

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async with self.resources:
            start = {"status": self.status_code, "headers": self.raw_headers}
            await send({"type": "http.response.start", **start})
            with while_connected(receive):
                for offset in self._part[::_PIECE_BYTES]:
                    stop = min(offset + _PIECE_BYTES, self._part.stop)
                    piece = await in_thread(self._content.read, offset, stop)
                    await send({"type": "http.response.body", "body": piece, "more_body": True})
            await send({"type": "http.response.body"})


def _requested(header: str, size: int) -> range | None:
    """The bytes that a Range header names. One that is malformed or lists several is ignored."""
    if not (found := _RANGE.fullmatch(header)):
        return None
    first, last = (int(number) if number else None for number in found.groups())
    if first is None:
        if last is None:
            return None
        part = range(max(0, size - last), size)
    elif last is not None and last < first:
        return None
    else:
        part = range(first, size if last is None else min(last + 1, size))
    if not part:
        problem = Problem(
            416, f"The range lies beyond the result's {size:,} bytes.", "range-not-satisfiable"
        )
        problem.headers["Content-Range"] = f"bytes */{size}"
        raise problem
    return part
