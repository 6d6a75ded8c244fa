"""Where the sessions of a service are kept.

Several front ends keep them in their database. A single one keeps them in its memory, since a write
to its disk would cost more than the step that it records.
"""

import json
import time
from collections import OrderedDict
from collections.abc import Collection
from typing import Any, NamedTuple, Protocol, Self

import numpy as np
import sqlalchemy as sql

from invgft._operations import COUNTS, Options
from invgft_service.database import Database
from invgft_service.database.tables import NOW, sessions
from invgft_service.sessions.errors import SessionExpired, TooManySessions, UnknownSession
from invgft_service.sessions.ledger import Ledger
from invgft_service.sessions.worker import Checkpoint
from invgft_service.settings import DAY, Settings

# Expired sessions are remembered, to tell them from ids that were never issued.
_REMEMBERED_IDS, _REMEMBERED_SECONDS = 100_000, DAY


class SessionRecord(NamedTuple):
    """All that a front end needs to take a session's next step. It is never changed in place."""

    checkpoint: Checkpoint
    outputs: str
    ledger: Ledger
    work: dict[str, int]  # the solver's counts, and the steps that failed
    version: int

    @classmethod
    def first(cls, checkpoint: Checkpoint, outputs: str) -> Self:
        """That of a new session."""
        ledger = Ledger(n=None if checkpoint.x is None else len(checkpoint.x))
        return cls(checkpoint, outputs, ledger, dict.fromkeys((*COUNTS, "failed"), 0), 0)


class SessionStore(Protocol):
    """The states of sessions, by id. Any call may raise DatabaseAway."""

    async def add(self, session_id: str, state: SessionRecord) -> None:
        """Keep a new session. Raises TooManySessions."""

    async def get(self, session_id: str) -> tuple[SessionRecord, float]:
        """A state, and the seconds since it was stored. Raises SessionGone."""

    async def replace(self, session_id: str, state: SessionRecord) -> bool:
        """Store a state. False unless the session is open and has the version before it."""

    async def remove(self, session_id: str) -> None:
        """Forget a session."""

    async def expire(self, busy: Collection[str]) -> int:
        """End the sessions that have been idle for too long, and return how many."""

    async def open_ids(self) -> Collection[str]:
        """The sessions that are open."""


class InMemory:
    """The sessions of a front end that is alone."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._open: dict[str, tuple[SessionRecord, float]] = {}
        self._expired: OrderedDict[str, None] = OrderedDict()

    async def add(self, session_id: str, state: SessionRecord) -> None:
        if len(self._open) >= self._settings.max_sessions:
            raise TooManySessions.at(self._settings.max_sessions, "sessions")
        self._open[session_id] = state, time.monotonic()

    async def get(self, session_id: str) -> tuple[SessionRecord, float]:
        if session_id in self._expired:
            raise SessionExpired.after(self._settings.session_idle_seconds)
        if session_id not in self._open:
            raise UnknownSession.explained()
        state, used = self._open[session_id]
        return state, time.monotonic() - used

    async def replace(self, session_id: str, state: SessionRecord) -> bool:
        stored = self._open.get(session_id)
        if follows := stored is not None and stored[0].version == state.version - 1:
            self._open[session_id] = state, time.monotonic()
        return follows

    async def remove(self, session_id: str) -> None:
        self._open.pop(session_id, None)

    async def expire(self, busy: Collection[str]) -> int:
        oldest = time.monotonic() - self._settings.session_idle_seconds
        idle = [key for key, (_, used) in self._open.items() if used <= oldest and key not in busy]
        for session_id in idle:
            del self._open[session_id]
            self._expired[session_id] = None
            if len(self._expired) > _REMEMBERED_IDS:
                self._expired.popitem(last=False)
        return len(idle)

    async def open_ids(self) -> Collection[str]:
        return self._open.keys()


_THIS, _OPEN = sessions.c.id == sql.bindparam("key"), ~sessions.c.expired
_GET = sql.select(sessions, (NOW - sessions.c.used_at).label("idle")).where(_THIS)
_REPLACE = (
    sessions.update()
    .where(_THIS, _OPEN, sessions.c.version == sql.bindparam("before"))
    .values(used_at=NOW)
)


class InDatabase:
    """The sessions of all front ends that share `database`. A step takes one statement."""

    def __init__(self, settings: Settings, database: Database) -> None:
        self._settings, self._database = settings, database

    async def add(self, session_id: str, state: SessionRecord) -> None:
        def add() -> None:
            with self._database.transaction(exclusive=True) as connection:
                count = connection.execute(sql.select(sql.func.count()).where(_OPEN)).scalar_one()
                if count >= self._settings.max_sessions:
                    raise TooManySessions.at(self._settings.max_sessions, "sessions")
                new = sessions.insert().values(id=session_id, used_at=NOW, expired=False)
                connection.execute(new, _to_row(state))

        await self._database.call(add)

    async def get(self, session_id: str) -> tuple[SessionRecord, float]:
        key = session_id if session_id.isalnum() else ""  # PostgreSQL refuses some characters
        rows = await self._database.call(self._database.rows, _GET, key=key)
        if not rows:
            raise UnknownSession.explained()
        if rows[0].expired:
            raise SessionExpired.after(self._settings.session_idle_seconds)
        return _from_row(rows[0]), rows[0].idle

    async def replace(self, session_id: str, state: SessionRecord) -> bool:
        row = _to_row(state)
        return bool(await self._change(_REPLACE, key=session_id, before=state.version - 1, **row))

    async def remove(self, session_id: str) -> None:
        await self._change(sessions.delete().where(_THIS), key=session_id)

    async def expire(self, busy: Collection[str]) -> int:
        def expire() -> int:
            oldest, in_use = NOW - self._settings.session_idle_seconds, sessions.c.id.in_(busy)
            forgotten = sessions.c.expired & (sessions.c.used_at < oldest - _REMEMBERED_SECONDS)
            idle = sessions.update().where(_OPEN, sessions.c.used_at <= oldest, ~in_use)
            # Exclusive, since two sweeps that lock rows in different orders would deadlock.
            with self._database.transaction(exclusive=True) as connection:
                if busy:  # so that other front ends spare them too
                    connection.execute(sessions.update().where(in_use).values(used_at=NOW))
                connection.execute(sessions.delete().where(forgotten))
                return connection.execute(idle.values(expired=True, state="", x=None)).rowcount

        return await self._database.call(expire)

    async def open_ids(self) -> Collection[str]:
        query = sql.select(sessions.c.id).where(_OPEN)
        return {row.id for row in await self._database.call(self._database.rows, query)}

    async def _change(self, statement: sql.Executable, **values: Any) -> int:
        return await self._database.call(self._database.change, statement, **values)


def _to_row(state: SessionRecord) -> dict[str, Any]:
    options, predictor, x, solved = state.checkpoint
    described = {
        "options": {name: getattr(options, name) for name in options.names()},
        "predictor": predictor,
        "solved": solved,
        "outputs": state.outputs,
        "ledger": {name: getattr(state.ledger, name) for name in Ledger.__slots__},
        "work": state.work,
    }
    packed = None if x is None else x.astype("<f8").tobytes()
    return {"version": state.version, "state": json.dumps(described), "x": packed}


def _from_row(row: Any) -> SessionRecord:
    given = json.loads(row.state)
    x = None if row.x is None else np.frombuffer(row.x, "<f8").astype(float)
    checkpoint = Checkpoint(Options.parse(given["options"]), given["predictor"], x, given["solved"])
    ledger = Ledger(**given["ledger"])
    ledger.last = ledger.last and (ledger.last[0], ledger.last[1])  # JSON has no tuples
    return SessionRecord(checkpoint, given["outputs"], ledger, given["work"], row.version)
