"""A session's WebSocket. The frames that arrive during one actor call share the next."""

import asyncio
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field

from starlette.types import Message, Receive, Send
from starlette.websockets import WebSocket, WebSocketDisconnect

from invgft import Error
from invgft_service import wire
from invgft_service.api.budget import Claim
from invgft_service.api.direct import Front
from invgft_service.api.encoding import encode
from invgft_service.api.errors import explain
from invgft_service.api.media import body_format
from invgft_service.dispatch import Answer
from invgft_service.formats import codec
from invgft_service.operations import STEP
from invgft_service.problems import Problem
from invgft_service.sessions.ledger import Step
from invgft_service.sessions.session import OpenSession

# Reading stops while this much waits, which holds back a client that does not read its replies.
_MOST_FRAMES = 128
_MOST_BYTES = 1 << 20
_CLOSE_CODES = 4000  # plus the HTTP status, in the range that is left to applications

CLIENT_LEFT = "client_left"  # an Event in the state of the scope, set when the connection ends


def close_code(problem: Problem) -> int:
    """The code with which `problem` closes a stream."""
    return _CLOSE_CODES + problem.status


@dataclass
class _Backlog:
    """Frames that wait, and the memory reserved for them. A refused frame leaves the reason."""

    claim: Claim
    frames: list[str | bytes | Problem] = field(default_factory=list)
    nbytes: int = 0


class Stream:
    """Answers each frame with one frame, in order: text with JSON, and binary with NPZ.

    Its two loops keep nothing in local variables, so an idle stream holds no frame and no answer.
    """

    def __init__(self, front: Front, session: OpenSession, query: Mapping[str, str]) -> None:
        self._front, self._session, self._query = front, session, query
        self._backlog = _Backlog(Claim(front.budget))
        self._arrived, self._taken = asyncio.Event(), asyncio.Event()

    async def run(self, socket: WebSocket) -> None:
        """Serve an accepted WebSocket until its client leaves or its session ends."""
        ended, left = self._session.ended, socket.scope["state"][CLIENT_LEFT]
        tasks = [
            asyncio.create_task(self._read(socket.receive)),
            asyncio.create_task(self._answer(socket.send)),
            asyncio.create_task(left.wait()),  # as _read may be paused
        ]
        try:
            await asyncio.wait([*tasks, ended], return_when=asyncio.FIRST_COMPLETED)
        finally:
            for task in tasks:
                task.cancel()
            self._backlog.claim.release()
            self._backlog.frames.clear()
        finished = await asyncio.gather(*tasks, return_exceptions=True)
        for outcome in finished:
            if isinstance(outcome, Exception):
                raise outcome
        if all(task.cancelled() for task in tasks):
            problem = explain(ended.result())
            await socket.close(close_code(problem), problem.kind)

    async def _read(self, receive: Receive) -> None:
        while self._accept(await receive()):
            if len(self._backlog.frames) >= _MOST_FRAMES or self._backlog.nbytes >= _MOST_BYTES:
                self._taken.clear()
                await self._taken.wait()

    def _accept(self, message: Message) -> bool:
        """Add a frame to the backlog. False means that the client has left."""
        if message["type"] != "websocket.receive":
            return False
        text, backlog = message.get("text"), self._backlog
        frame = message["bytes"] if text is None else text
        try:
            backlog.claim.add(len(frame))
        except Error as refusal:
            backlog.frames.append(explain(refusal))
        else:
            backlog.frames.append(frame)
            backlog.nbytes += len(frame)
        self._arrived.set()
        return True

    async def _answer(self, send: Send) -> None:
        """Answer until the client has left, or has not read a reply by its deadline."""
        with suppress(WebSocketDisconnect, TimeoutError):
            while await self._arrived.wait():
                await self._answer_backlog(send)

    async def _answer_backlog(self, send: Send) -> None:
        backlog, self._backlog = self._backlog, _Backlog(Claim(self._front.budget))
        self._arrived.clear()
        self._taken.set()
        try:
            replies = await self._replies(backlog)
            async with asyncio.timeout(self._front.settings.request_timeout_seconds):
                for frame, reply in zip(backlog.frames, replies, strict=True):
                    await send(await _frame(reply, binary=isinstance(frame, bytes)))
        finally:
            backlog.claim.release()

    async def _replies(self, backlog: _Backlog) -> list[Answer | Problem]:
        try:
            async with asyncio.timeout(self._front.settings.request_timeout_seconds):
                return await self._solve(backlog)
        except TimeoutError:
            return [self._front.deadline_passed()] * len(backlog.frames)

    async def _solve(self, backlog: _Backlog) -> list[Answer | Problem]:
        decoded = [await self._decode(frame, backlog.claim) for frame in backlog.frames]
        steps = [each for each in decoded if isinstance(each, Step)]
        try:
            taken = await self._session.take(steps)
        except Error as refusal:
            taken = [explain(refusal)] * len(steps)
        answers = (each if isinstance(each, Answer) else explain(each) for each in taken)
        return [next(answers) if isinstance(each, Step) else each for each in decoded]

    async def _decode(self, frame: str | bytes | Problem, claim: Claim) -> Step | Problem:
        if isinstance(frame, Problem):
            return frame
        front, binary = self._front, isinstance(frame, bytes)
        body = frame if isinstance(frame, bytes) else frame.encode()
        try:
            media_type = body_format("", body) if binary else wire.JSON
            call = await front.decode(STEP, body, media_type, self._query, claim)
            step = await self._session.step_for(call)
            front.admit_step(claim, binary, call, "max_frame_bytes")
        except Error as refusal:
            return explain(refusal)
        return step


async def _frame(reply: Answer | Problem, binary: bool) -> Message:
    if isinstance(reply, Problem):
        return {"type": "websocket.send", "text": codec.dump_json(reply.document()).decode()}
    pieces: list[codec.Buffer] = []
    for piece in encode(reply, binary):
        if pieces:
            await asyncio.sleep(0)
        pieces.append(piece)
    data = b"".join(pieces)
    kind, content = ("bytes", data) if binary else ("text", data.decode())
    return {"type": "websocket.send", kind: content}
