"""A benchmark job without a service: the same runner, on a private Ray and a temporary folder."""

import asyncio
import tempfile
from collections.abc import Callable
from pathlib import Path

from invgft import Error
from invgft_service.job_models import Job
from invgft_service.jobs.intake import Intake
from invgft_service.jobs.runner import Runner
from invgft_service.jobs.store import Store
from invgft_service.metrics import Metrics
from invgft_service.operations import warm_up
from invgft_service.settings import Settings, withhold_secrets
from invgft_service.study import Study, Summary
from invgft_workers import Pool, connect

_PROGRESS_SECONDS = 0.1


def run_study(study: Study, settings: Settings, progress: Callable[[Job], None]) -> Summary:
    """Run `study` to its end. Main thread only."""
    withhold_secrets()
    with (
        tempfile.TemporaryDirectory(prefix="invgft-") as folder,
        Store(Path(folder)) as store,
        connect(settings.ray_address, settings.workers),
    ):
        return asyncio.run(_run(study, store, settings, progress))


async def _run(
    study: Study, store: Store, settings: Settings, progress: Callable[[Job], None]
) -> Summary:
    pool = Pool(settings.workers, warm_up=warm_up)
    async with pool, Runner(store, pool, settings, Metrics(pool)) as runner:
        record = await Intake(runner).submit_benchmark(study, key=None)
        await pool.wait_ready()
        while not (job := runner.describe(record)).finished:
            if pool.failure:
                raise Error(pool.failure)
            progress(job)
            await runner.wait(job.id, _PROGRESS_SECONDS)
            record = store.get(record.id) or record
    if job.error:
        raise Error(job.error)
    summary: Summary = store.folder(job.id).read_result()
    return summary
