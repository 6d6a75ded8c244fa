"""The sessions that this front end has served, by id."""

import asyncio
import logging
import secrets
import time
from collections.abc import Iterator
from contextlib import contextmanager

from invgft_service.database import Database
from invgft_service.database.errors import DatabaseAway
from invgft_service.metrics import Metrics
from invgft_service.sessions.errors import (
    SessionExpired,
    SessionGone,
    TooManySessions,
    UnknownSession,
)
from invgft_service.sessions.session import OpenSession, RecentAnswers
from invgft_service.sessions.store import InDatabase, InMemory, SessionRecord, SessionStore
from invgft_service.settings import Settings
from invgft_workers import Pool

log = logging.getLogger(__name__)

SWEEP_SECONDS = 5  # between searches for sessions that have ended


class Registry:
    """Opens, finds and expires sessions. One that is not open raises SessionGone."""

    def __init__(
        self, settings: Settings, database: Database, pool: Pool, metrics: Metrics
    ) -> None:
        self._settings, self._pool, self._metrics = settings, pool, metrics
        self._store: SessionStore = (
            InDatabase(settings, database) if database.shared else InMemory(settings)
        )
        self._served: dict[str, OpenSession] = {}
        self._answers = RecentAnswers(settings.max_session_bytes)
        self.streams = 0
        self._ended = metrics.counter("sessions_ended", "Sessions that have ended.", "how")
        metrics.gauge("sessions", "Open sessions that were served here.", self._served.__len__)
        metrics.gauge("streams", "WebSocket streams that are open.", lambda: self.streams)
        metrics.gauges(
            "session_bytes",
            "State of sessions.",
            "place",
            front=lambda: self._answers.nbytes,
            workers=lambda: sum(worker.state_bytes for worker in pool.workers()),
        )

    async def open(self, state: SessionRecord) -> str:
        """The id of a new session. Raises TooManySessions."""
        session_id = secrets.token_hex(16)
        await self._store.add(session_id, state)
        self._serve(session_id, state)
        return session_id

    @contextmanager
    def counting_stream(self) -> Iterator[None]:
        """Count a stream as open for the length of the block, or raise TooManySessions."""
        if self.streams >= self._settings.max_sessions:
            raise TooManySessions.at(self._settings.max_sessions, "streams")
        self.streams += 1
        try:
            yield
        finally:
            self.streams -= 1

    async def find(self, session_id: str) -> OpenSession:
        """A session, to take steps. If it has ended at another front end, the steps will say so."""
        session, limit = self._served.get(session_id), self._settings.session_idle_seconds
        if session is not None and time.monotonic() - session.used < limit:
            return session
        state, _ = await self.read(session_id)
        return self._served.get(session_id) or self._serve(session_id, state)

    async def read(self, session_id: str) -> tuple[SessionRecord, float]:
        """The state of a session, and the seconds until it expires if it takes no step."""
        state, idle = await self._store.get(session_id)
        session, limit = self._served.get(session_id), self._settings.session_idle_seconds
        if session is not None and session.busy:
            return state, limit
        if idle >= limit:
            await self._sweep_once()  # which frees its place now
            raise SessionExpired.after(limit)
        return state, limit - idle

    async def close(self, session_id: str) -> None:
        """End a session at its client's wish."""
        await self.read(session_id)
        await self._store.remove(session_id)
        self._drop(session_id, UnknownSession.explained())
        self._ended.labels("closed").inc()

    async def sweep(self) -> None:
        """Expire idle sessions, and drop those that have ended elsewhere, until cancelled."""
        while True:
            await asyncio.sleep(min(SWEEP_SECONDS, self._settings.session_idle_seconds))
            try:
                await self._sweep_once()
            except DatabaseAway:
                pass
            except Exception:
                log.exception("Could not expire the idle sessions")

    async def _sweep_once(self) -> None:
        served = set(self._served)  # before the store is read, which may miss a newer session
        if expired := await self._store.expire({key for key in served if self._served[key].busy}):
            self._ended.labels("expired").inc(expired)
        for session_id in served.difference(await self._store.open_ids() if served else ()):
            try:
                await self._store.get(session_id)
            except SessionGone as reason:
                self._drop(session_id, reason)

    def _serve(self, session_id: str, state: SessionRecord) -> OpenSession:
        parts = self._store, self._pool, self._answers, self._metrics
        session = self._served[session_id] = OpenSession(session_id, state, *parts)
        return session

    def _drop(self, session_id: str, reason: SessionGone) -> None:
        if session := self._served.pop(session_id, None):
            session.end(reason)
