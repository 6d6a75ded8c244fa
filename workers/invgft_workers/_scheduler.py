"""Which worker runs what next, and what becomes of the work of one that dies."""

import asyncio

from invgft_workers._actor import forget
from invgft_workers._errors import PoolError, WorkerLost
from invgft_workers._fleet import Worker
from invgft_workers._queue import Batch, Lane
from invgft_workers._task import Cost, Priority, Task


class Scheduler:
    """Gives each worker one actor call at a time, and lets direct work run beside a job's.

    Work therefore waits here and not in Ray, where it could no longer be merged, overtaken or
    cancelled. One item of a job may take minutes, which no request should have to wait for.
    """

    def __init__(self) -> None:
        self.workers: list[Worker] = []
        self.calls = 0
        self.retries = 0
        self._shared = self._small, self._large, self._jobs = Lane(), Lane(), Lane()
        self._homes: dict[int, Worker] = {}  # where the state under each key lives
        self._homeless = Lane()  # steps that came while there was no worker
        self._idle: dict[Worker, asyncio.Event] = {}

    def add(self, task: Task) -> None:
        """Queue the waiting chunks of a task."""
        if task.future.done() or not task.waiting:
            return
        if task.key is None:
            direct = self._small if task.small else self._large
            (direct if task.priority is Priority.DIRECT else self._jobs).add(task)
            for _ in range(min(len(task.waiting), len(self._idle))):
                self._wake_one()
        elif worker := self._home(task.key):
            worker.steps.add(task)
            if worker in self._idle:
                self._idle.pop(worker).set()
        else:
            self._homeless.add(task)

    def discard(self, task: Task) -> None:
        """Drop the chunks of a task that have not started."""
        for lane in (*self._shared, self._homeless, *(w.steps for w in self.workers)):
            lane.discard(task)
        task.waiting.clear()

    def release(self, key: int) -> None:
        """Free the state under `key`, for which no step waits."""
        if worker := self._homes.get(key):
            farewell = Task(forget, (), Cost(0, 0), key=key)
            farewell.split(workers=1)
            self.add(farewell)
            farewell.future.cancel()  # so that it is not repeated if the worker dies
            worker.sessions -= 1
            del self._homes[key]

    async def employ(self, worker: Worker) -> None:
        """Keep the worker busy until it is lost, and then pass its work on."""
        self.workers.append(worker)
        homeless, self._homeless = self._homeless, Lane()
        for task in homeless:
            self.add(task)
        wake = asyncio.Event()
        try:
            async with asyncio.TaskGroup() as aside:
                while True:
                    if lane := self._next_lane(worker):
                        worker.batches.add(batch := lane.take())
                        if batch.aside:
                            job = aside.create_task(self._run(worker, batch))
                            job.add_done_callback(lambda _: wake.set())
                        else:
                            await self._run(worker, batch)
                        del batch  # or an idle worker would hold a whole request and its reply
                    else:
                        wake.clear()
                        self._idle[worker] = wake
                        await wake.wait()
                        self._idle.pop(worker, None)
        except* WorkerLost as losses:
            raise losses.exceptions[0] from None
        finally:
            self._dismiss(worker)

    def _next_lane(self, worker: Worker) -> Lane | None:
        """Steps, small requests and large ones take turns, and jobs get what time is left.

        So however many batches wait, a step or a small request waits for one chunk at most.
        """
        lanes = worker.steps, self._small, self._large
        for turn in range(worker.turn, worker.turn + len(lanes)):
            if lane := lanes[turn % len(lanes)]:
                worker.turn = (turn + 1) % len(lanes)
                return lane
        worker.turn = 0
        return None if worker.batches else self._jobs

    async def _run(self, worker: Worker, batch: Batch) -> None:
        """Run a batch to its end. If the worker is lost first, the batch stays with it."""
        self._wake_for_rest()
        try:
            if batch.suspect:
                await worker.handle.ping()  # so that an earlier death is not laid to this chunk
            batch.sent = True
            self.calls += 1
            worker.calls += 1
            reply = await worker.handle.run(batch.calls(), batch.nbytes, batch.aside)
        except WorkerLost:
            raise
        except PoolError as error:
            batch.fail(error)
        else:
            results, worker.state_bytes = reply
            batch.deliver(results)
        worker.batches.remove(batch)
        for chunk in batch.chunks:
            self.add(chunk.task)

    def _wake_one(self) -> None:
        """Prefer a worker with no job, and then the last to have worked: its caches are warm."""
        free = (worker for worker in reversed(self._idle) if not worker.batches)
        self._idle.pop(next(free, None) or next(reversed(self._idle))).set()

    def _wake_for_rest(self) -> None:
        """A worker that was woken for shared work may have taken a step instead, or died."""
        if self._idle and any(self._shared):
            self._wake_one()

    def _home(self, key: int) -> Worker | None:
        if key not in self._homes and self.workers:
            worker = self._homes[key] = min(self.workers, key=lambda worker: worker.sessions)
            worker.sessions += 1
        return self._homes.get(key)

    def _dismiss(self, worker: Worker) -> None:
        self.workers.remove(worker)
        self._idle.pop(worker, None)
        self._homes = {key: home for key, home in self._homes.items() if home is not worker}
        for batch in worker.batches:
            self.retries += len(batch.chunks)
            batch.survive()
            for chunk in batch.chunks:
                self.add(chunk.task)
        for task in worker.steps:
            self.add(task)
        self._wake_for_rest()
