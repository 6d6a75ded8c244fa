"""Running a request in this process, on threads."""

import asyncio
import threading
from collections.abc import Callable
from concurrent.futures import CancelledError, ThreadPoolExecutor, as_completed
from contextlib import suppress

from invgft import Error
from invgft._operations import usable_cores
from invgft_service.datasets.destination import conclude
from invgft_service.datasets.model import Part, RowCounts
from invgft_service.datasets.planning import Plan, plan
from invgft_service.datasets.request import DatasetRequest
from invgft_service.datasets.status import DestinationStatus
from invgft_service.datasets.tasks import Superseded, run_task

_TRIES = 3  # a shard that starts after a new file has come takes over from those that are running


def run_here(
    request: DatasetRequest,
    shard: tuple[int, int] = (0, 1),
    threads: int | None = None,
    update: Callable[[int, int], None] = lambda done, total: None,
) -> tuple[RowCounts, DestinationStatus]:
    """Make every Nth part from the Ith on, where `shard` is (I, N). `update` gets the rows.

    Returns the counts of those parts, and the state of the whole destination.
    """
    for _ in range(_TRIES):
        planned = asyncio.run(plan(request, asyncio.to_thread, shard))
        with suppress(Superseded):
            counts = _run_tasks(planned, threads or usable_cores(), update)
            found = conclude(request.destination, planned.manifest, planned.footers)
            left_to_others = shard[1] > 1 and found.missing
            if found.follows(planned.manifest) and (found.whole or left_to_others):
                return counts, found
    raise Error(f"Something else keeps changing {request.destination}. Run this when it has ended.")


def _run_tasks(planned: Plan, threads: int, update: Callable[[int, int], None]) -> RowCounts:
    progress = _Progress(planned.reused.rows, planned.rows, update)
    each = max(1, threads // max(1, len(planned.tasks)))  # a few long tasks still use all cores
    with ThreadPoolExecutor(threads, thread_name_prefix="invgft-dataset") as executor:
        try:
            futures = [
                executor.submit(run_task, planned.run, task, each, progress)
                for task in planned.tasks
            ]
            return RowCounts.total(
                [planned.reused, *(done.result() for done in as_completed(futures))]
            )
        finally:
            progress.stopped = True
            executor.shutdown(cancel_futures=True)


class _Progress:
    """Sums the rows of all threads, and ends their tasks once the run has stopped."""

    def __init__(self, done: int, total: int, update: Callable[[int, int], None]) -> None:
        self.stopped = False
        self._done, self._total, self._update, self._lock = done, total, update, threading.Lock()
        self._by_part: dict[str, int] = {}

    def __call__(self, part: Part, rows: int) -> None:
        if self.stopped:
            raise CancelledError
        with self._lock:
            self._done += rows - self._by_part.get(part.name, 0)
            self._by_part[part.name] = rows
            self._update(self._done, self._total)
