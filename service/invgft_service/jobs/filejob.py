"""A file job: an operation on every row of an upload.

The front end only passes names and bytes. A converter reads the upload, and the workers turn each
chunk of it into a finished file.
"""

import math
from typing import cast

from invgft_service import dispatch
from invgft_service.jobs import staging
from invgft_service.jobs.chunks import (
    FileChunk,
    Outcome,
    Plan,
    call_for,
    solve_content,
    solve_in_folder,
)
from invgft_service.jobs.computation import Chunks
from invgft_service.jobs.converters import Converters
from invgft_service.jobs.folder import SCRATCH, UPLOAD
from invgft_service.jobs.store import Record, Store, Tally
from invgft_service.jobs.threads import in_thread
from invgft_service.metrics import Metrics
from invgft_service.operations import OPERATIONS, item_shape
from invgft_service.settings import Settings
from invgft_workers import Cost, Pool, Priority, WorkerLost, join

_NAMES_BYTES = 4096  # about what travels when a worker reads and writes the folder itself


def workers_see_data_folder(settings: Settings) -> bool:
    """The workers of a private Ray are on this machine. Nothing is assumed of a cluster's."""
    return settings.ray_address is None


class FileJob:
    """The computation of an inverse or a forward job."""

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
        self._folder = store.folder(record.id)
        self._operation = OPERATIONS[record.kind]
        self._plan = cast(Plan, record.plan)
        self._cost = Cost(0, 0)  # of the largest chunk
        self._shared_disk = workers_see_data_folder(settings)

    async def plan(self) -> Chunks:
        if not self._plan:
            await self._stage()
        plan = self._plan
        await in_thread(self._folder.make, SCRATCH)
        row = staging.row_cost(self._operation, plan)
        self._cost = Cost(plan["chunk_rows"] * row.seconds, plan["chunk_rows"] * row.nbytes)
        axes = next(iter(self._operation.inputs.values())).axes
        given = 8 * math.prod(item_shape(axes, plan["n"]))
        growth = row.nbytes - given
        if "upload_rows" not in plan:
            await in_thread(self._folder.remove, UPLOAD)
            growth -= given  # the output takes the place of the staged input
        held = 0 if self._shared_disk else self._cost.nbytes
        return Chunks([1.0] * plan["chunks"], held, growth * self.total // plan["chunks"])

    async def run(self, chunk: int) -> Tally:
        file_chunk = FileChunk(self._folder, self._record.kind, self._plan, chunk)
        try:
            outcome = await (self._send_names if self._shared_disk else self._send_bytes)(
                file_chunk
            )
        except WorkerLost:
            outcome = await self._find_fatal_rows(file_chunk)
        self._metrics.add_items(self._operation.name, outcome.statuses, outcome.counts)
        return outcome.tally

    async def conclude(self) -> None:
        """The chunks are the result."""

    async def _stage(self) -> None:
        def found(total: int) -> None:
            self.total = max(self.total, total)

        arguments = self._record, self._folder, self._settings
        self.total, plan = await self._converters.run(staging.stage, *arguments, progress=found)
        self._plan = cast(Plan, plan)
        await in_thread(self._store.set_plan, self._record.id, dict(self._plan), self.total)

    async def _send_names(self, chunk: FileChunk) -> Outcome:
        cost = self._cost._replace(nbytes=_NAMES_BYTES)
        draft, outcome = await self._pool.call(
            solve_in_folder, chunk, cost=cost, priority=Priority.JOB
        )
        await in_thread(self._folder.adopt, draft, chunk.output_name)
        return outcome

    async def _send_bytes(self, chunk: FileChunk) -> Outcome:
        given = await in_thread(chunk.read)
        content, outcome = await self._pool.call(
            solve_content, chunk, given, cost=self._cost, priority=Priority.JOB
        )
        await in_thread(self._folder.write, chunk.output_name, content.data)
        return outcome

    async def _find_fatal_rows(self, chunk: FileChunk) -> Outcome:
        """Run a chunk that kills its workers as rows, which the pool can fail one by one."""
        given = await in_thread(lambda: chunk.decode(chunk.read()))
        call = call_for(self._operation, self._plan, given)
        parts = await dispatch.solve(self._pool, self._operation, call, Priority.JOB)
        arrays, outcome = await in_thread(lambda: chunk.output(given, join(parts)))
        await in_thread(self._folder.write_arrays, chunk.output_name, arrays)
        return outcome
