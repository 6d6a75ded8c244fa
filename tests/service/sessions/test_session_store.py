"""The two places where sessions are kept."""

from contextlib import closing

import numpy as np
import pytest

from invgft._operations import Options
from invgft_service.database import open_database
from invgft_service.sessions.errors import SessionExpired, TooManySessions, UnknownSession
from invgft_service.sessions.ledger import Ledger
from invgft_service.sessions.store import InDatabase, InMemory, SessionRecord
from invgft_service.sessions.worker import Checkpoint
from invgft_service.settings import Settings

pytestmark = pytest.mark.anyio

FIRST = SessionRecord.first(Checkpoint(Options(tol=1e-9, order="row"), False, None), "C,x")


@pytest.fixture
def anyio_backend():
    return "asyncio"


@pytest.fixture
def store(database_url, tmp_path):
    """In it a session expires as soon as somebody looks for idle ones."""
    settings = Settings(max_sessions=2, session_idle_seconds=1e-9)
    if database_url is None:
        yield InMemory(settings)
    else:
        with closing(open_database(tmp_path, database_url)) as database:
            database.upgrade()
            yield InDatabase(settings, database)


async def test_a_state_replaces_only_the_version_before_it(store):
    await store.add("a", FIRST)
    assert (await store.get("a"))[0] == FIRST
    checkpoint = FIRST.checkpoint._replace(x=np.array([0.1, -1 / 3]), solved=True)
    second = SessionRecord(checkpoint, "C,x", Ledger(2, 1, 1, 1, (0, "digest")), {"failed": 1}, 1)
    assert await store.replace("a", second)
    assert not await store.replace("a", FIRST._replace(version=1))
    np.testing.assert_equal(stored := (await store.get("a"))[0], second)
    assert stored.ledger.last == (0, "digest")
    await store.remove("a")
    assert not await store.replace("a", second._replace(version=2))
    for session_id in ("a", "\0"):
        with pytest.raises(UnknownSession):
            await store.get(session_id)


async def test_sessions_are_counted_and_expire_unless_they_are_busy(store):
    for session_id in "ab":
        await store.add(session_id, FIRST)
    with pytest.raises(TooManySessions):
        await store.add("c", FIRST)
    assert await store.expire(busy={"b"}) == 1
    with pytest.raises(SessionExpired):
        await store.get("a")
    assert not await store.replace("a", FIRST._replace(version=1))
    await store.add("c", FIRST)
    assert set(await store.open_ids()) == {"b", "c"}
