"""Ending the work of a request whose client has left."""

import asyncio
from typing import Any, cast

from starlette.requests import ClientDisconnect
from starlette.types import Receive

_QUICK_SECONDS = 0.1  # work that ends within this is not worth watching its client for


class while_connected:
    """A block that is cancelled, and raises ClientDisconnect, if the client leaves during it.

    Enter it once the body has been read, since it discards whatever else arrives.
    """

    def __init__(self, receive: Receive) -> None:
        self._receive, self._left = receive, False
        self._pending: asyncio.TimerHandle | asyncio.Task[None]

    def __enter__(self) -> None:
        self._task = cast(asyncio.Task[Any], asyncio.current_task())
        self._pending = asyncio.get_running_loop().call_later(_QUICK_SECONDS, self._start)

    def __exit__(self, kind: type | None, *_: object) -> None:
        self._pending.cancel()
        del self._pending  # which refers to this
        if self._left and not self._task.uncancel() and kind is asyncio.CancelledError:
            raise ClientDisconnect from None

    def _start(self) -> None:
        self._pending = asyncio.create_task(self._wait())

    async def _wait(self) -> None:
        while (await self._receive())["type"] != "http.disconnect":
            pass
        self._left = True
        self._task.cancel()
