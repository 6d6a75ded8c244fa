"""What the front end holds: shedding load, and letting go of what it has refused."""

import asyncio
import time
import weakref
from contextlib import ExitStack

import httpx
import numpy as np
import pytest

from invgft_service.api.budget import Budget, Claim
from invgft_service.api.gate import Gate
from invgft_service.metrics import Metrics
from invgft_service.problems import Problem
from invgft_service.settings import Settings
from invgft_workers import Overloaded


async def fall_behind(budget):
    while budget.manageable > 256:
        time.sleep(0.2)  # noqa: ASYNC251
        await asyncio.sleep(0)


async def flood():
    budget = Budget(Settings())
    pacing = asyncio.create_task(budget.keep_pace())
    with ExitStack() as requests:
        for _ in range(255):
            requests.enter_context(Claim(budget))
        await fall_behind(budget)
        with Claim(budget) as last:
            with pytest.raises(Overloaded, match="front end"):
                last.add(1 << 20)
            last.add(100)
            with pytest.raises(Overloaded, match="front end"):
                requests.enter_context(Claim(budget))
    while budget.manageable < budget.max_requests:  # noqa: ASYNC110
        await asyncio.sleep(0.01)
    with ExitStack() as requests:
        for _ in range(1000):
            requests.enter_context(Claim(budget)).add(1 << 20)
    pacing.cancel()


@pytest.mark.slow
def test_a_late_loop_refuses_large_requests_first_and_then_recovers():
    asyncio.run(flood())


@pytest.mark.usefixtures("no_collections")
def test_a_refused_request_is_freed_at_once():
    bodies = []

    async def refuse(scope, receive, send):
        body = np.zeros(10)
        bodies.append(weakref.ref(body))
        raise Problem(429, "Too many.", retry_after=3, limit=10)

    async def post():
        transport = httpx.ASGITransport(Gate(refuse, Settings(), Metrics(None), direct=[]))
        async with httpx.AsyncClient(transport=transport) as client:
            return await client.post("http://localhost/inverse")

    reply = asyncio.run(post())
    assert (reply.headers["Retry-After"], reply.json()["limit"]) == ("3", 10)
    assert [body() for body in bodies] == [None]
