"""A mix of singles, batches, session steps and file jobs, with every answer checked.

Each z is made from a known correlation matrix, so the truth owes nothing to the solver.
"""

import asyncio
import io
import itertools
import time
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
import orjson
from numpy.typing import NDArray

import invgft
from invgft_service import wire
from loadtest.connections import Connections, Reply

Verdict = Literal["right", "refused", "wrong", "lost"]

MIX = ("single", "step", "single", "batch", "single", "step", "single", "single", "step", "single")
KINDS = ("single", "step", "batch", "job")
TOLERANCE = 1e-10
PATIENCE = 120.0  # seconds until a request without a reply, or a job without a result, is lost
_POLL_SECONDS = 0.25


class Outcome(NamedTuple):
    """How one request, or one whole job, ended."""

    kind: str
    due: float  # on the monotonic clock
    seconds: float  # from when it was due, so that a late start counts against the service
    verdict: Verdict
    detail: str = ""


class _NotRight(Exception):
    """Carries a verdict and its detail."""


@dataclass
class _Session:
    id: str
    steps: int = 0


class Traffic:
    """Drives one service, and keeps the outcome of everything that it sends."""

    def __init__(self, connections: Connections) -> None:
        self.outcomes: list[Outcome] = []
        self._http = connections
        self._singles = itertools.cycle(_as_json(one_factor(count=100, n=10)))
        self._path = _as_json(one_factor(count=100, n=25, drift=0.002))
        self._batch = _as_npy(one_factor(count=4, n=200))
        self._file = _as_npy(one_factor(count=200, n=50))
        self._sessions: list[_Session] = []  # those with no step under way
        self._kinds = itertools.cycle(MIX)

    async def at_rate(self, rate: float, going_on: Callable[[], bool]) -> None:
        """Start `rate` requests a second, whatever became of the others, and job after job."""
        start = time.monotonic()
        async with asyncio.TaskGroup() as group:
            group.create_task(self._jobs(going_on))
            for due in itertools.count(start, 1 / rate):
                await asyncio.sleep(due - time.monotonic())
                if not going_on():
                    break
                group.create_task(self._send(next(self._kinds), due))

    async def in_turn(self, clients: int, going_on: Callable[[], bool]) -> None:
        """Let each client send its next request as soon as it has a reply."""

        async def client() -> None:
            while going_on():
                await self._send(next(self._kinds), time.monotonic())

        await asyncio.gather(*(client() for _ in range(clients)))

    async def close_sessions(self) -> None:
        """Check that each session counts exactly the steps that were answered, and close it."""
        while self._sessions:
            await self._judge("session", time.monotonic(), self._close(self._sessions.pop()))

    async def _send(self, kind: str, due: float) -> None:
        exchange = {"single": self._single, "step": self._step, "batch": self._whole_batch}[kind]
        await self._judge(kind, due, exchange())

    async def _jobs(self, going_on: Callable[[], bool]) -> None:
        while going_on():
            await self._judge("job", time.monotonic(), self._job())
            await asyncio.sleep(_POLL_SECONDS)

    async def _judge(self, kind: str, due: float, exchange: Awaitable[None]) -> None:
        ending: tuple[Any, ...] = ("right",)
        try:
            await asyncio.wait_for(exchange, PATIENCE)
        except _NotRight as fault:
            ending = fault.args
        except OSError as error:  # which includes a timeout
            ending = ("lost", repr(error))
        self.outcomes.append(Outcome(kind, due, time.monotonic() - due, *ending))

    async def _single(self) -> None:
        body, C = next(self._singles)
        _check((await self._json("POST", "/inverse", body))["C"], C)

    async def _whole_batch(self) -> None:
        body, C = self._batch
        reply = await self._ask("POST", "/inverse", body, Accept=wire.NPZ)
        _check(np.load(io.BytesIO(reply.body))["C"], C)

    async def _step(self) -> None:
        if self._sessions:
            session = self._sessions.pop()
        else:
            session = _Session((await self._json("POST", "/sessions"))["id"])
        try:
            body, C = self._path[session.steps % len(self._path)]
            answer = await self._json("POST", f"/sessions/{session.id}/inverse", body)
            session.steps += 1
            _check(answer["C"], C)
        finally:
            self._sessions.append(session)

    async def _close(self, session: _Session) -> None:
        counted = (await self._json("GET", f"/sessions/{session.id}"))["steps"]
        await self._ask("DELETE", f"/sessions/{session.id}")
        if counted != session.steps:
            raise _NotRight("wrong", f"The session counts {counted} of {session.steps} steps.")

    async def _job(self) -> None:
        body, C = self._file
        job = await self._json("POST", "/jobs/inverse", body)
        while job["state"] in ("queued", "running"):
            await asyncio.sleep(_POLL_SECONDS)
            job = await self._json("GET", f"/jobs/{job['id']}")
        result = await self._ask("GET", f"/jobs/{job['id']}/result")
        await self._ask("DELETE", f"/jobs/{job['id']}")
        _check(np.load(io.BytesIO(result.body))["C"], C)

    async def _json(self, method: str, target: str, body: bytes = b"") -> Any:
        return orjson.loads((await self._ask(method, target, body)).body)

    async def _ask(self, method: str, target: str, body: bytes = b"", **headers: str) -> Reply:
        reply = await self._http.request(method, target, body, headers)
        if reply.status in (429, 503) and "retry-after" in reply.headers:
            raise _NotRight("refused")
        if reply.status >= 300:
            raise _NotRight("lost", f"{reply.status} {bytes(reply.body[:300]).decode()}")
        return reply


def _check(answer: Any, truth: NDArray[np.float64]) -> None:
    answer = np.asarray(answer, dtype=float)
    if answer.shape != truth.shape:
        raise _NotRight("wrong", f"C has the shape {answer.shape}, not {truth.shape}.")
    if not (error := np.abs(answer - truth).max()) < TOLERANCE:
        raise _NotRight("wrong", f"C is off by {error:.1e}.")


def one_factor(count: int, n: int, drift: float | None = None) -> NDArray[np.float64]:
    """Correlation matrices that are unrelated, or whose loadings move by `drift` at a time."""
    rng = np.random.default_rng(n)
    loadings = rng.uniform(0.2, 0.9, (count, n))
    if drift is not None:
        loadings = loadings[0] + np.cumsum(rng.uniform(-drift, drift, (count, n)), axis=0)
    C = loadings[:, :, None] * loadings[:, None, :]
    C[:, range(n), range(n)] = 1
    return C


def _as_json(matrices: NDArray[np.float64]) -> list[tuple[bytes, NDArray[np.float64]]]:
    return [(orjson.dumps({"z": invgft.forward(C).tolist()}), C) for C in matrices]


def _as_npy(matrices: NDArray[np.float64]) -> tuple[bytes, NDArray[np.float64]]:
    file = io.BytesIO()
    np.save(file, invgft.forward(matrices))
    return file.getvalue(), matrices
