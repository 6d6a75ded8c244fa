"""How much work the pool takes on."""

from dataclasses import dataclass, field

from invgft_workers._errors import Overloaded
from invgft_workers._task import Task

# Requests take turns, so a long one delays the others far less than its length. It counts towards
# the backlog as this many seconds at most.
_LONG = 0.05


@dataclass(frozen=True, kw_only=True)
class Limits:
    """The bounds of a pool."""

    tasks: int = 4096  # direct requests and steps, waiting or running
    queue_bytes: int = 2 << 30  # their input and output
    backlog: float = 1.0  # their estimated seconds for each worker, until large ones are refused
    state_bytes: int = 256 << 20  # of sessions, on each worker
    silence: float = 10.0  # seconds until a worker that does not answer is given up
    patience: float = 30.0  # seconds without any worker until direct work is refused


@dataclass
class Load:
    """The tasks of one priority that are waiting or running."""

    tasks: set[Task] = field(default_factory=set)
    nbytes: int = 0
    seconds: float = 0.0

    def check_room(self, task: Task, limits: Limits, workers: int) -> None:
        """Raise Overloaded if the task is one too many. Alone, a task of any size is taken."""
        if len(self.tasks) >= limits.tasks:
            full = f"{limits.tasks:,} requests"
        elif task.small or not self.tasks:
            return
        elif self.nbytes + task.nbytes > limits.queue_bytes:
            full = f"{limits.queue_bytes:,} bytes"
        elif task.key is None and self.seconds > limits.backlog * max(workers, 1):
            full = f"{limits.backlog:g} s of work for each worker"
        else:
            return
        raise Overloaded(f"The queue is at its limit of {full}. Try again.")

    def add(self, task: Task) -> None:
        self.tasks.add(task)
        self.nbytes += task.nbytes
        self.seconds += min(task.seconds, _LONG)

    def remove(self, task: Task) -> None:
        self.tasks.remove(task)
        self.nbytes -= task.nbytes
        self.seconds -= min(task.seconds, _LONG)
