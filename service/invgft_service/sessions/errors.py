"""What can go wrong with a session. Each message gives the cause and the remedy."""

from invgft import Error


class UnknownSession(Error):
    """No session has this id."""


class SessionExpired(Error):
    """The session was idle for too long."""


class TooManySessions(Error):
    """The limit on open sessions, or on open streams, is reached."""


class StepConflict(Error):
    """The number of a step does not follow from those before. `next_step` would."""

    def __init__(self, message: str, next_step: int) -> None:
        super().__init__(message)
        self.next_step = next_step
