"""The routes that start a job."""

from collections.abc import AsyncIterator
from typing import Annotated, Any

from fastapi import Depends, Header, Request, Response

from invgft._operations.model_options import BacktestOptions
from invgft_service import formats, wire
from invgft_service.api import bodies, dataset_schema, media, schema
from invgft_service.api.budget import Claim, arriving
from invgft_service.api.direct import query_of
from invgft_service.api.jobs.common import Jobs, new_router
from invgft_service.job_models import Job, Kind
from invgft_service.jobs import backtest, benchmark
from invgft_service.jobs.intake import WRITE_BYTES, Intake
from invgft_service.jobs.records import Record
from invgft_service.jobs.runner import Runner
from invgft_service.operations import OPERATIONS, Operation
from invgft_service.problems import Problem
from invgft_service.study import Study

router = new_router()

_EXAMPLE = {"designs": ["wishart:n=10"], "methods": ["fp+n", "broyden"], "replications": 20}
_ACCEPTED: dict[str, Any] = {
    "status_code": 202,
    "response_description": "The job is stored, and will survive a restart.",
    "responses": {202: {"headers": {"Location": {"schema": {"type": "string"}}}}},
}


async def _intake(request: Request) -> Intake:
    intake: Intake = request.app.state.intake
    return intake


Arrivals = Annotated[Intake, Depends(_intake)]
Key = Annotated[
    str | None,
    Header(
        alias="Idempotency-Key",
        min_length=1,
        max_length=255,
        description="Sending the same request with the same key again gives the same job.",
    ),
]


def _accepted(record: Record, jobs: Runner, response: Response) -> Job:
    response.headers["Location"] = f"/jobs/{record.id}"
    return jobs.describe(record)


async def _within_budget(
    first: bytes, rest: AsyncIterator[bytes], claim: Claim
) -> AsyncIterator[bytes]:
    """The pieces of an upload. They count in the budget up to what is held for one write."""
    claim.add(len(first))
    yield first
    async for piece in rest:
        if claim.nbytes < WRITE_BYTES:
            claim.add(len(piece))
        yield piece


def _options_of(operation: Operation) -> dict[str, Any]:
    options = schema.option_schemas(operation.options)
    options.pop("history", None)
    return options | {"outputs": schema.outputs_schema(operation)}


def _add_file_route(kind: Kind, summary: str, options: dict[str, Any]) -> None:
    options = options | schema.option_schemas(formats.Reading)
    options["filename"] = {"type": "string", "description": "A name to show in the list of jobs."}

    @router.post(
        f"/{kind}",
        operation_id=f"submit_{kind}",
        summary=summary,
        description="The body is the file itself, in any format of the command line.",
        openapi_extra={
            "parameters": [schema.parameter(name, option) for name, option in options.items()],
            "requestBody": {"required": True, "content": {"application/octet-stream": schema.FILE}},
        },
        **_ACCEPTED,
    )
    async def submit(
        request: Request, response: Response, jobs: Jobs, intake: Arrivals, key: Key = None
    ) -> Job:
        content_type = request.headers.get("content-type", "")
        if content_type.startswith("multipart/"):
            raise Problem(415, "Send the file itself as the body, as curl -T does, not a form.")
        query, length = query_of(request.scope), bodies.declared_length(request)
        # In these a plus is a space, as HTTP libraries write one. In the others it stays a plus.
        query |= {name: request.query_params[name] for name in backtest.BY_ASSET if name in query}
        with arriving(request.app.state.front.budget) as claim:
            rest = bodies.stream(request)
            # A byte order mark overrules a charset. Otherwise no byte is needed for a refusal.
            first = await anext(rest, b"") if media.charset(content_type) else b""
            if encoding := media.charset(content_type, first):
                query.setdefault("encoding", encoding)
            body = _within_budget(first, rest, claim)
            record = await intake.submit_file(kind, query, body, length, key)
        return _accepted(record, jobs, response)


_add_file_route("inverse", "Invert every z of a file", _options_of(OPERATIONS["inverse"]))
_add_file_route("forward", "Transform every matrix of a file", _options_of(OPERATIONS["forward"]))
_add_file_route(
    "backtest",
    "Refit the model on a rolling window of returns, and score each later day",
    {
        **schema.option_schemas(BacktestOptions),
        "groups": {"type": "string", "description": "A JSON object: the group of each asset."},
        "weights": {"type": "string", "description": "A JSON object: the holding of each asset."},
    },
)


@router.post(
    "/benchmark",
    operation_id="submit_benchmark",
    summary="Compare solvers on the paper's designs",
    openapi_extra={
        "requestBody": {
            "required": True,
            "content": {wire.JSON: {"schema": Study.model_json_schema(), "example": _EXAMPLE}},
        }
    },
    **_ACCEPTED,
)
async def _submit_benchmark(
    request: Request, response: Response, jobs: Jobs, intake: Arrivals, key: Key = None
) -> Job:
    study = benchmark.parse(await bodies.read_json(request, _EXAMPLE))
    return _accepted(await intake.submit_benchmark(study, key), jobs, response)


@router.post(
    "/dataset",
    operation_id="submit_dataset",
    summary="Run an operation on every row of a dataset that the workers read and write",
    openapi_extra={
        "requestBody": {
            "required": True,
            "content": {
                wire.JSON: {"schema": dataset_schema.SCHEMA, "example": dataset_schema.EXAMPLE}
            },
        }
    },
    **_ACCEPTED,
)
async def _submit_dataset(
    request: Request, response: Response, jobs: Jobs, intake: Arrivals, key: Key = None
) -> Job:
    given = await bodies.read_json(request, dataset_schema.EXAMPLE)
    return _accepted(await intake.submit_dataset(given, key), jobs, response)
