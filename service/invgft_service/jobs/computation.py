"""What the runner needs of each kind of job."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

from invgft_service.jobs.records import Tally


@dataclass(frozen=True)
class Chunks:
    """The pieces of a job, numbered from 0."""

    weights: Sequence[float]  # in proportion to the time that each will take
    growth: int = 0  # about how much more of the disk a finished one takes than a waiting one


class Computation(Protocol):
    """One job's work. After a crash each step may be repeated, and must allow that.

    An `invgft.Error` from any step fails the job with its message.
    """

    total: int  # items, as far as they are known yet

    async def plan(self) -> Chunks:
        """Cut the job into chunks and record how (`Store.set_plan`), or recall how it was cut."""

    async def run(self, chunk: int) -> Tally:
        """Compute one chunk on the pool and store its output safely. The runner records it."""

    async def conclude(self) -> None:
        """Make the result, once every chunk is recorded as finished."""
