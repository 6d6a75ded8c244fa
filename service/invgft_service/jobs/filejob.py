"""An inverse or a forward job: an operation on every row of an upload.

A converter turns the upload into a dataset, whose parts are then made as those of any other.
"""

import asyncio
from typing import cast

import pyarrow as pa

from invgft import InvalidInput
from invgft_service import datasets
from invgft_service.jobs import npz_chunks, plans, staging
from invgft_service.jobs.computation import Chunks
from invgft_service.jobs.converters import Converters
from invgft_service.jobs.fingerprint import check_upload
from invgft_service.jobs.folder import OUTPUT
from invgft_service.jobs.records import Record, Tally
from invgft_service.jobs.store import Store
from invgft_service.jobs.threads import in_thread
from invgft_service.metrics import Metrics
from invgft_service.operations import OPERATIONS
from invgft_service.operations.ipc import TableRows
from invgft_service.operations.tables import Solver
from invgft_service.settings import Settings
from invgft_workers import Cost, Pool, Priority, WorkerLost

_RELAYED_BYTES = 512 << 20  # of one job in the front end at once, however large the cluster


class FileJob:
    """The computation of an inverse or a forward job."""

    workers_reach_storage = True  # until one has failed to

    def __init__(
        self,
        record: Record,
        store: Store,
        pool: Pool,
        converters: Converters,
        settings: Settings,
        metrics: Metrics,
    ) -> None:
        self.total, self._metrics = record.total, metrics
        self._record, self._store, self._pool = record, store, pool
        self._converters, self._settings = converters, settings
        self._folder, self._operation = store.folder(record.id), OPERATIONS[record.kind]
        self._plan = cast(plans.UploadPlan, record.plan)

    async def plan(self) -> Chunks:
        if not self._plan:
            await self._stage()
        plan = self._plan
        self._in_place = plan.get("in_place", "upload_rows" in plan)
        if not self._in_place:
            await in_thread(self._folder.remove_upload)
        await in_thread(self._folder.make, OUTPUT)
        transform = plans.transform_for(self._operation, plan)
        seconds = self._operation.seconds(plan["n"], transform.options)
        given, result = transform.input_bytes(plan["n"]), transform.result_bytes(plan["n"])
        self._row, self._result_bytes = Cost(seconds, given + result), result
        most = _RELAYED_BYTES // (self._row.nbytes * max(1, plan["chunk_rows"]))
        self._relays = asyncio.Semaphore(max(1, most))
        return Chunks([1.0] * plan["chunks"], growth=result * self.total // plan["chunks"])

    async def run(self, chunk: int) -> Tally:
        run, part = await in_thread(self._prepare, chunk)
        try:
            counts = await self._make(run, part)
        except InvalidInput:
            await self.conclude()  # which names a damaged upload as the cause
            raise
        self._metrics.add_items(self._operation.name, counts.statuses, counts.counts)
        return Tally(counts.rows, counts.failed, counts.failures)

    async def conclude(self) -> None:
        """The parts are the result, unless the rows that they were made from were damaged."""
        if self._in_place:
            await self._converters.run(check_upload, self._record, self._folder)

    async def _stage(self) -> None:
        def found(total: int) -> None:
            self.total = max(self.total, total)

        arguments = self._record, self._folder, self._settings
        self.total, plan = await self._converters.run(staging.stage, *arguments, progress=found)
        self._plan = cast(plans.UploadPlan, plan)
        await in_thread(self._store.set_plan, self._record.id, dict(self._plan), self.total)

    def _prepare(self, chunk: int) -> tuple[datasets.DatasetRun, datasets.Part]:
        plan, folder = self._plan, self._folder
        if "in_place" in plan:
            part = plans.part_for(plan, chunk)
        else:
            plan, part = npz_chunks.part_for(self._operation, plan, folder, chunk)
        folder.require(part.rows * self._result_bytes)
        transform, keys = plans.transform_for(self._operation, plan), plans.key_columns(plan)
        run = datasets.DatasetRun(
            transform, folder.location, folder.location, keys=tuple(keys.values())
        )
        return run, part

    async def _make(self, run: datasets.DatasetRun, part: datasets.Part) -> datasets.RowCounts:
        if self.workers_reach_storage:
            cost = Cost(part.rows * self._row.seconds, 0)
            try:
                return await self._pool.call(
                    datasets.make_part, run, part, cost=cost, priority=Priority.JOB
                )
            except datasets.StorageError:  # if a file is at fault, the relay meets that too
                self.workers_reach_storage = False
            except WorkerLost:  # in the relay, the pool finds the rows that kill a worker
                pass
        async with self._relays:
            return await self._relay(run, part)

    async def _relay(self, run: datasets.DatasetRun, part: datasets.Part) -> datasets.RowCounts:
        """Read and write a part here, and have the workers only solve its rows."""

        def read() -> TableRows:
            return TableRows(pa.Table.from_batches(datasets.read_rows(run, part)))

        def write() -> datasets.RowCounts:
            batches = [batch for each in results for batch in each["rows"].table.to_batches()]
            with (self._folder / part.name).create(replace=True, folders=False) as file:
                return datasets.write_results(run, part, batches, file)

        if not part.rows:
            return await in_thread(datasets.make_part, run, part)
        rows = await in_thread(self._folder.using, part.source, read)
        solver = Solver(run.transform)
        results = await self._pool.map(
            solver, {"rows": rows}, cost=self._row, priority=Priority.JOB, lost=solver.lost
        )
        return await in_thread(self._folder.using, part.name, write)
