"""Starting and stopping: the socket, the data folder, Ray, the pool and uvicorn, in that order."""

import asyncio
import gc
import logging
import signal
import socket
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import cast

import uvicorn
from fastapi import FastAPI

from invgft import Error
from invgft_service import logs, metrics
from invgft_service.api.access import check_binding
from invgft_service.api.app import create_app
from invgft_service.jobs.store import Store
from invgft_service.operations import warm_up
from invgft_service.settings import Settings
from invgft_workers import Limits, Pool, connect

_log = logging.getLogger("invgft.server")

# libuv accepts one connection from each listening socket in a turn of the loop. Under load the
# turns are long, and clients would wait in the kernel's queue, where they cannot even be refused.
_LISTENERS = 32

# Between collections. Requests leave no cycles, and at Python's default of 700 the collector would
# spend its time on those that are still in progress.
_YOUNG_OBJECTS = 20_000


class _Server(uvicorn.Server):
    @contextmanager
    def capture_signals(self) -> Iterator[None]:
        """Keep the handlers to the end. Uvicorn would raise the signal again in mid clean-up."""
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, self.handle_exit)
        yield


def serve(settings: Settings) -> None:
    """Serve until SIGINT or SIGTERM, then finish the requests in progress. Main thread only."""
    logs.configure(settings)
    raise_file_limit()
    with (
        _listen(settings) as listener,
        Store(settings.data_dir) as store,
        connect(settings.ray_address, settings.workers),
    ):
        limits = Limits(
            tasks=settings.max_requests,
            state_bytes=settings.max_session_bytes,
            silence=settings.worker_silence_seconds,
        )
        pool = Pool(settings.workers, warm_up=warm_up, limits=limits)
        config = uvicorn.Config(
            create_app(settings, pool, store),
            lifespan="off",  # run below, where a refusal to start keeps its message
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
        with asyncio.Runner(loop_factory=config.get_loop_factory()) as runner:
            runner.run(_run(_Server(config), pool, listener))
    _log.info("Stopped.")


async def _run(server: _Server, pool: Pool, listener: socket.socket) -> None:
    app = cast(FastAPI, server.config.app)
    host, port = listener.getsockname()[:2]
    url = f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"

    async def become_ready() -> None:
        try:
            await pool.wait_ready()
        except Error:
            server.should_exit = True
            raise
        gc.freeze()  # so that no collection walks through all that was imported
        gc.set_threshold(_YOUNG_OBJECTS)
        app.state.started = True
        _log.info(f"Ready. The API is described at {url}/docs", extra={"workers": pool.size})

    async with pool, app.router.lifespan_context(app):
        _log.info(f"Listening on {url}. The workers are warming up; a first start compiles.")
        starting = asyncio.create_task(become_ready())
        pacing = asyncio.create_task(app.state.front.budget.keep_pace())
        with metrics.collecting(pool):
            await server.serve([listener, *(listener.dup() for _ in range(_LISTENERS - 1))])
        pacing.cancel()
        if not starting.cancel():
            starting.result()


def raise_file_limit() -> None:
    """Each connection takes a file, and the usual 1,024 are fewer than the service's own limits."""
    with suppress(ImportError, ValueError):  # Windows has no limit, and macOS refuses its own
        import resource

        _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))


def _listen(settings: Settings) -> socket.socket:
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
