"""`invgft jobs` and `invgft bench`."""

import json
import re
import subprocess
import sys

import numpy as np
import pytest

import invgft
from tests.service.jobs.calls import ENDLESS, counts, submit, vectors

STUDY = ["--design=wishart:n=6", "--design=toeplitz:n=5", "--method=broyden", "--replications=9"]


@pytest.fixture
def run(invgft_command, service, monkeypatch):
    """Runs a command against the service, and expects an exit code."""
    monkeypatch.setenv("INVGFT_URL", service.url)

    def run(*arguments, code=0):
        ran = invgft_command(*arguments)
        assert ran.code == code, ran.err
        return ran

    return run


def test_a_file_is_submitted_listed_followed_fetched_and_deleted(run):
    np.save("z.npy", z := vectors(5, n=4))
    job_id = run("jobs", "submit", "inverse", "z.npy", "--order=row", "--outputs=C").out.strip()
    assert "5 done, of which 0 failed" in run("jobs", "follow", job_id).err
    assert re.search(rf"{job_id} +inverse +succeeded +5/5 +0 .* z.npy", run("jobs", "list").out)
    shown = json.loads(run("jobs", "show", job_id).out)
    assert shown["parameters"] == {"filename": "z.npy", "order": "row", "outputs": ["C"]}

    run("jobs", "fetch", job_id, "-o", "C.npy")
    np.testing.assert_allclose(np.load("C.npy"), invgft.inverse(z, order="row").C, atol=1e-12)
    run("jobs", "delete", job_id)
    assert "no job with this id" in run("jobs", "show", job_id, code=1).err


def test_a_bad_item_is_named_and_the_result_is_still_saved(run):
    np.save("C.npy", [np.eye(2), np.ones((2, 2))])
    job_id = run("jobs", "submit", "forward", "C.npy").out.strip()
    assert "Item 1: " in run("jobs", "fetch", job_id, "-o", "z.npy", code=2).err
    np.testing.assert_equal(np.load("z.npy"), [[0], [np.nan]])


def test_a_cancelled_job_has_nothing_to_fetch(run, service, tmp_path):
    job_id = submit(service, ENDLESS)
    assert run("jobs", "cancel", job_id).out == "cancelled\n"
    assert "was cancelled" in run("jobs", "fetch", job_id, "-o", "out.json", code=1).err
    assert list(tmp_path.iterdir()) == []


def test_bench_gives_the_same_counts_on_one_embedded_worker_as_on_a_service(run, service, tmp_path):
    table = run("bench", *STUDY, "--server", service.url, "-o", "served.json").out
    assert re.search(r"Wishart, n = 6\n9 draws.*broyden.*default.*Toeplitz", table, re.DOTALL)
    assert "Wishart, n = 6" in (tmp_path / "report.html").read_text()

    command = [sys.executable, "-m", "invgft_service", "bench", *STUDY, "--workers=1"]
    subprocess.run([*command, "-o", "own.json"], check=True)
    served, own = (json.loads((tmp_path / f"{n}.json").read_text()) for n in ("served", "own"))
    assert counts(own) == counts(served)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["bench", "--preset=tabel1"], "Did you mean 'table1'"),
        (["bench", "--method=newton"], "Name a preset"),
        (["bench", "-o", "out.npz"], ".json or .csv"),
        (["bench", "--report=missing/report.html"], "a folder that exists"),
        (["jobs", "fetch", "0" * 32, "-o", "out.cvs"], "Did you mean 'csv'"),
        (["jobs", "list", "--state=done"], "'succeeded'"),
    ],
)
def test_a_mistake_is_refused_before_any_work(run, arguments, cause):
    assert cause in run(*arguments, code=2).err
