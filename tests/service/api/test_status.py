"""/healthz and /readyz say what the pool says. tests/workers has the pool's side, on a real Ray."""

import asyncio
from types import SimpleNamespace

import httpx
import pytest

from invgft import InvalidInput
from invgft_service.server.app import create_app
from invgft_service.settings import Settings


@pytest.mark.parametrize(
    "started, ready, failure, statuses, words",
    [
        (False, True, None, [200, 503], "starting"),
        (True, True, None, [200, 200], '"workers":0'),
        (True, False, None, [200, 503], "No worker"),
        (True, False, "Ray has ended.", [503, 503], "Ray has ended."),
    ],
    ids=["starting", "elastic at rest", "stranded", "failed"],
)
def test_the_probes_follow_the_pool(started, ready, failure, statuses, words):
    app = create_app(Settings(), SimpleNamespace(ready=ready, failure=failure, size=0), None)
    app.state.started = started

    async def probe():
        transport = httpx.ASGITransport(app)
        async with httpx.AsyncClient(transport=transport, base_url="http://localhost") as client:
            return await client.get("/healthz"), await client.get("/readyz")

    health, readiness = asyncio.run(probe())
    assert [health.status_code, readiness.status_code] == statuses
    assert words in readiness.text


def test_a_prefix_that_could_be_taken_for_a_route_is_refused():
    with pytest.raises(InvalidInput, match="/jobs/inverse"):
        create_app(Settings(root_path="/jobs/inverse"), None, None)
