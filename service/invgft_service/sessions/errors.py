"""What can go wrong with a session. Each message gives the cause and the remedy."""

from typing import Self

from invgft import Error


class SessionGone(Error):
    """The session is not open."""


class UnknownSession(SessionGone):
    """No session has this id."""

    @classmethod
    def explained(cls) -> Self:
        return cls(
            "There is no session with this id. It may have been closed, or the service restarted. "
            "Open another."
        )


class SessionExpired(SessionGone):
    """The session was idle for too long."""

    @classmethod
    def after(cls, seconds: float) -> Self:
        return cls(
            f"The session expired after {seconds:g} s without a step (session_idle_seconds). "
            "Open another, with the last x as its x0."
        )


class TooManySessions(Error):
    """The limit on open sessions, or on open streams, is reached."""

    @classmethod
    def at(cls, limit: int, what: str) -> Self:
        return cls(
            f"The service is at its limit of {limit:,} open {what} (max_sessions). "
            "Close some, or try again later."
        )


class StepConflict(Error):
    """The number of a step does not follow from those before. `next_step` would."""

    def __init__(self, message: str, next_step: int) -> None:
        super().__init__(message)
        self.next_step = next_step
