"""The application, put together."""

import asyncio
from collections.abc import Callable
from functools import cache, partial
from typing import Any

from fastapi import Depends, FastAPI, Request
from fastapi.exceptions import RequestValidationError
from fastapi_offline import FastAPIOffline
from starlette.exceptions import HTTPException
from starlette.responses import Response
from starlette.routing import Match, Route
from starlette.types import Scope

import invgft
from invgft._operations import suggestion
from invgft_service import operations
from invgft_service.api import jobs, media, schema, sessions, status
from invgft_service.api.access import ASSETS
from invgft_service.api.direct import Front, OperationEndpoint
from invgft_service.api.errors import problem_response
from invgft_service.api.gate import Gate
from invgft_service.api.tables import TableEndpoint
from invgft_service.jobs.store import Store
from invgft_service.metrics import Metrics
from invgft_service.operations import OPERATIONS, STEP
from invgft_service.operations.tables import TABLE_OPERATIONS
from invgft_service.problems import Problem
from invgft_service.settings import Settings
from invgft_workers import Pool


class _BareRoute(Route):
    """POST to an ASGI application. Like FastAPI's own routes, it tells the Gate its template."""

    def __init__(self, path: str, endpoint: Callable[..., Any]) -> None:
        super().__init__(path, endpoint, methods=["POST"])

    def matches(self, scope: Scope) -> tuple[Match, Scope]:
        match, found = super().matches(scope)
        found["route"] = self
        return match, found


def create_app(settings: Settings, pool: Pool, store: Store) -> FastAPI:
    """The application that serves from `pool`, and keeps its jobs in `store`."""
    app: FastAPI = FastAPIOffline(
        title="invgft",
        version=invgft.__version__,
        description=schema.INTRODUCTION,
        static_url=ASSETS,
        redoc_url=None,
        redirect_slashes=False,
        dependencies=[Depends(media.check_accept)],
        swagger_ui_parameters={"validatorUrl": None, "defaultModelsExpandDepth": 0},
        # The Gate does the observing, and nothing is exported because a variable happens to be set.
        telemetry={"tracing": False, "metrics": False, "logs": False, "auto_configure": False},
        exception_handlers={HTTPException: _no_route, RequestValidationError: _bad_parameter},
    )
    app.state.metrics = metrics = Metrics(pool)
    metrics.total("database_calls", "Statements and transactions.", lambda: store.database.calls)
    app.state.front = front = Front(settings, pool, metrics)
    app.state.settings, app.state.pool, app.state.started = settings, pool, False
    app.state.leaving = False  # from when a shutdown begins
    app.state.draining = asyncio.Event()  # set when it stops taking requests
    direct = [_BareRoute(each.path, _endpoint(front, each)) for each in OPERATIONS.values()]
    # Routes are tried in order, so the busiest that is looked for comes first.
    app.router.routes[:0] = [_BareRoute(STEP.path, sessions.StepEndpoint()), *direct]
    app.include_router(sessions.router)
    app.state.store = store
    app.include_router(jobs.router)
    app.include_router(status.router)
    app.add_middleware(Gate, settings=settings, metrics=metrics, direct=direct)
    app.openapi = cache(partial(schema.document, app))  # type: ignore[method-assign]
    _check_prefix(settings.root_path, app)
    return app


def _check_prefix(root: str, app: FastAPI) -> None:
    """Requests come with the prefix or without, and it must be plain which."""
    for path in (*app.openapi()["paths"], ASSETS, app.openapi_url) if root else ():
        if f"{path}/".startswith(f"{root}/"):
            raise invgft.InvalidInput(
                f"root_path is the start of the route {path}. Choose another."
            )


def _endpoint(front: Front, operation: operations.Operation) -> OperationEndpoint:
    kind = TableEndpoint if operation.name in TABLE_OPERATIONS else OperationEndpoint
    return kind(front, operation)


async def _no_route(request: Request, error: HTTPException) -> Response:
    detail = f"{error.detail}."
    headers = dict(error.headers or {})
    if error.status_code == 404:
        path = request.scope["path"].removeprefix(request.app.state.settings.root_path)
        detail = f"There is no such route. {suggestion(path[:100], request.app.openapi()['paths'])}"
    elif error.status_code == 405:
        detail = f"This route does not take {request.method}. See /docs."
        headers["Allow"] = _allowed_methods(request)
    problem = Problem(error.status_code, detail)
    problem.headers |= headers
    return problem_response(problem)


def _allowed_methods(request: Request) -> str:
    """Starlette would name only those of the first route that has the path."""

    def allowed(method: str) -> bool:
        scope = {**request.scope, "method": method}
        return any(route.matches(scope)[0] is Match.FULL for route in request.app.routes)

    methods = ", ".join(filter(allowed, ("GET", "POST", "DELETE")))
    return methods.replace("GET", "GET, HEAD")


async def _bad_parameter(_: Request, error: RequestValidationError) -> Response:
    fault = error.errors()[0]
    place = ".".join(map(str, fault["loc"][1:] or fault["loc"]))
    return problem_response(Problem(422, f"{place:.80}: {fault['msg']}.", "invalid-input"))
