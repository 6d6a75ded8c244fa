"""The open sessions, by id."""

import asyncio
import secrets
from collections import OrderedDict
from collections.abc import Iterator
from contextlib import contextmanager

from invgft_service.metrics import Metrics
from invgft_service.sessions.errors import SessionExpired, TooManySessions, UnknownSession
from invgft_service.sessions.session import OpenSession, RecentAnswers
from invgft_service.sessions.worker import Checkpoint
from invgft_service.settings import Settings
from invgft_workers import Pool

SWEEP_SECONDS = 5  # between searches for expired sessions
_EXPIRED_IDS = 100_000  # remembered, to tell them from ids that were never issued


class Registry:
    """Opens, finds and expires sessions."""

    def __init__(self, settings: Settings, pool: Pool, metrics: Metrics) -> None:
        self._settings, self._pool, self._metrics = settings, pool, metrics
        self._open: dict[str, OpenSession] = {}
        self._expired: OrderedDict[str, None] = OrderedDict()
        self._answers = RecentAnswers(settings.max_session_bytes)
        self.streams = 0
        self._ended = metrics.counter("sessions_ended", "Sessions that have ended.", "how")
        metrics.gauge("sessions", "Sessions that are open.", lambda: len(self._open))
        metrics.gauge("streams", "WebSocket streams that are open.", lambda: self.streams)
        metrics.gauges(
            "session_bytes",
            "State of sessions.",
            "place",
            front=lambda: self._answers.nbytes,
            workers=lambda: sum(worker.state_bytes for worker in pool.workers()),
        )

    def open(self, checkpoint: Checkpoint, outputs: str) -> str:
        """The id of a new session. Raises TooManySessions."""
        self._check_room(len(self._open), "sessions")
        session_id = secrets.token_hex(16)
        self._open[session_id] = OpenSession(
            checkpoint, outputs, self._pool, self._answers, self._metrics
        )
        return session_id

    @contextmanager
    def counting_stream(self) -> Iterator[None]:
        """Count a stream as open for the length of the block, or raise TooManySessions."""
        self._check_room(self.streams, "streams")
        self.streams += 1
        try:
            yield
        finally:
            self.streams -= 1

    def find(self, session_id: str) -> OpenSession:
        """The session of that id. Raises UnknownSession or SessionExpired unless it is open."""
        session = self._open.get(session_id)
        if session is not None and self.seconds_left(session) > 0:
            return session
        if session is not None:
            self._expire(session_id)
        raise self._expiry() if session_id in self._expired else _unknown()

    def close(self, session_id: str) -> None:
        """End a session at its client's wish."""
        self.find(session_id).end(_unknown())
        del self._open[session_id]
        self._ended.labels("closed").inc()

    def seconds_left(self, session: OpenSession) -> float:
        """Until the session expires, if it takes no step."""
        idle = 0 if session.busy else asyncio.get_running_loop().time() - session.used
        return self._settings.session_idle_seconds - idle

    async def sweep(self) -> None:
        """Expire idle sessions, until cancelled."""
        while True:
            await asyncio.sleep(min(SWEEP_SECONDS, self._settings.session_idle_seconds))
            for session_id in [i for i, each in self._open.items() if self.seconds_left(each) <= 0]:
                self._expire(session_id)

    def _check_room(self, count: int, what: str) -> None:
        if count >= self._settings.max_sessions:
            raise TooManySessions(
                f"The service is at its limit of {count:,} open {what} (max_sessions). "
                "Close some, or try again later."
            )

    def _expire(self, session_id: str) -> None:
        self._open.pop(session_id).end(self._expiry())
        self._expired[session_id] = None
        if len(self._expired) > _EXPIRED_IDS:
            self._expired.popitem(last=False)
        self._ended.labels("expired").inc()

    def _expiry(self) -> SessionExpired:
        return SessionExpired(
            f"The session expired after {self._settings.session_idle_seconds:g} s without a step "
            "(session_idle_seconds). Open another, with the last x as its x0."
        )


def _unknown() -> UnknownSession:
    return UnknownSession(
        "There is no session with this id. It may have been closed, or the service restarted. "
        "Open another."
    )
