import pytest

from invgft_service.formats import _mat


@pytest.fixture(autouse=True)
def mat_without_a_child(request, monkeypatch):
    """Starting a process for each MAT file is left to the tests that are slow anyway."""
    if not request.node.get_closest_marker("slow"):
        monkeypatch.setattr(_mat, "_variables_from_child", _mat._variables)
