"""The manual's sample for Ray Data, on a Ray that keeps to itself."""

import sys

import pytest

from tests.test_manual import ROOT, run, samples

pytestmark = pytest.mark.slow


def test_the_sample_solves_its_rows(tmp_path):
    sample = samples(ROOT / "docs/datasets.md", "py")[0]
    script = f"from invgft_workers import connect\nwith connect(None, 1):\n    exec({sample!r})"
    assert "'status': 'converged'" in run([sys.executable, "-c", script], tmp_path)
