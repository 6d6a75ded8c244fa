"""A real PostgreSQL, for the tests that need one."""

import pytest

from loadtest.programs import Postgres, find_program


@pytest.fixture(scope="session")
def postgres():
    """A server that all tests share. Leave it running."""
    if not find_program("initdb"):
        pytest.skip("PostgreSQL is not installed.")
    with Postgres() as running:
        yield running


@pytest.fixture(params=["sqlite", pytest.param("postgres", marks=pytest.mark.slow)])
def database_url(request):
    """The setting for an empty database of each kind."""
    if request.param == "postgres":
        return request.getfixturevalue("postgres").new_database()
    return None
