"""A benchmark job: each unit of a study is a chunk, and their summary is the result."""

import hashlib
from collections.abc import Mapping
from typing import Any

import orjson
from pydantic import ValidationError

import invgft
from invgft_service.jobs.computation import Chunks
from invgft_service.jobs.folder import SCRATCH
from invgft_service.jobs.records import Record, Tally
from invgft_service.jobs.store import Store
from invgft_service.jobs.threads import in_thread
from invgft_service.study import Study, Unit, run_unit, summarize
from invgft_workers import Cost, Pool, Priority


def parse(given: Mapping[str, Any]) -> Study:
    """The study that a request asks for. A fault is an InvalidInput, in one sentence."""
    try:
        return Study.model_validate(given)
    except ValidationError as error:
        fault = error.errors()[0]
        cause = fault.get("ctx", {}).get("error") or f"{fault['msg']}."
        place = ".".join(map(str, fault["loc"]))
        raise invgft.InvalidInput(f"{place}: {cause}" if place else str(cause)) from None


class BenchmarkJob:
    """The work of a benchmark job."""

    def __init__(self, record: Record, store: Store, pool: Pool) -> None:
        self.total = record.total
        self._record, self._store, self._pool = record, store, pool
        self._folder = store.folder(record.id)
        self._study = parse(record.parameters)
        self._units: list[Unit] = []

    async def plan(self) -> Chunks:
        return await in_thread(self._plan)

    async def run(self, chunk: int) -> Tally:
        unit = self._units[chunk]
        cost = Cost(unit.seconds, 0)
        draws = await self._pool.call(run_unit, unit, cost=cost, priority=Priority.JOB)
        await in_thread(self._folder.write_json, self._name(chunk), draws)
        return Tally(unit.count)

    async def conclude(self) -> None:
        await in_thread(self._conclude)

    def _plan(self) -> Chunks:
        self._units = self._study.units()
        self.total = sum(unit.count for unit in self._units)
        # Times and counts from two releases do not belong in one table, so another release
        # starts an unfinished study again. That also keeps the units and the draws private.
        units = orjson.dumps([invgft.__version__, self._units], default=list)
        self._digest = hashlib.sha256(units).hexdigest()[:16]
        if (plan := {"units": self._digest}) != self._record.plan:
            self._store.set_plan(self._record.id, plan, self.total)
        self._folder.make(SCRATCH)
        return Chunks([unit.seconds for unit in self._units])

    def _conclude(self) -> None:
        chunks = (self._folder.read_json(self._name(chunk)) for chunk in range(len(self._units)))
        draws = (draw for draws in chunks for draw in draws)
        self._folder.write_result(summarize(self._study, draws))

    def _name(self, chunk: int) -> str:
        return f"{SCRATCH}/{self._digest}-{chunk:08d}.json.gz"
