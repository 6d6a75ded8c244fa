"""Telling a slow client from one that has stalled."""

import asyncio
import select
import socket
import struct
import sys
from contextlib import suppress
from typing import Any

from invgft_service.api.sendfile import send_file
from invgft_service.settings import Settings

CHECK_SECONDS = 1
_NO_LINGERING = struct.pack("ii", 1, 0)


class Pace:
    """How far a client is behind the minimum rate, in one direction.

    Time is counted in checks and not read from the clock, so that a pause of the service is never
    held against its clients.
    """

    __slots__ = ("_behind", "_limit", "_moved", "_rate")

    def __init__(self, settings: Settings) -> None:
        self._limit = min(settings.stall_seconds, settings.request_timeout_seconds)
        self._rate = settings.min_bytes_per_second
        self._behind, self._moved = 0.0, 0

    def reset(self) -> None:
        """The service no longer waits for the client."""
        self._behind = 0.0

    def stalled(self, moved: int) -> bool:
        """Whether to give up, after waiting until this check. `moved` is all the bytes so far."""
        earned, self._moved = (moved - self._moved) / self._rate, moved
        self._behind = max(0.0, self._behind - earned) + CHECK_SECONDS
        return self._behind > self._limit


class MeteredTransport:
    """A transport that knows whether its client takes what is written to it."""

    def __init__(self, transport: asyncio.Transport, settings: Settings) -> None:
        self._transport, self._pace, self._written = transport, Pace(settings), 0
        self._sending_file = False
        self.is_closing = transport.is_closing  # too frequent for __getattr__

    def __getattr__(self, name: str) -> Any:
        return getattr(self._transport, name)

    def write(self, data: bytes) -> None:
        self._written += len(data)
        self._transport.write(data)

    async def send_file(self, file: int, part: range) -> bool:
        """See `sendfile.send_file`. Its bytes are held to the same minimum rate."""
        self._sending_file = True
        try:
            return await send_file(self._transport, file, part, self._count)
        finally:
            self._sending_file = False

    def abort(self) -> None:
        """End the connection. If a reply is stuck, the system drops its share of that too."""
        if self._sending_file or self._transport.get_write_buffer_size():
            with suppress(OSError):
                self._socket().setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _NO_LINGERING)
        self._transport.abort()

    def stalled(self) -> bool:
        """Whether the client reads too slowly. To be called at each check."""
        if (buffered := self._transport.get_write_buffer_size()) or self._sending_file:
            return self._pace.stalled(self._written - buffered - self._held_by_system())
        self._pace.reset()
        return False

    def hung_up(self) -> bool:
        """Whether the client has closed its end. Only Linux tells that without a read."""
        if sys.platform != "linux":
            return False
        watch = select.poll()
        watch.register(self._socket().fileno(), select.POLLRDHUP)
        return bool(watch.poll(0))

    def _count(self, nbytes: int) -> None:
        self._written += nbytes

    def _held_by_system(self) -> int:
        """Linux buffers megabytes and refills in large lumps, which would look like stalls."""
        if sys.platform != "linux":
            return 0
        import fcntl
        import termios

        try:
            answer = fcntl.ioctl(self._socket().fileno(), termios.TIOCOUTQ, bytes(4))
        except (OSError, ValueError):  # the socket has just been closed
            return 0
        return int.from_bytes(answer, sys.byteorder)

    def _socket(self) -> Any:
        return self._transport.get_extra_info("socket")
