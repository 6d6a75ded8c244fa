"""Shedding load while the event loop is behind."""

import asyncio
import time
from contextlib import ExitStack

import pytest

from invgft_service.api.budget import Budget, Claim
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


def test_a_late_loop_refuses_large_requests_first_and_then_recovers():
    asyncio.run(flood())
