"""The routes that give what a job has made."""

from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from typing import Annotated, Any

from fastapi import Depends, Query, Request, Response
from fastapi.responses import HTMLResponse
from zlib_ng.zlib_ng import crc32

from invgft._operations import check_choice
from invgft_service import formats, wire
from invgft_service.api import media
from invgft_service.api.budget import Claim
from invgft_service.api.jobs.common import Jobs, Known, find, new_router
from invgft_service.api.jobs.ranges import ResultResponse
from invgft_service.api.watch import while_connected
from invgft_service.formats import codec
from invgft_service.job_models import FILE_KINDS
from invgft_service.jobs.content import Content
from invgft_service.jobs.folder import Folder
from invgft_service.jobs.records import Record
from invgft_service.jobs.runner import Runner
from invgft_service.jobs.threads import in_thread
from invgft_service.problems import Problem
from invgft_service.study import Summary, report_html, to_csv
from invgft_workers import Cost

router = new_router()

# The formats of a result, with the default first.
_FORMATS = {
    "inverse": ("npz", *formats.MEDIA_TYPES),
    "forward": ("npz", *formats.MEDIA_TYPES),
    "backtest": ("json", *formats.TABLE_FORMATS),
    "benchmark": ("json", "csv"),
    "dataset": ("json",),
}
_REPORT_COST = Cost(seconds=2, nbytes=2 << 20)
# The report is one page with its figures inline, so it may load and run nothing.
_REPORT_POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"


async def _succeeded(record: Known) -> Record:
    if record.state != "succeeded":
        advice = {"failed": record.error, "cancelled": "Submit it again."}.get(
            record.state, "Ask again once its state is succeeded."
        )
        detail = f"The job has no result, as its state is {record.state}. {advice}"
        raise Problem(409, detail, "no-result", state=record.state)
    return record


Succeeded = Annotated[Record, Depends(_succeeded)]


@router.get(
    "/{id}/result",
    operation_id="get_result",
    summary="The result of a job",
    responses={
        200: {
            "description": "The result. In JSON, a file job's has the form of a direct reply.",
            "model": Summary | dict[str, Any],
            "content": {media_type: {} for media_type in formats.MEDIA_TYPES.values()},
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
        Query(alias="format", description=f"One of {', '.join(formats.MEDIA_TYPES)}."),
    ] = None,
) -> Response:
    """An inverse or a forward job gives NPZ, with one array for each field, and any other JSON.

    `format` or the Accept header chooses another: for a backtest a table, and for a benchmark CSV.
    A Range header asks for a part, such as the rest of a download that broke off.
    """
    possible = _FORMATS[record.kind]
    offers = {formats.MEDIA_TYPES[name]: name for name in possible}
    chosen = chosen or offers[media.negotiate(request.headers.get("accept", ""), tuple(offers))]
    check_choice("format", chosen, dict.fromkeys(possible))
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
        media_type = formats.MEDIA_TYPES[chosen]
        response = ResultResponse(content, request.headers, headers, media_type, claim)
        response.resources = stack.pop_all()
    return response


def _summary(folder: Folder, file_format: str) -> Content:
    summary = folder.read_result()
    data = to_csv(summary).encode() if file_format == "csv" else codec.dump_json(summary)
    return Content([data], crc32(data))


@asynccontextmanager
async def _unless_deleted(record: Record, jobs: Runner) -> AsyncIterator[None]:
    """Answer 404 if the block fails because the job was deleted under it."""
    try:
        yield
    except Exception:
        await find(record.id, jobs)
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
        summary = await in_thread(jobs.store.folder(record.id).read_result)
    # Plotting holds the interpreter's lock, so a worker does it.
    page = await jobs.pool.call(report_html, summary, cost=_REPORT_COST)
    return HTMLResponse(page, headers={"Content-Security-Policy": _REPORT_POLICY})
