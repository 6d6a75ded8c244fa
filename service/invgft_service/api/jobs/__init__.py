"""The /jobs routes."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from fastapi import APIRouter, FastAPI

from invgft_service.api.jobs import control, results, submissions
from invgft_service.jobs.intake import Intake
from invgft_service.jobs.runner import Runner


@asynccontextmanager
async def _lifespan(app: FastAPI) -> AsyncIterator[None]:
    state = app.state
    async with Runner(state.store, state.pool, state.settings, state.metrics) as runner:
        app.state.jobs, app.state.intake = runner, Intake(runner)
        yield


router = APIRouter(lifespan=_lifespan)
router.include_router(submissions.router)
router.include_router(control.router)
router.include_router(results.router)
