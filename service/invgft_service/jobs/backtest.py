"""A backtest job: each window is a chunk, which a worker fits and scores on its held-out days."""

import dataclasses
import itertools
from collections.abc import Mapping
from typing import Any

import pyarrow as pa

import invgft
from invgft import InvalidInput
from invgft._operations.model_options import BacktestOptions
from invgft_service import dispatch, formats
from invgft_service.formats import codec
from invgft_service.job_models import LISTED_FAILURES
from invgft_service.jobs.computation import Chunks
from invgft_service.jobs.converters import Converters
from invgft_service.jobs.fingerprint import check_upload
from invgft_service.jobs.folder import OUTPUT, Folder, output_name
from invgft_service.jobs.plans import Layout
from invgft_service.jobs.records import Record, Tally
from invgft_service.jobs.staging import FileParameters, Staged, parse_with
from invgft_service.jobs.store import Store
from invgft_service.jobs.threads import in_thread
from invgft_service.settings import Settings
from invgft_workers import Cost, Pool, Priority

BY_ASSET = ("groups", "weights")  # the options that are JSON objects, with a value for each asset

_WINDOW_SECONDS = 1e-5  # for each day and each pair of assets, roughly
_NOT_CONVERGED = "The fit of this day's window did not converge. Try a longer window."


def parse(given: Mapping[str, Any]) -> FileParameters:
    """Check the parameters of a query string, or those of a record."""
    own = {name: _by_asset(name, given.get(name)) for name in BY_ASSET}
    return parse_with(BacktestOptions, given, **own)


def check(record: Record, folder: Folder, settings: Settings) -> Staged:
    """Refuse an upload that cannot be backtested, or else count its held-out days."""
    windows, _ = _split(record, _read(record, folder, settings))
    return Staged(sum(window.held_out for window in windows), None)


class BacktestJob:
    """The computation of a backtest job. Its windows travel to the workers, and their days back."""

    def __init__(
        self, record: Record, store: Store, pool: Pool, converters: Converters, settings: Settings
    ) -> None:
        self.total = record.total
        self._record, self._store, self._pool = record, store, pool
        self._converters, self._settings = converters, settings
        self._folder = store.folder(record.id)

    async def plan(self) -> Chunks:
        record = self._record
        returns = await self._converters.run(_read, record, self._folder, self._settings)
        self._windows, layout = await in_thread(_split, record, returns)
        self._firsts = [0, *itertools.accumulate(window.held_out for window in self._windows)]
        self.total = self._firsts[-1]
        # Fits of two releases do not belong in one table, so another release starts again.
        if (plan := {**layout, "release": invgft.__version__}) != record.plan:
            await in_thread(self._store.set_plan, record.id, plan, self.total)
        await in_thread(self._folder.make, OUTPUT)
        return Chunks([1.0] * len(self._windows))

    async def run(self, chunk: int) -> Tally:
        window = self._windows[chunk]
        days, n = window.returns.shape
        cost = Cost(days * n * n * _WINDOW_SECONDS, 8 * days * n)
        table = await self._pool.call(_score, window, cost=cost, priority=Priority.JOB)
        await in_thread(self._folder.write_table, output_name(chunk), table)
        failed = [row for row, good in enumerate(table["converged"].to_pylist()) if not good]
        failures = [
            {
                "index": self._firsts[chunk] + row,
                "key": table["key0"][row].as_py(),
                "status": "max_iterations",
                "reason": _NOT_CONVERGED,
            }
            for row in failed[:LISTED_FAILURES]
        ]
        return Tally(len(table), len(failed), failures)

    async def conclude(self) -> None:
        """The days of the windows are the result."""


def _by_asset(name: str, value: Any) -> Any:
    try:
        return codec.load_json(value.encode()) if isinstance(value, str) else value
    except InvalidInput:
        raise InvalidInput(
            f"{name} must be a JSON object with a value for each asset, not {value!r:.60}."
        ) from None


def _read(record: Record, folder: Folder, settings: Settings) -> Any:
    """The returns in an upload. A converter runs this."""
    check_upload(record, folder)
    reading = parse(record.parameters).reading
    with folder.open_upload() as file:
        returns = formats.read_observations(file, reading, max_bytes=settings.max_body_bytes)
    dispatch.check_n(returns.values.shape[-1], settings)
    return returns


def _split(record: Record, returns: Any) -> tuple[list[Any], Layout]:
    """The windows, which share the memory of `returns`, and what their parts will hold."""
    try:
        from invgft._operations import backtests  # which loads pandas
    except ModuleNotFoundError as error:
        raise InvalidInput(
            f"This service runs no backtests, as it lacks {error.name}. "
            "Its operator can install invgft[models]."
        ) from None
    options, by_asset = parse(record.parameters).options, map(record.parameters.get, BY_ASSET)
    windows = backtests.split(returns, options, *by_asset)
    return windows, Layout(
        chunks=len(windows),
        shape=[sum(window.held_out for window in windows)],
        n=windows[0].returns.shape[1],
        labels=None,
        fields=list(backtests.COLUMNS),
        keys=[str(windows[0].returns.index.name)],
        options=dataclasses.asdict(options),
        notes=[],
    )


def _score(window: Any) -> pa.Table:
    """The held-out days of a window. A worker runs this."""
    from invgft._operations import backtests

    days = backtests.score_window(window)
    fields = {name: column.to_numpy() for name, column in days.items()}
    return pa.table({"key0": days.index.astype(str).to_numpy(str), **fields})
