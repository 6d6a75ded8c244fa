"""Which worker runs what next, and what becomes of the work of one that dies."""

import asyncio
import math
import time

from invgft_workers._actor import forget
from invgft_workers._errors import Overloaded, PoolError, WorkerLost
from invgft_workers._queue import ActorCall, Queue
from invgft_workers._task import Cost, Priority, Task
from invgft_workers._worker import PULSE, Ending, Thread, Worker

_JOB_SHARE = 0.2  # of each worker's time that jobs get at least, however many requests wait
_LONGEST_JOB_PAUSE = 2.0  # seconds, so that one long call of a job does not hold up the next job
_BACKLOG_SECONDS = 1.0  # of waiting work that are worth another worker


class Scheduler:
    """Gives each worker one call of requests at a time, and one call of a job beside it.

    Work therefore waits here and not in Ray, where it could no longer be merged, overtaken or
    cancelled. What is done for a call does not depend on the number of workers.
    """

    def __init__(self) -> None:
        self.workers: list[Worker] = []
        self.calls = 0
        self.retries = 0
        self._small, self._large, self._jobs = Queue(), Queue(), Queue()
        self._homes: dict[int, Worker] = {}  # where the state under each key lives
        self._homeless = Queue()  # steps that came while there was no worker

        # Workers with a free thread. The last to have worked is woken first: its caches are warm,
        # and the others stay idle, so that an elastic pool can give them back.
        self._idle: dict[Worker, None] = {}
        self._open_to_requests: dict[Worker, None] = {}  # which run a job's call
        self._open_to_jobs: dict[Worker, None] = {}  # which run requests, and owe jobs their share

    def add(self, task: Task) -> None:
        """Queue the waiting chunks of a task."""
        if task.future.done() or not task.waiting:
            return
        self._queue_for(task).add(task)
        if task.key is None:
            for _ in range(min(len(task.waiting), len(self.workers))):
                self._wake_one(task.priority)
        elif worker := self._homes.get(task.key):
            self._unlist(worker)
            worker.wake[Thread.REQUESTS].set()

    def discard(self, task: Task) -> None:
        """Drop the chunks of a task that have not started."""
        self._queue_for(task).discard(task)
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

    def backlog(self) -> int:
        """How many more workers the waiting work could use. Zero only if nothing waits."""
        steps = (worker.steps for worker in self.workers)
        queues = self._small, self._large, self._jobs, self._homeless, *steps
        shares = [
            len(task.waiting) * min(1, task.waiting[0].seconds / _BACKLOG_SECONDS)
            for queue in queues
            for task in queue
            if not task.future.done()
        ]
        return max(1, math.ceil(sum(shares))) if shares else 0

    async def serve_worker(self, worker: Worker) -> Ending | WorkerLost:
        """Keep the worker busy until its end, and then pass its work on. Returns the cause."""
        self.workers.append(worker)
        self._take_over_steps(worker)
        cause = None
        try:
            cause = await worker.run(self._serve_requests(worker), self._serve_jobs(worker))
            return cause
        finally:
            self._dismiss(worker, died=isinstance(cause, WorkerLost))

    async def _serve_requests(self, worker: Worker) -> None:
        while True:
            if queue := self._next_queue(worker):
                await self._run(worker, Thread.REQUESTS, queue.take())
            else:
                await self._wait(worker, Thread.REQUESTS)

    async def _serve_jobs(self, worker: Worker) -> None:
        while True:
            if self._jobs and not self._jobs.next_is_suspect and _may_start_job(worker):
                await self._run(worker, Thread.JOBS, self._jobs.take())
            else:
                await self._wait(worker, Thread.JOBS)

    def _next_queue(self, worker: Worker) -> Queue | None:
        """Steps, small requests and large ones take turns on the thread for requests.

        So however many batches wait, a step or a small request waits for one chunk at most. A
        job's chunk that has failed before runs here too, with the whole worker to itself, so that
        another death is its fault alone.
        """
        suspect = self._jobs.next_is_suspect and not worker.running
        if suspect and not worker.job_pause:
            return self._jobs
        queues = worker.steps, self._small, self._large
        for turn in range(worker.turn, worker.turn + len(queues)):
            if queue := queues[turn % len(queues)]:
                worker.turn = (turn + 1) % len(queues)
                return queue
        worker.turn = 0
        return self._jobs if suspect else None

    async def _run(self, worker: Worker, thread: Thread, call: ActorCall) -> None:
        """Run a call to its end. If the worker is lost first, the call stays with it."""
        worker.running[thread] = call
        self._offer(worker)
        started = time.monotonic()
        try:
            await self._send(worker, thread, call)
        except WorkerLost:
            raise
        except PoolError as error:
            if isinstance(error, Overloaded) and call.priority is Priority.JOB:
                await asyncio.sleep(PULSE)
                call.postpone(error)
            else:
                call.blame(error)
        except Exception as error:  # a reply that makes no sense
            call.fail(error)
        worker.finish(thread)
        if call.priority is Priority.JOB:
            self._pause_jobs(worker, time.monotonic() - started)
        for chunk in call.chunks:
            self.add(chunk.task)

    async def _send(self, worker: Worker, thread: Thread, call: ActorCall) -> None:
        if call.suspect:
            await worker.handle.ping()  # so that an earlier death is not laid to this chunk
        self.calls += 1
        worker.calls += 1
        call.number, call.sent = worker.calls, True
        results, worker.state_bytes = await worker.handle.run(
            call.number, call.invocations(), call.nbytes, on_job_thread=thread is Thread.JOBS
        )
        if results is None:
            self._requeue(call, died=False)
        else:
            call.deliver(results)

    def _pause_jobs(self, worker: Worker, seconds: float) -> None:
        """After `seconds` of a job, give requests their part of the time, if they want it."""

        def resume() -> None:
            worker.job_pause = None
            if worker.running:
                self._offer(worker)

        if worker.job_pause:
            worker.job_pause.cancel()
        pause = min(seconds * (1 - _JOB_SHARE) / _JOB_SHARE, _LONGEST_JOB_PAUSE)
        worker.job_pause = asyncio.get_running_loop().call_later(pause, resume)

    async def _wait(self, worker: Worker, thread: Thread) -> None:
        worker.wake[thread].clear()
        self._offer(worker)
        await worker.wake[thread].wait()

    def _offer(self, worker: Worker) -> None:
        """List the worker by the work that it could take now."""
        self._unlist(worker)
        if not worker.running:
            self._idle[worker] = None
        elif Thread.REQUESTS not in worker.running:
            self._open_to_requests[worker] = None
        elif Thread.JOBS not in worker.running and _may_start_job(worker):
            self._open_to_jobs[worker] = None
        self._wake_for_rest()

    def _unlist(self, worker: Worker) -> None:
        for workers in (self._idle, self._open_to_requests, self._open_to_jobs):
            workers.pop(worker, None)

    def _wake_one(self, priority: Priority) -> None:
        """Wake a thread that can take the next shared work of this priority, if there is one."""
        if priority is Priority.DIRECT:
            workers, thread = self._idle or self._open_to_requests, Thread.REQUESTS
        elif self._jobs.next_is_suspect:
            workers, thread = self._idle, Thread.REQUESTS
        else:
            workers, thread = self._idle or self._open_to_jobs, Thread.JOBS
        if workers:
            workers.popitem()[0].wake[thread].set()

    def _wake_for_rest(self) -> None:
        """A worker that was woken for shared work may have taken a step instead, or died."""
        if self._small or self._large:
            self._wake_one(Priority.DIRECT)
        if self._jobs:
            self._wake_one(Priority.JOB)

    def _queue_for(self, task: Task) -> Queue:
        if task.key is not None:
            return home.steps if (home := self._home(task.key)) else self._homeless
        if task.priority is Priority.JOB:
            return self._jobs
        return self._small if task.small else self._large

    def _home(self, key: int) -> Worker | None:
        if key not in self._homes and self.workers:
            worker = self._homes[key] = min(self.workers, key=lambda worker: worker.sessions)
            worker.sessions += 1
        return self._homes.get(key)

    def _take_over_steps(self, newcomer: Worker) -> None:
        """Give a new worker steps that wait, or it could not help sessions that are open."""
        homeless, self._homeless = self._homeless, Queue()
        for step in homeless:
            self.add(step)
        for worker in self.workers:
            for step in list(worker.steps):
                crowded = worker.sessions > newcomer.sessions + 1
                if crowded and step.key is not None and not step.future.done():
                    worker.steps.discard(step)
                    self.release(step.key)
                    self.add(step)

    def _dismiss(self, worker: Worker, died: bool) -> None:
        self.workers.remove(worker)
        self._unlist(worker)
        if worker.job_pause:
            worker.job_pause.cancel()
        self._homes = {key: home for key, home in self._homes.items() if home is not worker}
        for call in worker.running.values():
            self._requeue(call, died)
            for chunk in call.chunks:
                self.add(chunk.task)
        for step in worker.steps:
            self.add(step)
        self._wake_for_rest()

    def _requeue(self, call: ActorCall, died: bool) -> None:
        self.retries += sum(not chunk.task.future.done() for chunk in call.chunks)
        call.requeue(died)


def _may_start_job(worker: Worker) -> bool:
    """Jobs get the time that requests leave, and their share of the rest."""
    other = worker.running.get(Thread.REQUESTS)
    return other is None or (other.priority is Priority.DIRECT and not worker.job_pause)
