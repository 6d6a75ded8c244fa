"""Sending a job's result, whole or in part, as in RFC 9110, section 14."""

import re
from collections.abc import Mapping
from contextlib import AsyncExitStack

from starlette.datastructures import Headers
from starlette.responses import Response
from starlette.types import Message, Receive, Scope, Send

from invgft_service.api.budget import Claim
from invgft_service.api.sendfile import SEND_FILE, SendFile
from invgft_service.api.watch import while_connected
from invgft_service.jobs.content import Content, Extent
from invgft_service.jobs.threads import in_thread
from invgft_service.problems import Problem

_PIECE_BYTES = 1 << 20
_LONG_BYTES = 1 << 18  # shorter stretches of files are quicker to copy together than to send singly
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
            head = {"status": self.status_code, "headers": self.raw_headers}
            await send({"type": "http.response.start", **head})
            await send(_more(b""))  # a reply to HEAD ends here
            send_file: SendFile | None = scope.get("state", {}).get(SEND_FILE)
            with while_connected(receive):
                unread = self._part.start
                for start, segment in self._content.within(self._part):
                    if send_file and isinstance(segment, Extent) and segment.size >= _LONG_BYTES:
                        await self._send_copy(range(unread, start), send)
                        await self._send_extent(segment, send_file)
                        unread = start + segment.size
                await self._send_copy(range(unread, self._part.stop), send)
            await send({"type": "http.response.body"})

    async def _send_copy(self, part: range, send: Send) -> None:
        for start in range(0, len(part), _PIECE_BYTES):
            piece = part[start : start + _PIECE_BYTES]
            await send(_more(await in_thread(self._content.read, piece)))

    async def _send_extent(self, extent: Extent, send_file: SendFile) -> None:
        with await in_thread(extent.open) as file:
            part = range(extent.offset, extent.offset + extent.size)
            if not await send_file(file.fileno(), part):
                raise extent.cut_short()


def _more(body: bytes) -> Message:
    return {"type": "http.response.body", "body": body, "more_body": True}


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
