"""Sending a part of a file from the system's cache to a socket, with no copy through Python."""

import asyncio
import os
import select
from collections.abc import Callable
from typing import Protocol

from starlette.requests import ClientDisconnect

from invgft_service.jobs.threads import in_thread

SEND_FILE = "invgft.send_file"  # where a request's state has a SendFile, if the system can do it

_STEP_BYTES = 16 << 20  # before a thread is given back
_QUICK_SECONDS = 0.01  # a thread waits this long for room in the socket, and then the loop does


class SendFile(Protocol):
    """Sends the next bytes of a reply that has stated its length. False if the file lacks some."""

    async def __call__(self, file: int, part: range) -> bool: ...


async def send_file(
    transport: asyncio.Transport, file: int, part: range, sent: Callable[[int], None]
) -> bool:
    """Send `part` of the open `file` after all that was written to `transport`.

    `sent` is told of each advance. Returns False if the file ends early.
    """
    if transport.is_closing():
        raise ClientDisconnect
    # The loop watches the transport's own descriptor, and may close it at any moment.
    socket = os.dup(transport.get_extra_info("socket").fileno())
    try:
        while part:
            if not transport.get_write_buffer_size():
                count = await in_thread(_push, socket, file, part[:_STEP_BYTES])
                if count is None:
                    return False
                sent(count)
                part = part[count:]
            if part:
                await _writable(socket)
            if transport.is_closing():
                raise ClientDisconnect
    except ConnectionError:
        raise ClientDisconnect from None
    finally:
        os.close(socket)
    return True


def _push(socket: int, file: int, part: range) -> int | None:
    """Send while the client keeps up. Returns the bytes sent, or None if the file ends."""
    room, offset = select.poll(), part.start
    room.register(socket, select.POLLOUT)
    while offset < part.stop and room.poll(1000 * _QUICK_SECONDS):
        try:
            count = os.sendfile(socket, file, offset, part.stop - offset)
        except BlockingIOError:
            break
        if not count:
            return None
        offset += count
    return offset - part.start


async def _writable(socket: int) -> None:
    loop, ready = asyncio.get_running_loop(), asyncio.Event()
    loop.add_writer(socket, ready.set)
    try:
        await ready.wait()
    finally:
        loop.remove_writer(socket)
