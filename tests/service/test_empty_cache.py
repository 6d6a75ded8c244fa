"""The service and the command while another process compiles the kernels."""

import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

import invgft
from invgft._kernels import cache
from invgft_service.client import Client

Z = np.random.default_rng(0).normal(0, 0.3, (4, 6))


@pytest.fixture
def expected(tmp_path, monkeypatch):
    """The compiled kernels' solution. Later processes find an empty cache whose lock is taken."""
    solution = invgft.inverse(Z)
    monkeypatch.setenv("INVGFT_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setenv("INVGFT_WAIT_FOR_KERNELS", "0")
    with cache.open_lock(tmp_path / "cache", "compiler") as lock:
        assert cache.take_lock(lock, wait=False)
        yield solution
    assert [file.name for file in (tmp_path / "cache").iterdir()] == ["compiler.lock"]


def test_the_service_is_ready_and_answers(expected, start_service):
    with Client(start_service(workers=1).url) as client:
        found = client.inverse(Z)
        assert set(found.kernel) == {"array"}
        assert_allclose(found.C, expected.C, rtol=0, atol=1e-13)
        assert_allclose(client.forward(expected.C), Z, rtol=0, atol=1e-12)
        with client.session() as session:
            assert_allclose([session.step(z).C for z in Z], expected.C, rtol=0, atol=1e-13)


@pytest.mark.slow
def test_the_command_answers(expected, tmp_path):
    np.save(tmp_path / "z.npy", Z)
    command = [sys.executable, "-m", "invgft_service", "inverse", "z.npy", "-o", "C.npy"]
    subprocess.run(command, cwd=tmp_path, check=True)
    assert_allclose(np.load(tmp_path / "C.npy"), expected.C, rtol=0, atol=1e-13)
