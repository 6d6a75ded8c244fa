"""The routes that list, follow, cancel and delete jobs."""

import asyncio
from collections.abc import Coroutine
from typing import Annotated, Any

from fastapi import Query, Request

from invgft_service.api.budget import Claim
from invgft_service.api.jobs.common import JobId, Jobs, Known, find, new_router
from invgft_service.api.watch import while_connected
from invgft_service.job_models import UNFINISHED, Job, State
from invgft_service.jobs.folder import ID_PATTERN
from invgft_service.jobs.threads import in_thread

router = new_router()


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
        record = await find(record.id, jobs)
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
    return jobs.describe(await find(record.id, jobs))


@router.delete("/{id}", operation_id="delete_job", summary="Delete a job", status_code=204)
async def _delete(job_id: JobId, jobs: Jobs) -> None:
    """Stops the job if need be, and deletes its result. May be repeated."""
    await jobs.delete(job_id)
