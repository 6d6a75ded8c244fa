"""A file job: an operation on every row of an upload."""

import math
from collections.abc import Iterator, Mapping
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from invgft_service import dispatch, files, metrics
from invgft_service.job_models import LISTED_FAILURES
from invgft_service.jobs.computation import Chunks
from invgft_service.jobs.folder import OUTPUT, SCRATCH, UPLOAD, Folder, chunk_name
from invgft_service.jobs.staging import Plan, call_for, pack_faults, row_cost, stage, unpack_faults
from invgft_service.jobs.store import Record, Store, Tally
from invgft_service.jobs.threads import in_thread
from invgft_service.operations import OPERATIONS, Fields, item_shape
from invgft_service.settings import Settings
from invgft_workers import Pool, Priority, join

Arrays = Mapping[str, NDArray[Any]]


class FileJob:
    """The work of an inverse or a forward job."""

    def __init__(self, record: Record, store: Store, pool: Pool, settings: Settings) -> None:
        self.total = record.total
        self._record, self._store, self._pool, self._settings = record, store, pool, settings
        self._folder = store.folder(record.id)
        self._operation = OPERATIONS[record.kind]
        self._plan = cast(Plan, record.plan)

    async def plan(self) -> Chunks:
        with closing(stage(self._record, self._folder, self._settings)) as staging:
            while not self._plan:
                progress = await in_thread(next, staging)
                self.total = max(self.total, progress.total)
                if progress.plan:
                    self._plan = progress.plan
                    await in_thread(self._store.set_plan, self._record.id, self._plan, self.total)
        await in_thread(self._folder.remove, UPLOAD)
        chunks, row = self._plan["chunks"], row_cost(self._operation, self._plan).nbytes
        axes = next(iter(self._operation.inputs.values())).axes
        given = 8 * math.prod(item_shape(axes, self._plan["n"]))
        growth = (row - 2 * given) * self.total // chunks  # the output takes the input's place
        return Chunks([1.0] * chunks, self._plan["chunk_rows"] * row, growth)

    async def run(self, chunk: int) -> Tally:
        given = await in_thread(self._read, chunk)
        inputs = {name: given[name] for name in self._operation.inputs if name in given}
        call = call_for(self._operation, self._plan, inputs)
        parts = await dispatch.solve(self._pool, self._operation, call, Priority.JOB)
        for part in parts:
            metrics.count_items(self._operation.name, part)
        return await in_thread(self._keep, chunk, given, parts)

    async def conclude(self) -> None:
        """The chunks are the result."""

    def _read(self, chunk: int) -> Arrays:
        with self._folder.open_arrays(chunk_name(SCRATCH, chunk)) as arrays:
            return dict(arrays)

    def _keep(self, chunk: int, given: Arrays, parts: list[Fields]) -> Tally:
        fields = dict(join(parts))
        reasons = fields.pop("reason")
        faults = {row: reasons.item(row) for row in np.flatnonzero(reasons != "").tolist()}
        faults |= unpack_faults(given)  # the worker saw only NaN there; the reader knows why
        keys = {name: given[name] for name in _key_arrays(self._plan).values()}
        self._folder.write_arrays(chunk_name(OUTPUT, chunk), fields | keys | pack_faults(faults))
        tally = _tally(int(given["first"]), fields["status"], faults, keys)
        return replace(tally, spent=[chunk_name(SCRATCH, chunk)])


def encode_result(record: Record, folder: Folder, file_format: str) -> Iterator[bytes]:
    """The result of a job that has succeeded, with one chunk at a time in memory."""
    plan = cast(Plan, record.plan)
    fields, keys = {name: name for name in plan["fields"]}, _key_arrays(plan)
    parts = [
        files.Part(_Stored(folder, chunk, fields), _Stored(folder, chunk, keys))
        for chunk in range(plan["chunks"])
    ]
    return files.encode(
        parts,
        file_format,
        shape=tuple(plan["shape"]),
        labels=tuple(plan["labels"]) if plan["labels"] else None,
        order=plan["options"]["order"],
        scratch=folder.path,
    )


@dataclass(frozen=True, slots=True)
class _Stored(Arrays):
    """Arrays of a finished chunk, which stay on the disk until each is asked for."""

    folder: Folder
    chunk: int
    stored_names: Mapping[str, str]

    def __getitem__(self, name: str) -> NDArray[Any]:
        stored_name = self.stored_names[name]
        with self.folder.open_arrays(chunk_name(OUTPUT, self.chunk)) as arrays:
            if stored_name != "reason":
                return arrays[stored_name]
            reasons = np.zeros(len(arrays["status"]), arrays["fault_reasons"].dtype)
            reasons[arrays["fault_rows"]] = arrays["fault_reasons"]
            return reasons

    def __iter__(self) -> Iterator[str]:
        return iter(self.stored_names)

    def __len__(self) -> int:
        return len(self.stored_names)


def _key_arrays(plan: Plan) -> dict[str, str]:
    return {title: f"key{i}" for i, title in enumerate(plan["keys"])}


def _tally(first: int, statuses: NDArray[Any], faults: Mapping[int, str], keys: Arrays) -> Tally:
    failures = [
        {
            "index": first + row,
            "key": ", ".join(column.item(row) for column in keys.values()) or None,
            "status": statuses.item(row),
            "reason": faults[row],
        }
        for row in sorted(faults)[:LISTED_FAILURES]
    ]
    return Tally(len(statuses), len(faults), failures)
