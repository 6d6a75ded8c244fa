"""A session's WebSocket, for both clients. As in `_transport`, the blocking one never suspends."""

import asyncio
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, Self

from invgft_service.client._connection import CONNECT_SECONDS, Connection
from invgft_service.client._transport import BlockingTransport


class Broken(Exception):
    """The socket could not be opened, or is of no more use."""


class Socket:
    """Sends and receives frames, or raises Broken. It reads ahead, so sending never jams."""

    def __init__(self, socket: Any, blocking: bool, timeout: float) -> None:
        self._socket, self._blocking, self._timeout = socket, blocking, timeout

    @classmethod
    async def open(cls, connection: Connection, path: str) -> Self:
        from websockets.asyncio.client import connect
        from websockets.sync.client import connect as connect_blocking

        address, blocking = connection.address, isinstance(connection.transport, BlockingTransport)
        url = f"ws{str(address.url).removeprefix('http').rstrip('/')}{path}"
        options: dict[str, Any] = {
            "additional_headers": address.headers,
            "proxy": address.use_proxy or None,
            "open_timeout": min(connection.timeout, CONNECT_SECONDS),
            "close_timeout": 0,
            "compression": None,
            "max_size": None,
            "max_queue": None,
        }
        with _breakage_reported():
            if blocking:
                return cls(connect_blocking(url, **options).__enter__(), True, connection.timeout)
            return cls(await connect(url, **options), False, connection.timeout)

    async def send(self, frame: bytes) -> None:
        with _breakage_reported():
            if self._blocking:
                self._socket.send(frame)
            else:
                await self._socket.send(frame)

    async def receive(self) -> str | bytes:
        with _breakage_reported():
            if self._blocking:
                frame: str | bytes = self._socket.recv(self._timeout)
            else:
                frame = await asyncio.wait_for(self._socket.recv(), self._timeout)
        return frame

    async def close(self) -> None:
        with suppress(Broken), _breakage_reported():
            if self._blocking:
                self._socket.close()
            else:
                await self._socket.close()


@contextmanager
def _breakage_reported() -> Iterator[None]:
    from websockets import WebSocketException

    try:
        yield
    except (OSError, EOFError, WebSocketException) as error:
        raise Broken from error
