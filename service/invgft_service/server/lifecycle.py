"""Starting and stopping: the socket, the store, Ray, the pool and uvicorn, in that order."""

import asyncio
import gc
import logging
import os
import socket
import threading
from contextlib import ExitStack
from typing import cast

from fastapi import FastAPI

from invgft import Error, InvalidInput
from invgft_service import logs
from invgft_service.jobs.store import Store
from invgft_service.operations import warm_up
from invgft_service.server.app import create_app
from invgft_service.server.http import Server, listen, raise_file_limit
from invgft_service.settings import Settings, withhold_secrets
from invgft_workers import Elastic, Limits, Pool, check_system, connect, exit_on_sigterm

_log = logging.getLogger("invgft.server")

# Between collections. Requests leave no cycles, and at Python's default of 700 the collector would
# spend its time on those that are still in progress.
_YOUNG_OBJECTS = 20_000

# Once Ray is gone, nothing in progress can succeed, and a call into Ray may never return.
_DRAIN_AFTER_FAILURE, _EXIT_AFTER_FAILURE = 2, 8  # seconds

_UNREADY_SECONDS = 5.0  # in which a balancer notices that one of several front ends is leaving


class _FrontEnd(Server):
    """A server that steps back before it closes, so that its leaving fails no request."""

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        state = cast(FastAPI, self.config.app).state
        state.leaving, seconds = True, state.settings.unready_seconds
        if seconds is None:
            seconds = _UNREADY_SECONDS if state.store.database.shared else 0
        handing_over = asyncio.create_task(state.jobs.hand_over())
        await asyncio.sleep(0 if state.pool.failure else seconds)
        await super().shutdown(sockets)
        await handing_over


def serve(settings: Settings) -> None:
    """Serve until SIGINT or SIGTERM, then finish the requests in progress. Main thread only.

    Raises Error if the service cannot start, or if Ray fails under it.
    """
    check_system()
    exit_on_sigterm(0)  # until the server takes over the signal
    logs.configure(settings)
    raise_file_limit()
    pool = _pool(settings)
    with ExitStack() as stack:
        listener = stack.enter_context(listen(settings))
        store = Store(settings.data_dir, settings.plain_database_url, settings.job_storage)
        stack.enter_context(store)
        withhold_secrets()
        settings = settings.model_copy(update={"database_url": None})  # converters get a copy
        stack.enter_context(connect(settings.ray_address, settings.workers or settings.max_workers))
        server = _FrontEnd(create_app(settings, pool, store), settings)
        stack.enter_context(server.capture_signals())
        with asyncio.Runner(loop_factory=server.config.get_loop_factory()) as runner:
            runner.run(_run(server, pool, listener))
    if pool.failure:
        raise Error(pool.failure)
    _log.info("Stopped.")


def _pool(settings: Settings) -> Pool:
    if settings.ray_resource and not settings.ray_address:
        raise InvalidInput("ray_resource chooses among a cluster's nodes. Set ray_address too.")
    limits = Limits(
        tasks=settings.max_requests,
        state_bytes=settings.max_session_bytes,
        silence=settings.worker_silence_seconds,
    )
    return Pool(
        _size(settings),
        resource=settings.ray_resource,
        shared=settings.ray_address is not None,
        warm_up=warm_up,
        limits=limits,
    )


def _size(settings: Settings) -> int | Elastic | None:
    least, most = settings.min_workers, settings.max_workers
    if least is None and most is None:
        return settings.workers
    if settings.workers:
        _log.warning("workers fixes the pool's size, so min_workers and max_workers are ignored.")
        return settings.workers
    least = 1 if least is None else least
    if most is not None and least > most:
        raise InvalidInput(f"min_workers is {least}, which is more than max_workers, {most}.")
    return Elastic(least=least, most=most, idle_seconds=settings.worker_idle_seconds)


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

    async def stop_on_failure() -> None:
        """Exit with an error, so that a supervisor starts everything anew."""
        await pool.wait_failed()
        server.config.timeout_graceful_shutdown = _DRAIN_AFTER_FAILURE
        server.should_exit = True
        last_resort = threading.Timer(_EXIT_AFTER_FAILURE, os._exit, [1])
        last_resort.daemon = True
        last_resort.start()

    async with pool, app.router.lifespan_context(app):
        _log.info(f"Listening on {url}. The workers are warming up.")
        starting = asyncio.create_task(become_ready())
        watching = asyncio.create_task(stop_on_failure())
        pacing = asyncio.create_task(app.state.front.budget.keep_pace())
        await server.serve_on(listener)
        pacing.cancel()
        watching.cancel()
        if not starting.cancel():
            starting.result()
