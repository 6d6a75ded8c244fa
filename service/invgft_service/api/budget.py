"""The bound on what the front end holds for requests in progress."""

import asyncio
import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Self

from invgft_service.settings import Settings
from invgft_workers import Overloaded

_SMALL = 1 << 16  # bytes that a request may always take, so that large ones cannot crowd it out

# The event loop is probed with a short sleep. It counts as behind when two probes in a row wake
# late: one late probe may be a pause of the whole process, and more would delay the first refusal.
_PROBE_SECONDS, _LATE_SECONDS, _LATE_PROBES = 0.05, 0.1, 2
_FEWEST = 256  # requests in progress that are admitted even then
_GROWTH = 1.03  # of the number admitted, at each probe that is on time
_BEHIND = "The service gets more requests than its front end can handle. Try again."


class Budget:
    """The requests that have been admitted, and the bytes reserved for them."""

    def __init__(self, settings: Settings) -> None:
        self.max_requests, self.max_bytes = settings.max_requests, settings.max_buffered_bytes
        self.requests = self.nbytes = self.peak = 0
        self.manageable = math.inf  # requests in progress, while the front end is the bottleneck

    def check_places(self) -> None:
        """Raise Overloaded unless one more request can be admitted."""
        if self.requests >= self.max_requests:
            raise Overloaded(
                f"The service is at its limit of {self.max_requests:,} requests in progress "
                "(max_requests). Try again."
            )
        if self.requests >= self.manageable:
            raise Overloaded(_BEHIND)

    def take_peak(self) -> int:
        """The most bytes that were reserved at once since the last call."""
        peak, self.peak = self.peak, self.nbytes
        return peak

    async def keep_pace(self) -> None:
        """Admit fewer requests while the event loop is behind, until cancelled.

        The other limits cannot see this overload: its requests wait unread, in their sockets.
        """
        late = 0
        while True:
            due = time.monotonic() + _PROBE_SECONDS
            await asyncio.sleep(_PROBE_SECONDS)
            late = late + 1 if time.monotonic() - due > _LATE_SECONDS else 0
            if late >= _LATE_PROBES or (late and self.manageable < self.max_requests):
                self.manageable = max(_FEWEST, min(self.manageable, self.requests) / 2)
            elif self.manageable < self.max_requests:
                self.manageable *= _GROWTH
            else:
                self.manageable = math.inf


class Claim:
    """A share of the budget. For the length of a `with` block it also counts as a request.

    Enter it only once the request is whole, or clients that stall could take all the places.
    """

    __slots__ = ("_budget", "nbytes")

    def __init__(self, budget: Budget) -> None:
        self._budget, self.nbytes = budget, 0

    def __enter__(self) -> Self:
        self._budget.check_places()
        self._budget.requests += 1
        return self

    def __exit__(self, *_: object) -> None:
        self._budget.requests -= 1
        self.release()

    def release(self) -> None:
        """Give back the memory."""
        self.resize(0)

    def check(self, nbytes: int) -> None:
        """Raise Overloaded unless there is room for more. A request that is alone always has it."""
        budget = self._budget
        crowded = budget.nbytes > self.nbytes and budget.nbytes + nbytes > budget.max_bytes
        if crowded and self.nbytes + nbytes > _SMALL:
            raise Overloaded(
                f"The service is at its limit of {budget.max_bytes:,} bytes for requests in "
                "progress (max_buffered_bytes). Try again."
            )
        # Large requests stay longer, so they would come to take all the places.
        if not self.nbytes and nbytes > _SMALL and budget.requests > budget.manageable / 2:
            raise Overloaded(_BEHIND)

    def add(self, nbytes: int) -> None:
        """Reserve memory before it is spent, or raise Overloaded."""
        self.resize(self.nbytes + nbytes)

    def resize(self, nbytes: int) -> None:
        """Hold this much memory in all. Only growing can raise Overloaded."""
        budget, more = self._budget, nbytes - self.nbytes
        if more > 0:
            self.check(more)
            budget.peak = max(budget.peak, budget.nbytes + more)
        budget.nbytes += more
        self.nbytes = nbytes

    @contextmanager
    def borrow(self, nbytes: int) -> Iterator[None]:
        """Reserve memory for the length of the block."""
        self.add(nbytes)
        try:
            yield
        finally:
            self.resize(self.nbytes - nbytes)


@contextmanager
def arriving(budget: Budget) -> Iterator[Claim]:
    """The memory of a request whose body is still to come. It holds no place among the requests."""
    budget.check_places()  # so that an overloaded service does not read the body first
    claim = Claim(budget)
    try:
        yield claim
    finally:
        claim.release()
