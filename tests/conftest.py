"""Fixtures that tests share. The services are a real uvicorn over a real Ray."""

import gc
from contextlib import ExitStack

import pytest

from loadtest.harness import Service


@pytest.fixture(scope="session")
def service():
    """A service with two workers and default limits, which all tests share. Leave it running."""
    with Service() as running:
        yield running


@pytest.fixture
def start_service():
    """Starts private services with the given settings, and stops them after the test."""
    with ExitStack() as stack:
        yield lambda **settings: stack.enter_context(Service(**settings))


@pytest.fixture
def no_collections():
    """Whatever a reference cycle holds stays alive for the length of the test."""
    gc.disable()
    yield
    gc.enable()
