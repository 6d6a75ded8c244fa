"""A dataset job: the workers read and write the files, and the front end sees names and counts."""

import hashlib
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import orjson

from invgft_service import datasets
from invgft_service.jobs.computation import Chunks
from invgft_service.jobs.folder import RESULT
from invgft_service.jobs.store import Record, Store, Tally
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
    """The work of a dataset job. Each chunk is one task of the dataset."""

    def __init__(
        self, record: Record, store: Store, pool: Pool, settings: Settings, metrics: Metrics
    ) -> None:
        self.total, self._metrics = record.total, metrics
        self._record, self._store, self._pool, self._settings = record, store, pool, settings

    async def plan(self) -> Chunks:
        request = await in_thread(parse, self._record.parameters, self._settings)
        self._run, self._tasks = await datasets.plan(request, self._on_worker)
        return await in_thread(self._record_plan)

    async def run(self, chunk: int) -> Tally:
        task = self._tasks[chunk]
        cost = Cost(sum(part.seconds for part in task), 0)
        tallies = await self._pool.call(
            datasets.run_task, self._run, task, cost=cost, priority=Priority.JOB
        )
        total = datasets.RowCounts.total(tallies)
        self._metrics.add_items(self._record.parameters["operation"], total.statuses, total.counts)
        return Tally(total.rows, total.failed, total.failures, [each.failed for each in tallies])

    async def conclude(self) -> None:
        names = [part.name for task in self._tasks for part in task]
        await self._on_worker(datasets.conclude, self._run, names)
        await in_thread(self._write_summary)

    async def _on_worker(self, function: Callable[..., T], /, *args: Any) -> T:
        return await self._pool.call(function, *args, cost=_LOOKING, priority=Priority.JOB)

    def _record_plan(self) -> Chunks:
        """The parts are in the manifest. If they or their tasks are new, counting starts again."""
        self.total = sum(part.rows for task in self._tasks for part in task)
        lengths = orjson.dumps([len(task) for task in self._tasks])
        plan = {"run": self._run.digest, "tasks": hashlib.sha256(lengths).hexdigest()}
        if plan != self._record.plan:
            self._store.set_plan(self._record.id, plan, self.total)
        return Chunks([sum(part.seconds for part in task) for task in self._tasks])

    def _write_summary(self) -> None:
        failed = self._store.chunk_details(self._record.id)
        parts = [
            {
                "path": part.name,
                "source": part.source.name,
                "first_row": part.first_in_file,
                "rows": part.rows,
                "failed": count,
            }
            for chunk, task in enumerate(self._tasks)
            for part, count in zip(task, failed[chunk], strict=True)
        ]
        summary = {
            "source": str(self._run.folder),
            "destination": str(self._run.request.destination),
            "rows": self.total,
            "failed": sum(map(sum, failed.values())),
            "parts": parts,
        }
        self._store.folder(self._record.id).write(RESULT, orjson.dumps(summary))
