"""A warm-started sequence of inversions on the service."""

import copy
from collections import deque
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass
from typing import Any, Self

import httpx
import numpy as np
from numpy.typing import ArrayLike

from invgft import InvalidInput, Solution
from invgft._operations import Fields, Remote, as_floats, check_flag
from invgft_service import wire
from invgft_service.client._batches import CallItems, Reply, binary_request, read_reply
from invgft_service.client._connection import Connection
from invgft_service.client._errors import ServiceError, understanding
from invgft_service.client._socket import Broken, Socket
from invgft_service.client._transport import Request
from invgft_service.formats import codec
from invgft_service.operations import INVERSE
from invgft_service.operations.calls import Arrays

REOPENINGS = 3  # for one request; a session that is lost more often than this will stay lost
_GONE = ("unknown-session", "expired-session")


@dataclass
class _Message:
    """A z that has been given to `send`, and not yet to `receive`."""

    z: ArrayLike
    outputs: Collection[str] | None
    rows: Arrays
    asked: list[str]
    number: int | None = None  # under which it went into the stream
    outcome: Reply | InvalidInput | None = None


class AsyncSession:
    """Like `invgft.Session`. Make it with `AsyncClient.session`, and make one call at a time.

    The server's state is only a warm start. If the server has lost it, to a restart or to idleness,
    the session opens again from its last solution, and the answers are the same.
    """

    def __init__(
        self,
        connection: Connection,
        predictor: bool,
        x0: ArrayLike | None,
        options: Mapping[str, Any],
    ) -> None:
        check_flag("predictor", predictor)
        self._connection, self._keywords = connection, {"predictor": predictor, **options}
        self._options = asdict(INVERSE.options.parse(options, ("predictor", "x0")))
        self._x = None if x0 is None else as_floats(x0, "x0").copy()
        self._id: str | None = None
        self._names: Any = None  # of the first z that had labels
        self._next_step = 0
        self._socket: Socket | None = None
        self._unreceived: deque[_Message] = deque()
        self._unanswered: deque[_Message] = deque()  # those of them that have no outcome yet

    async def __aenter__(self) -> Self:
        await self._open()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    @property
    def id(self) -> str | None:
        """The server's name for the session while it is open. It changes when it reopens."""
        return self._id

    async def step(self, z: ArrayLike, *, outputs: Collection[str] | None = None) -> Solution:
        """Invert the next z, or the rows of a 2-D array in turn. See `AsyncClient.inverse`."""

        async def solve(arrays: Fields, _: object, wanted: tuple[str, ...]) -> dict[str, Any]:
            await self._settle()
            return await _batch(arrays).solve(lambda rows: self._post(rows, _asked(wanted)), wanted)

        remote = self._remote(solve)
        solution: Solution = await INVERSE.call(remote, z, outputs=outputs, **self._options)
        self._names = remote.names and remote.names._replace(rows=None)
        return solution

    async def send(self, z: ArrayLike, *, outputs: Collection[str] | None = None) -> None:
        """Start a step, as `step` would, without waiting for its solution. `receive` gives that.

        Steps that are sent ahead share a stream, which is several times as fast. If it breaks, it
        is opened again, and each step is still taken once.
        """

        async def keep(arrays: Fields, _: object, wanted: tuple[str, ...]) -> dict[str, Any]:
            message = _Message(z, outputs, _batch(arrays).rows.columns, _asked(wanted))
            if not self._socket:
                await self._settle()
                await self._connect()
            self._unreceived.append(message)
            self._unanswered.append(message)
            await self._stream(message)
            return {}

        z, remote = copy.deepcopy(z), self._remote(keep)  # the caller may reuse its array
        await remote.fields(z=z, outputs=outputs, **self._options)
        self._names = remote.names and remote.names._replace(rows=None)

    async def receive(self) -> Solution:
        """The solution of the oldest step that was sent. It raises and warns as `step` would."""
        if not self._unreceived:
            raise InvalidInput("Every step that was sent has been received. Call send first.")
        if self._unreceived[0].outcome is None and not await self._read_answer():
            await self._settle()
        message = self._unreceived.popleft()

        async def recall(arrays: Fields, _: object, wanted: tuple[str, ...]) -> dict[str, Any]:
            if isinstance(message.outcome, InvalidInput):
                raise message.outcome
            assert message.outcome is not None
            return _batch(arrays).fields([message.outcome], wanted)

        given = {"outputs": message.outputs, **self._options}
        solution: Solution = await INVERSE.call(self._remote(recall), message.z, **given)
        return solution

    async def close(self) -> None:
        """Free the session on the server. If that cannot be done now, the session expires."""
        await self._disconnect()
        self._unreceived.clear()
        self._unanswered.clear()
        if self._id is not None:
            request, self._id = Request("DELETE", f"/sessions/{self._id}"), None
            with suppress(httpx.RequestError):
                await self._connection.transport.send(request)

    def _remote(self, send: Any) -> Remote:
        return Remote(INVERSE, send, self._connection.transport.stacklevel, self._names)

    async def _open(self) -> None:
        """This may be repeated, since a session whose id was lost merely expires."""
        body = codec.dump_json(self._keywords | ({} if self._x is None else {"x0": self._x}))
        request = Request("POST", "/sessions", {"Content-Type": wire.JSON}, body)
        response = await self._connection.send(request)
        with understanding(response):
            self._id, self._next_step = response.json()["id"], 0

    async def _post(self, rows: Arrays, asked: list[str], streamed_as: int | None = None) -> Reply:
        """Have `rows` taken as the next steps. The step number is what makes a retry safe."""
        for attempts_left in reversed(range(REOPENINGS + 1)):
            if self._id is None:
                await self._open()
            number = self._next_step if streamed_as is None else streamed_as
            query = {"step": number, "outputs": asked}
            request = binary_request(f"/sessions/{self._id}/inverse", query, rows)
            try:
                reply = read_reply(await self._connection.send(request))
                self._next_step = int(reply["next_step"])
                break
            except ServiceError as error:
                if error.kind == "step-conflict" and attempts_left:  # after an interrupted step
                    self._next_step = error.problem["next_step"]
                elif error.kind in _GONE and attempts_left:
                    self._id = None
                else:
                    raise
            if self._id and streamed_as is not None and streamed_as < self._next_step:
                # The steps were taken and their answer was lost. It is that of the same z alone.
                request = binary_request(INVERSE.path, {**self._options, "outputs": asked}, rows)
                reply = read_reply(await self._connection.send(request))
                break
            streamed_as = None
        return self._noted(reply)

    def _noted(self, reply: Reply) -> Reply:
        if (solved := np.flatnonzero(reply["converged"])).size:
            self._x = reply["x"][solved[-1]].copy()
        return reply

    async def _connect(self) -> None:
        """Learn the next step's number, and open the stream. Without one, steps are posted."""
        try:
            if self._id is not None:
                response = await self._connection.send(Request("GET", f"/sessions/{self._id}"))
                with understanding(response):
                    self._next_step = response.json()["next_step"]
        except ServiceError as error:
            if error.kind not in _GONE:
                raise
            self._id = None
        if self._id is None:
            await self._open()
        with suppress(Broken):
            self._socket = await Socket.open(self._connection, f"/sessions/{self._id}/stream")

    async def _disconnect(self) -> None:
        socket, self._socket = self._socket, None
        if socket:
            await socket.close()

    async def _stream(self, message: _Message) -> None:
        if self._socket:
            # Not from 0: a new session would take step 1 even if step 0 were turned away.
            message.number = max(self._next_step, 1)
            self._next_step = message.number + len(message.rows["z"])
            options = {"step": np.array(message.number), "outputs": np.array(message.asked)}
            with suppress(Broken):
                await self._socket.send(codec.dump_npz({**message.rows, **options}))
                return
        await self._settle()

    async def _read_answer(self) -> bool:
        """Give the oldest unanswered message its outcome from the stream, or close the stream."""
        with suppress(Broken):
            if self._socket:
                if (outcome := self._outcome(await self._socket.receive())) is not None:
                    self._unanswered.popleft().outcome = outcome
                    return True
                # Those behind it will be refused too, which must happen before any is sent again.
                for _ in range(len(self._unanswered) - 1):
                    await self._socket.receive()
        await self._disconnect()
        return False

    def _outcome(self, frame: str | bytes) -> Reply | InvalidInput | None:
        """What a frame says of its message, or None if that should be posted instead."""
        if isinstance(frame, bytes):
            return self._noted(codec.load_npz(frame))
        problem = codec.load_json(frame.encode())
        final = problem["type"].endswith(":invalid-input")
        return InvalidInput(problem["detail"]) if final else None

    async def _settle(self) -> None:
        """Get an outcome for every message: from the stream while it works, and then by posting."""
        while self._unanswered:
            if not await self._read_answer():
                message = self._unanswered[0]
                try:
                    message.outcome = await self._post(message.rows, message.asked, message.number)
                except InvalidInput as refusal:
                    message.outcome = refusal
                self._unanswered.popleft()


def _batch(arrays: Fields) -> CallItems:
    batch = CallItems.of(INVERSE, arrays)
    if len(batch.shape) > 1:
        raise InvalidInput(f"z has batch axes {batch.shape}. Pass one z, or consecutive rows.")
    return batch


def _asked(wanted: tuple[str, ...]) -> list[str]:
    """The outputs to ask for. x always comes, to reopen from."""
    return [name for name in INVERSE.outputs if name in wanted or name == "x"]
