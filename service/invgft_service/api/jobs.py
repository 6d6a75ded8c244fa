"""The /jobs routes."""

import asyncio
from collections.abc import AsyncIterator, Coroutine
from contextlib import AsyncExitStack, asynccontextmanager
from typing import Annotated, Any

from fastapi import APIRouter, Depends, FastAPI, Header, Path, Query, Request, Response
from fastapi.responses import HTMLResponse

from invgft._door import check_choice
from invgft_service import files, wire
from invgft_service.api import bodies, dataset_schema, media, schema
from invgft_service.api.budget import Claim
from invgft_service.api.direct import query_of
from invgft_service.api.job_problems import JobRoute
from invgft_service.api.ranges import ResultResponse
from invgft_service.api.watch import while_connected
from invgft_service.files import codec
from invgft_service.job_models import FILE_KINDS, UNFINISHED, Job, Kind, State
from invgft_service.jobs import benchmark
from invgft_service.jobs.content import Content
from invgft_service.jobs.folder import ID_PATTERN, RESULT, Folder
from invgft_service.jobs.intake import WRITE_BYTES, Intake
from invgft_service.jobs.runner import Runner
from invgft_service.jobs.store import Record
from invgft_service.jobs.threads import in_thread
from invgft_service.operations import OPERATIONS
from invgft_service.problems import Problem
from invgft_service.study import Study, Summary, report_html, to_csv
from invgft_workers import Cost

_EXAMPLE = {"designs": ["wishart:n=10"], "methods": ["fp+n", "broyden"], "replications": 20}
_ACCEPTED: dict[str, Any] = {
    "status_code": 202,
    "response_description": "The job is stored, and will survive a restart.",
    "responses": {202: {"headers": {"Location": {"schema": {"type": "string"}}}}},
}
# The formats of a result, with the default first. Other kinds of job have only JSON.
_FORMATS = {"benchmark": ("json", "csv")} | dict.fromkeys(FILE_KINDS, ("npz", *files.MEDIA_TYPES))
_REPORT_COST = Cost(seconds=2, nbytes=2 << 20)
# The report is one page with its figures inline, so it may load and run nothing.
_REPORT_POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"


@asynccontextmanager
async def _lifespan(app: FastAPI) -> AsyncIterator[None]:
    async with Runner(app.state.store, app.state.pool, app.state.settings) as runner:
        app.state.jobs, app.state.intake = runner, Intake(runner)
        yield


router = APIRouter(prefix="/jobs", tags=["Jobs"], lifespan=_lifespan, route_class=JobRoute)


async def _runner(request: Request) -> Runner:
    runner: Runner = request.app.state.jobs
    return runner


async def _intake(request: Request) -> Intake:
    intake: Intake = request.app.state.intake
    return intake


Jobs = Annotated[Runner, Depends(_runner)]
Arrivals = Annotated[Intake, Depends(_intake)]
JobId = Annotated[str, Path(alias="id", description="As the submission returned it.")]
Key = Annotated[
    str | None,
    Header(
        alias="Idempotency-Key",
        min_length=1,
        max_length=255,
        description="Sending the same request with the same key again gives the same job.",
    ),
]


async def _known(job_id: JobId, jobs: Jobs) -> Record:
    record = await in_thread(jobs.store.get, job_id)
    if record is None:
        raise Problem(
            404,
            "There is no job with this id. It may have been deleted, or have expired: a finished "
            f"job is kept for {jobs.settings.job_retention_seconds / 86400:g} days.",
            "unknown-job",
        )
    return record


Known = Annotated[Record, Depends(_known)]


async def _succeeded(record: Known) -> Record:
    if record.state != "succeeded":
        advice = {"failed": record.error, "cancelled": "Submit it again."}.get(
            record.state, "Ask again once its state is succeeded."
        )
        detail = f"The job has no result, as its state is {record.state}. {advice}"
        raise Problem(409, detail, "no-result", state=record.state)
    return record


Succeeded = Annotated[Record, Depends(_succeeded)]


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


def _add_file_route(kind: Kind, summary: str) -> None:
    operation = OPERATIONS[kind]
    options = schema.option_schemas(operation.options) | schema.option_schemas(files.Reading)
    options.pop("history", None)
    options["outputs"] = schema.outputs_schema(operation)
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
        with Claim(request.app.state.front.budget) as claim:
            rest = bodies.stream(request)
            first = await anext(rest, b"")
            if encoding := media.charset(content_type, first):
                query.setdefault("encoding", encoding)
            body = _within_budget(first, rest, claim)
            record = await intake.submit_file(kind, query, body, length, key)
        return _accepted(record, jobs, response)


_add_file_route("inverse", "Invert every z of a file")
_add_file_route("forward", "Transform every matrix of a file")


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


@router.get("", operation_id="list_jobs", summary="The jobs, newest first")
async def _list(
    jobs: Jobs,
    state: Annotated[State | None, Query(description="Only the jobs in this state.")] = None,
    limit: Annotated[int, Query(ge=1, le=1000, description="The most to list.")] = 100,
    before: Annotated[
        str | None, Query(pattern=ID_PATTERN, description="The last id of the previous page.")
    ] = None,
) -> list[Job]:
    records = await in_thread(jobs.store.newest, limit, state, before)
    return [jobs.describe(record) for record in records]


@router.get("/{id}", operation_id="get_job", summary="The state and the progress of a job")
async def _get(
    request: Request,
    record: Known,
    jobs: Jobs,
    wait: Annotated[
        float,
        Query(
            ge=0,
            allow_inf_nan=False,
            description="Answer when the job ends, or after this many seconds.",
        ),
    ] = 0,
) -> Job:
    if wait and record.state in UNFINISHED:
        with Claim(request.app.state.front.budget), while_connected(request.receive):
            stopping = request.app.state.draining.wait()  # a shutdown does not wait for this
            await _first_of(jobs.wait(record.id, wait), stopping)
        record = await _known(record.id, jobs)
    return jobs.describe(record)


async def _first_of(*waits: Coroutine[Any, Any, object]) -> None:
    tasks = [asyncio.create_task(each) for each in waits]
    try:
        await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    finally:
        for task in tasks:
            task.cancel()


@router.post("/{id}/cancel", operation_id="cancel_job", summary="Stop a job")
async def _cancel(record: Known, jobs: Jobs) -> Job:
    """May be repeated. A job that has already finished stays as it is."""
    await jobs.cancel(record)
    return jobs.describe(await _known(record.id, jobs))


@router.delete("/{id}", operation_id="delete_job", summary="Delete a job", status_code=204)
async def _delete(job_id: JobId, jobs: Jobs) -> None:
    """Stops the job if need be, and deletes its result. May be repeated."""
    await jobs.delete(job_id)


@router.get(
    "/{id}/result",
    operation_id="get_result",
    summary="The result of a job",
    responses={
        200: {
            "description": "The result. In JSON, a file job's has the form of a direct reply.",
            "model": Summary | dict[str, Any],
            "content": {media_type: {} for media_type in files.MEDIA_TYPES.values()},
        },
        206: {"description": "The part of the result that a Range header asks for."},
    },
)
async def _result(
    request: Request,
    record: Succeeded,
    jobs: Jobs,
    chosen: Annotated[
        str | None,
        Query(alias="format", description=f"One of {', '.join(files.MEDIA_TYPES)}."),
    ] = None,
) -> Response:
    """A file job gives NPZ, with one array for each field, and any other job gives JSON.

    `format` or the Accept header chooses another; for a benchmark that can only be CSV. A Range
    header asks for a part, such as the rest of a download that broke off.
    """
    formats = _FORMATS.get(record.kind, ("json",))
    offers = {files.MEDIA_TYPES[name]: name for name in formats}
    chosen = chosen or offers[media.negotiate(request.headers.get("accept", ""), tuple(offers))]
    check_choice("format", chosen, dict.fromkeys(formats))
    headers = {"Content-Disposition": f'attachment; filename="{record.id}.{chosen}"'}
    if record.kind != "benchmark":
        headers[wire.FAILED_HEADER] = str(record.failed)
    async with _unless_deleted(record, jobs), AsyncExitStack() as stack:
        claim = stack.enter_context(Claim(request.app.state.front.budget))
        if record.kind in FILE_KINDS:
            with while_connected(request.receive):
                content = await stack.enter_async_context(jobs.downloads.open(record, chosen))
        else:
            content = await in_thread(_summary, jobs.store.folder(record.id), chosen)
        media_type = files.MEDIA_TYPES[chosen]
        response = ResultResponse(content, request.headers, headers, media_type, claim)
        response.resources = stack.pop_all()
    return response


def _summary(folder: Folder, file_format: str) -> Content:
    summary = folder.read_json(RESULT)
    data = to_csv(summary).encode() if file_format == "csv" else codec.dump_json(summary)
    return Content.in_memory(folder, data)


@asynccontextmanager
async def _unless_deleted(record: Record, jobs: Runner) -> AsyncIterator[None]:
    """Answer 404 if the block fails because the job was deleted under it."""
    try:
        yield
    except Exception:
        await _known(record.id, jobs)
        raise


@router.get(
    "/{id}/report",
    operation_id="get_report",
    summary="A benchmark's report, as one page",
    response_class=HTMLResponse,
)
async def _report(record: Succeeded, jobs: Jobs) -> Response:
    if record.kind != "benchmark":
        raise Problem(404, "Only a benchmark job has a report. Ask for this job's result.")
    async with _unless_deleted(record, jobs):
        summary = await in_thread(jobs.store.folder(record.id).read_json, RESULT)
    # Plotting holds the interpreter's lock, so a worker does it.
    page = await jobs.pool.call(report_html, summary, cost=_REPORT_COST)
    return HTMLResponse(page, headers={"Content-Security-Policy": _REPORT_POLICY})
