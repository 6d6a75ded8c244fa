"""The bound on what the front end holds for requests in progress."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Self

from invgft_service import metrics
from invgft_service.settings import Settings
from invgft_workers import Overloaded

_SMALL = 1 << 16  # bytes that a request may always take, so that large ones cannot crowd it out


class Budget:
    """The requests that have been admitted, and the bytes reserved for them."""

    def __init__(self, settings: Settings) -> None:
        self.max_requests, self.max_bytes = settings.max_requests, settings.max_buffered_bytes
        self.requests = self.nbytes = 0
        metrics.REQUESTS_IN_PROGRESS.set_function(lambda: self.requests)
        metrics.BUFFERED_BYTES.set_function(lambda: self.nbytes)


class Claim:
    """A share of the budget. For the length of a `with` block it also counts as a request."""

    __slots__ = ("_budget", "_nbytes")

    def __init__(self, budget: Budget) -> None:
        self._budget, self._nbytes = budget, 0

    def __enter__(self) -> Self:
        budget = self._budget
        if budget.requests >= budget.max_requests:
            raise Overloaded(
                f"The service is at its limit of {budget.max_requests:,} requests in progress "
                "(max_requests). Try again."
            )
        budget.requests += 1
        return self

    def __exit__(self, *_: object) -> None:
        self._budget.requests -= 1
        self.release()

    def release(self) -> None:
        """Give back the memory."""
        self._budget.nbytes -= self._nbytes
        self._nbytes = 0

    def add(self, nbytes: int) -> None:
        """Reserve memory before it is spent. A request that is alone always gets it."""
        budget = self._budget
        crowded = budget.nbytes > self._nbytes and budget.nbytes + nbytes > budget.max_bytes
        if crowded and self._nbytes + nbytes > _SMALL:
            raise Overloaded(
                f"The service is at its limit of {budget.max_bytes:,} bytes for requests in "
                "progress (max_buffered_bytes). Try again."
            )
        budget.nbytes += nbytes
        self._nbytes += nbytes

    @contextmanager
    def borrow(self, nbytes: int) -> Iterator[None]:
        """Reserve memory for the length of the block."""
        self.add(nbytes)
        try:
            yield
        finally:
            self._budget.nbytes -= nbytes
            self._nbytes -= nbytes
