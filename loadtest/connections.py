"""An HTTP client that costs little enough to overload a service from the same cores."""

import asyncio
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Self, cast
from urllib.parse import urlsplit

import httptools
import numpy as np

_LARGE = 4 << 20  # from here NumPy asks for huge pages, which are much quicker to fill


@dataclass
class Reply:
    """An HTTP response. The names of its headers are in lower case."""

    status: int = 0
    headers: dict[str, str] = field(default_factory=dict)
    body: bytearray | memoryview = field(default_factory=bytearray)


class Connections:
    """Keep-alive connections to one service: as many as there are requests under way."""

    def __init__(self, url: str, token: str | None = None) -> None:
        self._address = urlsplit(url)
        self._headers = {"Host": self._address.netloc}
        if token:
            self._headers["Authorization"] = f"Bearer {token}"
        self._idle: list[_Connection] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        while self._idle:
            self._idle.pop().transport.abort()

    async def request(
        self, method: str, target: str, body: bytes = b"", headers: Mapping[str, str] = {}
    ) -> Reply:
        """The reply, whatever its status. Raises OSError if the connection ends without one."""
        fields = {**self._headers, **headers, "Content-Length": len(body)}
        lines = [f"{method} {target} HTTP/1.1", *(f"{k}: {v}" for k, v in fields.items()), "", ""]
        connection = await self._take()
        try:
            reply = await connection.exchange("\r\n".join(lines).encode(), body)
        except BaseException:
            connection.transport.abort()
            raise
        self._idle.append(connection)
        return reply

    async def _take(self) -> "_Connection":
        while self._idle:
            if not (connection := self._idle.pop()).transport.is_closing():
                return connection
        host, port = str(self._address.hostname), self._address.port or 80
        return (await asyncio.get_running_loop().create_connection(_Connection, host, port))[1]


class _Connection(asyncio.Protocol):
    """Carries one request at a time. The parser calls the methods that start with `on_`."""

    def __init__(self) -> None:
        self._parser = httptools.HttpResponseParser(self)
        self._reply, self._filled = Reply(), 0
        self._arrival: asyncio.Future[Reply] | None = None

    def exchange(self, head: bytes, body: bytes) -> asyncio.Future[Reply]:
        self._reply, self._filled, self._arrival = Reply(), 0, asyncio.Future()
        self.transport.writelines([head, body])
        return self._arrival

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)

    def connection_lost(self, error: Exception | None) -> None:
        if self._arrival and not self._arrival.done():
            self._arrival.set_exception(error or ConnectionError("The service hung up."))

    def data_received(self, data: bytes) -> None:
        self._parser.feed_data(data)

    def on_header(self, name: bytes, value: bytes) -> None:
        self._reply.headers[name.decode().lower()] = value.decode()

    def on_headers_complete(self) -> None:
        if (length := int(self._reply.headers.get("content-length", 0))) >= _LARGE:
            self._reply.body = np.empty(length, np.uint8).data

    def on_body(self, piece: bytes) -> None:
        self._reply.body[self._filled : self._filled + len(piece)] = piece
        self._filled += len(piece)

    def on_message_complete(self) -> None:
        self._reply.status = self._parser.get_status_code()
        if not self._parser.should_keep_alive():
            self.transport.close()
        if self._arrival and not self._arrival.done():
            self._arrival.set_result(self._reply)
