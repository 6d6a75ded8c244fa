"""A dataset job: the workers read and write the files, and the front end sees names and counts."""

from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from invgft import Error
from invgft_service import datasets
from invgft_service.jobs.computation import Chunks
from invgft_service.jobs.records import Record, Tally
from invgft_service.jobs.store import Store
from invgft_service.jobs.threads import in_thread
from invgft_service.metrics import Metrics
from invgft_service.settings import Settings
from invgft_workers import Cost, Pool, Priority

T = TypeVar("T")

_LOOKING = Cost(seconds=0.1, nbytes=0)  # at a listing, or at some footers


def parse(given: Mapping[str, Any], settings: Settings) -> datasets.DatasetRequest:
    """The request, if it stays under the storage roots as this machine sees them.

    The workers judge again each file that they touch.
    """
    if not settings.storage_roots:
        raise datasets.Forbidden(
            "This service runs no dataset jobs. Its operator can allow them with storage_roots."
        )
    return datasets.DatasetRequest.parse(given, settings.storage_roots, settings.max_n)


class DatasetJob:
    """The work of a dataset job. Each chunk is one task, and chunk 0 is what was done before.

    The destination is the record of what is done, so a job that resumes plans and counts anew.
    """

    def __init__(
        self, record: Record, store: Store, pool: Pool, settings: Settings, metrics: Metrics
    ) -> None:
        self.total, self._metrics = record.total, metrics
        self._record, self._store, self._pool, self._settings = record, store, pool, settings

    async def plan(self) -> Chunks:
        request = await in_thread(parse, self._record.parameters, self._settings)
        self._plan = plan = await datasets.plan(request, self._on_worker)
        self.total = plan.rows
        await in_thread(self._store.set_plan, self._record.id, {}, self.total)
        return Chunks([0.0, *(task.seconds for task in plan.tasks)])

    async def run(self, chunk: int) -> Tally:
        counts = self._plan.reused
        if chunk:
            task = self._plan.tasks[chunk - 1]
            counts = await self._pool.call(
                datasets.run_task,
                self._plan.run,
                task,
                cost=Cost(task.seconds, 0),
                priority=Priority.JOB,
            )
            operation = self._record.parameters["operation"]
            self._metrics.add_items(operation, counts.statuses, counts.counts)
        return Tally(counts.rows, counts.failed, counts.failures)

    async def conclude(self) -> None:
        summary = await self._on_worker(_conclude, self._plan)
        await in_thread(self._store.folder(self._record.id).write_result, summary)

    async def _on_worker(self, function: Callable[..., T], /, *args: Any) -> T:
        return await self._pool.call(function, *args, cost=_LOOKING, priority=Priority.JOB)


def _conclude(plan: datasets.Plan) -> dict[str, Any]:
    """Make the destination whole, and sum it up."""
    run = plan.run
    found = datasets.conclude(run.destination, plan.manifest, plan.footers)
    if not (found.whole and found.follows(plan.manifest)):
        raise Error(
            f"Something else has changed {run.destination} meanwhile. Submit the job again."
        )
    parts = [
        {
            "path": each.part.name,
            "source": each.part.source,
            "first_row": each.part.first_row,
            "rows": counts.rows,
            "failed": counts.failed,
        }
        for each, counts in found.done
    ]
    total = found.counts
    places = {"source": str(run.source), "destination": str(run.destination)}
    return {**places, "rows": total.rows, "failed": total.failed, "parts": parts}
