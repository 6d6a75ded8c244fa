"""Fixtures that tests share. The services are a real uvicorn over a real Ray."""

import gc
import os
from contextlib import ExitStack

import pytest

from loadtest.harness import Service

# Otherwise a cold cache would have NumPy answer where a test expects the compiled kernels.
os.environ["INVGFT_WAIT_FOR_KERNELS"] = "1"

# An S3 client that finds no keys or no region asks a cloud's metadata address for them.
os.environ.pop("AWS_ENDPOINT_URL_S3", None)
os.environ.update(
    AWS_ACCESS_KEY_ID="test",
    AWS_SECRET_ACCESS_KEY="test",
    AWS_REGION="us-east-1",
    AWS_ENDPOINT_URL="http://127.0.0.1:9",
    AWS_EC2_METADATA_DISABLED="true",
)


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


def pytest_collection_modifyitems(items):
    """Starting a server takes seconds, so `make quick` leaves out the tests that need one."""
    for item in items:
        if {"service", "start_service", "postgres"} & set(item.fixturenames):
            item.add_marker(pytest.mark.slow)
