"""The listening socket, and the HTTP server on it."""

import logging
import os
import signal
import socket
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, cast

import uvicorn
from fastapi import FastAPI

from invgft import Error
from invgft_service.api.access import check_binding
from invgft_service.api.connections import HttpConnection, StreamConnection
from invgft_service.api.crowd import Crowd
from invgft_service.api.pace import CHECK_SECONDS
from invgft_service.server.memory import Trimmer
from invgft_service.settings import Settings

_log = logging.getLogger("invgft.server")

# libuv accepts one connection from each listening socket in a turn of the loop. Under load the
# turns are long, and clients would wait in the kernel's queue, where they cannot even be refused.
_LISTENERS = 32
_OTHER_FILES = 2048  # kept from connections, for jobs and Ray
_TICKS_PER_SECOND = 10  # of uvicorn's main loop


class Server(uvicorn.Server):
    """Uvicorn, set up for this service."""

    def __init__(self, app: FastAPI, settings: Settings) -> None:
        config = uvicorn.Config(
            app,
            http=cast(Any, partial(HttpConnection, settings, Crowd(_most_connections(settings)))),
            ws=cast(Any, partial(StreamConnection, settings, app.state.front.budget)),
            lifespan="off",  # run by `lifecycle`, where a refusal to start keeps its message
            log_config=None,
            access_log=False,
            server_header=False,
            proxy_headers=False,
            backlog=socket.SOMAXCONN,
            timeout_keep_alive=75,  # longer than clients and proxies keep an idle connection
            timeout_graceful_shutdown=settings.drain_seconds,
            ws_max_size=settings.max_frame_bytes,
            ws_per_message_deflate=False,
            ws_ping_timeout=None,  # a stream that is held back does not read its pongs either
        )
        super().__init__(config)
        self._draining, self._trimmer = app.state.draining, Trimmer(app.state.front.budget)

    async def serve_on(self, listener: socket.socket) -> None:
        """Serve until a signal comes or `should_exit` is set."""
        await self.serve([listener, *(listener.dup() for _ in range(_LISTENERS - 1))])

    async def on_tick(self, counter: int) -> bool:
        """Have each connection check on its client, which is cheaper than a timer for each."""
        if counter % (CHECK_SECONDS * _TICKS_PER_SECOND) == 0:
            for connection in list(self.server_state.connections):
                _check(cast(HttpConnection | StreamConnection, connection))
            self._trimmer.check()
        return await super().on_tick(counter)

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        """Tell the requests that only wait to answer now, and let the others finish."""
        self._draining.set()
        await super().shutdown(sockets)

    @contextmanager
    def capture_signals(self) -> Iterator[None]:
        """Keep the handlers to the end. Uvicorn would raise the signal again in mid clean-up."""
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, self.handle_exit)
        yield


def _check(connection: HttpConnection | StreamConnection) -> None:
    try:
        connection.check()
    except Exception:  # which would otherwise end the server's main loop
        _log.exception("The check of a connection failed.")


def _most_connections(settings: Settings) -> int:
    """The setting, unless the process cannot open that many files."""
    files = os.sysconf("SC_OPEN_MAX")
    return min(settings.max_connections, max(files // 2, files - _OTHER_FILES))


def raise_file_limit() -> None:
    """Each connection takes a file, and the usual 1,024 are fewer than the service's own limits."""
    with suppress(ImportError, ValueError):  # Windows has no limit, and macOS refuses its own
        import resource

        _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))


def listen(settings: Settings) -> socket.socket:
    """Take the port before Ray starts, so that a refusal comes at once."""
    try:
        found = socket.getaddrinfo(settings.host, settings.port, type=socket.SOCK_STREAM)
        family, *_, address = min(found)  # IPv4, where the name has both
        check_binding(str(address[0]), settings)
        return socket.create_server(address, family=family)
    except OSError as error:
        raise Error(
            f"Cannot listen on {settings.host}, port {settings.port}: "
            f"{str(error.strerror).partition(' (')[0]}. Choose another --host or --port."
        ) from None
