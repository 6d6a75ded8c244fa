"""The routes that say how the service is."""

from typing import Literal

import prometheus_client as prometheus
from fastapi import APIRouter, Request
from fastapi.responses import PlainTextResponse, RedirectResponse
from pydantic import BaseModel

from invgft_workers import Unavailable, WorkerInfo

router = APIRouter(tags=["Status"])


class Alive(BaseModel):
    """The front end answers."""

    status: Literal["ok"] = "ok"


class Ready(BaseModel):
    """The service can solve."""

    status: Literal["ready"] = "ready"
    workers: int


@router.get("/", include_in_schema=False)
async def home(request: Request) -> RedirectResponse:
    """Whoever opens the service in a browser wants its pages."""
    return RedirectResponse("/docs" if request.scope["root_path"] else "docs")


@router.get("/healthz", summary="Whether the service is alive")
async def healthz(request: Request) -> Alive:
    """Gives 503 once Ray has failed for good. Being without workers for a while is no failure."""
    if failure := request.app.state.pool.failure:
        raise Unavailable(f"{failure} The service is stopping.")
    return Alive()


@router.get("/readyz", summary="Whether the service can solve")
async def readyz(request: Request) -> Ready:
    """Gives 503 until the first workers are all warm, and whenever a request would not be solved.

    An elastic pool that has given back all its workers is ready, since a request starts one. So is
    a front end whose database is away, since it still answers direct requests.
    """
    await healthz(request)
    state = request.app.state
    if state.leaving:
        raise Unavailable("This front end is shutting down. Try again.")
    if not state.started:
        raise Unavailable("The workers are starting. Try again shortly.")
    if not state.pool.ready:
        raise Unavailable("No worker can solve at present. Try again shortly.")
    return Ready(workers=state.pool.size)


@router.get("/workers", summary="The workers that are warm")
async def workers(request: Request) -> list[WorkerInfo]:
    """One entry for each Ray actor."""
    return list(request.app.state.pool.workers())


@router.get("/metrics", summary="Prometheus metrics", response_class=PlainTextResponse)
async def metrics(request: Request) -> PlainTextResponse:
    """Requests, latency, queues, items, solver work, sessions, jobs and worker restarts."""
    text = prometheus.generate_latest(request.app.state.metrics.registry)
    return PlainTextResponse(text, media_type="text/plain; version=0.0.4")
