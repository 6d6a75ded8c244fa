"""A warm-started sequence of inversions on the service."""

from collections.abc import Collection, Mapping
from contextlib import suppress
from typing import Any, Self

import httpx
import numpy as np
from numpy.typing import ArrayLike

from invgft import InvalidInput, Solution
from invgft._operations import as_floats, check_flag
from invgft._operations.labels import Names, check_same, read_z
from invgft._operations.remote import warn_failed
from invgft_service import wire
from invgft_service.client._batches import Batch, Reply, binary_request, check_options, read_reply
from invgft_service.client._connection import Connection
from invgft_service.client._errors import ServiceError, understanding
from invgft_service.client._results import as_solution
from invgft_service.client._transport import Request
from invgft_service.formats import codec
from invgft_service.operations import INVERSE
from invgft_service.operations.calls import Arrays

REOPENINGS = 3  # for one request; a session that is lost more often than this will stay lost


class AsyncSession:
    """Like `invgft.Session`. Make it with `AsyncClient.session`, and take one step at a time.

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
        self._options = check_options(INVERSE, options, "predictor", "x0")
        self._x = None if x0 is None else as_floats(x0, "x0").copy()
        self._id: str | None = None
        self._names: Names | None = None  # of the first z that had labels
        self._next_step = 0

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
        z, names = read_z(z, self._options.order)
        check_same(self._names, names, "z")
        self._names = self._names or names
        wanted, batch = INVERSE.select(self._options, outputs), Batch.of(INVERSE, {"z": z})
        if len(batch.shape) > 1:
            raise InvalidInput(f"z has batch axes {batch.shape}. Pass one z, or consecutive rows.")
        # x always comes, to reopen from.
        needed = [name for name in INVERSE.outputs if name in wanted or name == "x"]
        fields = await batch.solve(lambda rows: self._advance(rows, needed), wanted)
        solution = as_solution(fields, z, self._options.order, names)
        warn_failed(solution, self._connection.transport.stacklevel)
        return solution

    async def close(self) -> None:
        """Free the session on the server. If that cannot be done now, the session expires."""
        if self._id is not None:
            request, self._id = Request("DELETE", f"/sessions/{self._id}"), None
            with suppress(httpx.RequestError):
                await self._connection.transport.send(request)

    async def _open(self) -> None:
        body = codec.dump_json(self._keywords | ({} if self._x is None else {"x0": self._x}))
        request = Request("POST", "/sessions", {"Content-Type": wire.JSON}, body, repeatable=False)
        response = await self._connection.send(request)
        with understanding(response):
            self._id, self._next_step = response.json()["id"], 0

    async def _advance(self, rows: Arrays, outputs: list[str]) -> Reply:
        """Send `rows` as the next steps. The step number is what makes a retry safe."""
        for attempts_left in reversed(range(REOPENINGS + 1)):
            if self._id is None:
                await self._open()
            query = {"step": self._next_step, "outputs": outputs}
            request = binary_request(f"/sessions/{self._id}/inverse", query, rows)
            try:
                reply = read_reply(await self._connection.send(request))
                break
            except ServiceError as error:
                if error.kind == "step-conflict" and attempts_left:  # after an interrupted step
                    self._next_step = error.problem["next_step"]
                elif error.kind in ("unknown-session", "expired-session") and attempts_left:
                    self._id = None
                else:
                    raise
        self._next_step = int(reply["next_step"])
        if (solved := np.flatnonzero(reply["converged"])).size:
            self._x = reply["x"][solved[-1]].copy()
        return reply
