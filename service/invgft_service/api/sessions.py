"""The /sessions routes."""

import asyncio
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager
from dataclasses import asdict, dataclass, field
from typing import Annotated, Any

import numpy as np
from fastapi import APIRouter, Depends, FastAPI, Path, Request, Response, WebSocket
from pydantic import BaseModel, ConfigDict
from starlette.types import Receive, Scope, Send

from invgft import InvalidInput
from invgft._operations import COUNTS, MAX_Z, Floats, Options, check_flag
from invgft_service import dispatch, wire
from invgft_service.api import bodies, schema
from invgft_service.api.direct import REPLY_FORMATS, Exchange, Front, query_of
from invgft_service.api.encoding import send_answer
from invgft_service.api.errors import explain
from invgft_service.api.stream import Stream
from invgft_service.dispatch import Answer
from invgft_service.operations import INVERSE, STEP
from invgft_service.sessions.registry import Registry
from invgft_service.sessions.store import SessionRecord
from invgft_service.sessions.worker import Checkpoint
from invgft_service.settings import Settings

_EXAMPLE = {"tol": 1e-13, "outputs": ["C"]}


@dataclass(frozen=True, kw_only=True)
class _SessionOptions(Options):
    predictor: bool = field(
        default=True, metadata={"help": "Start from the tangent predictor, not from the last x."}
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        check_flag("predictor", self.predictor)


class SessionState(BaseModel):
    """A session, and what it has done so far."""

    model_config = ConfigDict(use_attribute_docstrings=True)

    id: str
    """Whoever knows it can use the session."""
    options: dict[str, Any]
    n: int | None
    """The size of its matrices, once a step or x0 has set it."""
    steps: int
    """The number of z that it has taken."""
    next_step: int
    failed: int
    """The steps that have a reason."""
    work: dict[str, int]
    """The solver's counts, summed over the steps."""
    expires_in: float
    """The seconds until it expires, if it takes no step."""


@asynccontextmanager
async def _lifespan(app: FastAPI) -> AsyncIterator[None]:
    state = app.state
    registry = Registry(state.settings, state.store.database, state.pool, state.metrics)
    state.sessions = registry
    sweeper = asyncio.create_task(registry.sweep())
    try:
        yield
    finally:
        sweeper.cancel()


router = APIRouter(prefix="/sessions", tags=["Sessions"], lifespan=_lifespan)


async def _registry(request: Request) -> Registry:
    registry: Registry = request.app.state.sessions
    return registry


Sessions = Annotated[Registry, Depends(_registry)]
SessionId = Annotated[str, Path(alias="id", description="As POST /sessions returned it.")]

_OPENING = {
    "title": "SessionRequest",
    "type": "object",
    "additionalProperties": False,
    "properties": schema.option_schemas(_SessionOptions)
    | {
        "x0": {"type": "array", "items": {"type": "number"}, "description": "The first start."},
        "outputs": schema.outputs_schema(INVERSE),
    },
}


@router.post(
    "",
    operation_id="open_session",
    summary="Open a session",
    status_code=201,
    responses={201: {"headers": {"Location": {"schema": {"type": "string"}}}}},
    openapi_extra={
        "requestBody": {"content": {wire.JSON: {"schema": _OPENING, "example": _EXAMPLE}}}
    },
)
async def _open(request: Request, response: Response, registry: Sessions) -> SessionState:
    """The options hold for all its steps, which go to `/sessions/{id}/inverse`.

    The WebSocket `/sessions/{id}/stream` takes the same messages, as JSON text frames or NPY
    binary frames, without waiting for each reply. It answers them in order.
    """
    given = query_of(request.scope) | await bodies.read_json(request, _EXAMPLE)
    chosen = asdict(wire.parse_options(_SessionOptions, given, also=("x0", "outputs")))
    predictor, options = chosen.pop("predictor"), Options(**chosen)
    checkpoint = Checkpoint(options, predictor, _start(given.get("x0"), request.app.state.settings))
    wanted = INVERSE.select(options, given.get("outputs"))
    outputs = ",".join(name for name in wanted if name in INVERSE.outputs)
    state = SessionRecord.first(checkpoint, outputs)
    session_id = await registry.open(state)
    response.headers["Location"] = f"/sessions/{session_id}"
    return _described(session_id, state, request.app.state.settings.session_idle_seconds)


def _start(x0: Any, settings: Settings) -> Floats | None:
    if x0 in (None, [], {}):
        return None
    x = wire.to_array(x0, "x0")
    if x.ndim != 1 or not np.abs(x).max() <= MAX_Z * len(x):
        raise InvalidInput(f"x0 must be a list of n finite numbers within {MAX_Z:,.0f} n of zero.")
    dispatch.check_n(len(x), settings)
    return x


@router.get("/{id}", operation_id="get_session", summary="The steps and the work so far")
async def _describe(session_id: SessionId, registry: Sessions) -> SessionState:
    return _described(session_id, *await registry.read(session_id))


def _described(session_id: str, state: SessionRecord, seconds_left: float) -> SessionState:
    return SessionState(
        id=session_id,
        options=asdict(state.checkpoint.options) | {"predictor": state.checkpoint.predictor},
        n=state.ledger.n,
        steps=state.ledger.steps,
        next_step=state.ledger.next_step,
        failed=state.work["failed"],
        work={name: state.work[name] for name in COUNTS},
        expires_in=round(seconds_left, 1),
    )


@router.delete("/{id}", operation_id="close_session", summary="Close a session", status_code=204)
async def _close(session_id: SessionId, registry: Sessions) -> None:
    await registry.close(session_id)


@router.websocket("/{id}/stream")
async def _stream(socket: WebSocket, session_id: SessionId) -> None:
    state = socket.app.state
    session = await state.sessions.find(session_id)
    with state.sessions.counting_stream():
        await socket.accept()
        query = _with_outputs(socket.scope, session.state.outputs)
        await Stream(state.front, session, query).run(socket)


class StepEndpoint:
    """POST at the path of STEP. It is a bare ASGI application, like those of the operations."""

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        front: Front = scope["app"].state.front
        session = await scope["app"].state.sessions.find(scope["path_params"]["id"])

        async def respond(exchange: Exchange) -> None:
            claim, binary = exchange.claim, exchange.binary
            call = await front.decode(
                STEP, exchange.body, exchange.body_format, exchange.query, claim
            )
            step = await session.step_for(call)
            front.admit_step(claim, binary, call)
            (reply,) = await session.take([step])
            if not isinstance(reply, Answer):
                raise explain(reply)  # a copy, or `reply` and its traceback would hold each other
            await send_answer(dispatch.with_faults(reply, call), binary, exchange.send)

        query = _with_outputs(scope, session.state.outputs)
        await front.serve(respond, REPLY_FORMATS, query, scope, receive, send)


def _with_outputs(scope: Scope, outputs: str) -> Mapping[str, str]:
    return {"outputs": outputs} | query_of(scope)
