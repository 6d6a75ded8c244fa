"""Settings from the environment."""

import pytest

from invgft import InvalidInput
from invgft_service.settings import Settings


def test_the_variables_that_kubernetes_adds_are_ignored(monkeypatch):
    monkeypatch.setenv("INVGFT_PORT", "tcp://10.96.0.7:80")
    monkeypatch.setenv("INVGFT_PORT_80_TCP_PORT", "80")
    monkeypatch.setenv("INVGFT_SERVICE_HOST", "10.96.0.7")
    assert (Settings.load().port, Settings.load(port=9).port) == (8000, 9)
    monkeypatch.setenv("INVGFT_PORT", "eighty")
    with pytest.raises(InvalidInput, match="INVGFT_PORT"):
        Settings.load()


@pytest.mark.parametrize("given, prefix", [("/", ""), ("gft", "/gft"), ("/a/b-1/", "/a/b-1")])
def test_a_prefix_may_have_or_lack_its_slashes(given, prefix):
    assert Settings.load(root_path=given).root_path == prefix


@pytest.mark.parametrize("given", ["https://example.org/gft", "/a b", "/a?b"])
def test_a_prefix_is_a_plain_path(given):
    with pytest.raises(InvalidInput, match="INVGFT_ROOT_PATH"):
        Settings.load(root_path=given)
