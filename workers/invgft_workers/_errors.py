"""What can go wrong in the pool. Ray's own exceptions never leave this package."""

from invgft import Error


class PoolError(Error):
    """Ray or the pool could not do what was asked. The message gives the cause."""


class Overloaded(PoolError):
    """The queue or the object store is full. Try the same work after `retry_after` seconds."""

    retry_after = 1


class Unavailable(PoolError):
    """No worker can solve. The same work may succeed after `retry_after` seconds."""

    retry_after = 5


class WorkerLost(PoolError):
    """The worker died every time that it was given this work."""


class NoFreeCore(PoolError):
    """The core that a new actor was meant for is taken, or its node is gone."""
