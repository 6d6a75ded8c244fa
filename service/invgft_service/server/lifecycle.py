"""Starting and stopping: the socket, the data folder, Ray, the pool and uvicorn, in that order."""

import asyncio
import gc
import logging
import socket
from typing import cast

from fastapi import FastAPI

from invgft import Error
from invgft_service import logs, metrics
from invgft_service.jobs.store import Store
from invgft_service.operations import warm_up
from invgft_service.server.app import create_app
from invgft_service.server.http import Server, listen, raise_file_limit
from invgft_service.settings import Settings
from invgft_workers import Limits, Pool, connect

_log = logging.getLogger("invgft.server")

# Between collections. Requests leave no cycles, and at Python's default of 700 the collector would
# spend its time on those that are still in progress.
_YOUNG_OBJECTS = 20_000


def serve(settings: Settings) -> None:
    """Serve until SIGINT or SIGTERM, then finish the requests in progress. Main thread only."""
    logs.configure(settings)
    raise_file_limit()
    with (
        listen(settings) as listener,
        Store(settings.data_dir) as store,
        connect(settings.ray_address, settings.workers),
    ):
        limits = Limits(
            tasks=settings.max_requests,
            state_bytes=settings.max_session_bytes,
            silence=settings.worker_silence_seconds,
        )
        pool = Pool(settings.workers, warm_up=warm_up, limits=limits)
        server = Server(create_app(settings, pool, store), settings)
        with asyncio.Runner(loop_factory=server.config.get_loop_factory()) as runner:
            runner.run(_run(server, pool, listener))
    _log.info("Stopped.")


async def _run(server: Server, pool: Pool, listener: socket.socket) -> None:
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
            await server.serve_on(listener)
        pacing.cancel()
        if not starting.cancel():
            starting.result()
