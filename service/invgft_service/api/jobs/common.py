"""What the routes of jobs share."""

from typing import Annotated

from fastapi import APIRouter, Depends, Path, Request

from invgft_service.api.jobs.problems import JobRoute
from invgft_service.jobs.records import Record
from invgft_service.jobs.runner import Runner
from invgft_service.jobs.threads import in_thread
from invgft_service.problems import Problem


def new_router() -> APIRouter:
    """A router for some of the routes under /jobs."""
    return APIRouter(prefix="/jobs", tags=["Jobs"], route_class=JobRoute)


async def _runner(request: Request) -> Runner:
    runner: Runner = request.app.state.jobs
    return runner


Jobs = Annotated[Runner, Depends(_runner)]
JobId = Annotated[str, Path(alias="id", description="As the submission returned it.")]


async def find(job_id: JobId, jobs: Jobs) -> Record:
    """The job with this id, or else 404."""
    record = await in_thread(jobs.store.get, job_id)
    if record is None:
        raise Problem(
            404,
            "There is no job with this id. It may have been deleted, or have expired: a finished "
            f"job is kept for {jobs.settings.job_retention_seconds / 86400:g} days.",
            "unknown-job",
        )
    return record


Known = Annotated[Record, Depends(find)]
