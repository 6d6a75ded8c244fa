"""Running a request in this process, on threads."""

import asyncio
import threading
from collections.abc import Callable
from concurrent.futures import CancelledError, ThreadPoolExecutor, as_completed

from invgft._operations import usable_cores
from invgft_service.datasets.destination import conclude
from invgft_service.datasets.model import DatasetPart, RowCounts
from invgft_service.datasets.parts import run_task
from invgft_service.datasets.planning import plan
from invgft_service.datasets.request import DatasetRequest


def run_here(
    request: DatasetRequest,
    shard: tuple[int, int] = (0, 1),
    threads: int | None = None,
    update: Callable[[int, int], None] = lambda done, total: None,
) -> RowCounts:
    """Do every Nth task from the Ith on, where `shard` is (I, N). `update` gets the rows."""
    run, tasks = asyncio.run(plan(request, asyncio.to_thread))
    tasks = tasks[shard[0] :: shard[1]]
    parts = [part for task in tasks for part in task]
    progress = _Progress(sum(part.rows for part in parts), update)
    threads = threads or usable_cores()
    each = max(1, threads // max(1, len(tasks)))  # a few long tasks still use all cores
    with ThreadPoolExecutor(threads, thread_name_prefix="invgft-dataset") as executor:
        try:
            futures = [executor.submit(run_task, run, task, each, progress) for task in tasks]
            tally = RowCounts.total(
                part for future in as_completed(futures) for part in future.result()
            )
        finally:
            progress.stopped = True
            executor.shutdown(cancel_futures=True)
    conclude(run, [part.name for part in parts])
    return tally


class _Progress:
    """Sums the rows of all threads, and ends their tasks once the run has stopped."""

    def __init__(self, total: int, update: Callable[[int, int], None]) -> None:
        self.stopped = False
        self._total, self._update, self._lock = total, update, threading.Lock()
        self._done = 0
        self._by_part: dict[str, int] = {}

    def __call__(self, part: DatasetPart, rows: int) -> None:
        if self.stopped:
            raise CancelledError
        with self._lock:
            self._done += rows - self._by_part.get(part.name, 0)
            self._by_part[part.name] = rows
            self._update(self._done, self._total)
