"""The only code that differs between the two clients: sending one request, and waiting.

Everything above this is written once, as coroutines. Over `BlockingTransport` they never suspend,
so the blocking client runs them without an event loop.
"""

import asyncio
import time
from collections.abc import AsyncIterator, Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

import httpx

from invgft_service.client._download import Download


@dataclass(frozen=True)
class Request:
    """A request that can be sent again."""

    method: str
    target: str
    headers: Mapping[str, str] = field(default_factory=dict)
    body: bytes | Callable[[], Iterable[bytes]] = b""
    download: Download | None = None  # takes the body of a successful reply, which is then not kept

    def next_headers(self) -> Mapping[str, str]:
        """The headers of the next attempt, which may ask for the rest of a download."""
        return {**self.headers, **self.download.headers()} if self.download else self.headers


class Transport(Protocol):
    stacklevel: int  # at which a warning points to the user's own call

    def __init__(self, **settings: Any) -> None: ...
    async def send(self, request: Request) -> httpx.Response: ...
    async def sleep(self, seconds: float) -> None: ...
    async def close(self) -> None: ...


class BlockingTransport:
    stacklevel = 5

    def __init__(self, **settings: Any) -> None:
        self._http = httpx.Client(**settings)

    async def send(self, request: Request) -> httpx.Response:
        body = request.body() if callable(request.body) else request.body
        with self._http.stream(
            request.method, request.target, headers=request.next_headers(), content=body
        ) as response:
            if request.download is None or not response.is_success:
                response.read()
            else:
                request.download.begin(response)
                for piece in response.iter_bytes():
                    request.download.write(piece)
        return response

    async def sleep(self, seconds: float) -> None:
        time.sleep(seconds)  # noqa: ASYNC251

    async def close(self) -> None:
        self._http.close()


class AsyncTransport:
    stacklevel = 3

    def __init__(self, **settings: Any) -> None:
        self._http = httpx.AsyncClient(**settings)

    async def send(self, request: Request) -> httpx.Response:
        body = _asynchronous(request.body()) if callable(request.body) else request.body
        async with self._http.stream(
            request.method, request.target, headers=request.next_headers(), content=body
        ) as response:
            if request.download is None or not response.is_success:
                await response.aread()
            else:
                request.download.begin(response)
                async for piece in response.aiter_bytes():
                    request.download.write(piece)
        return response

    async def sleep(self, seconds: float) -> None:
        await asyncio.sleep(seconds)

    async def close(self) -> None:
        await self._http.aclose()


async def _asynchronous(pieces: Iterable[bytes]) -> AsyncIterator[bytes]:
    for piece in pieces:
        yield piece
