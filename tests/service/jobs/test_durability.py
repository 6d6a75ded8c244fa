"""Jobs outlive the service, its workers and its release."""

import datetime
import io
import os
import signal
import sqlite3
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from types import SimpleNamespace

import numpy as np
import pyarrow.parquet as pq
import pytest

import invgft
from loadtest.harness import Service, wait_for
from loadtest.jobs import AS_ON_A_CLUSTER
from tests.service.jobs import stored
from tests.service.jobs.calls import (
    ENDLESS,
    SLOW,
    arrays,
    counts,
    finish,
    look,
    post,
    refusal,
    result,
    submit,
    until,
    vectors,
)

pytestmark = pytest.mark.slow

Z = vectors(400, n=20)
STUDY = {"designs": ["wishart:n=20"], "methods": ["fixed-point"], "replications": 200}


def chunk_times(data_dir, job_id):
    """When each chunk that counts as finished was written."""
    with closing(sqlite3.connect(data_dir / "jobs.sqlite")) as database:
        rows = database.execute("SELECT chunk FROM finished_chunks WHERE job = ?", [job_id])
        paths = [data_dir / "jobs" / job_id / "output" / f"{chunk:08d}.arrow" for (chunk,) in rows]
    return {path.name: path.stat().st_mtime_ns for path in paths}


@pytest.fixture(scope="module")
def crash(tmp_path_factory):
    """A service killed in the middle of two jobs with a third in its queue, and its successor.

    The successor also finds the jobs of the data folder in format 1.
    """
    data_dir = stored.unpack(1, tmp_path_factory.mktemp("data"))
    settings = {"data_dir": data_dir, "job_retention_seconds": 1e12}
    with Service(max_running_jobs=2, **settings) as doomed:
        file, study = submit(doomed, Z, key="before the crash", **SLOW), submit(doomed, STUDY)
        queued = submit(doomed, Z[:3])
        for job_id in (study, file):
            until(doomed, job_id, lambda job: job["done"])
        assert look(doomed, queued)["state"] == "queued"
        doomed.kill()
    finished = chunk_times(data_dir, file)
    with Service(**settings) as service:
        yield SimpleNamespace(
            service=service, file=file, study=study, queued=queued, finished=finished
        )


@pytest.fixture(scope="module")
def distant(tmp_path_factory):
    """A service whose workers are sent bytes, as on a cluster. Its data folder is in format 2."""
    data_dir = stored.unpack(2, tmp_path_factory.mktemp("data"))
    settings = {"data_dir": data_dir, "job_retention_seconds": 1e12, "workers": 1}
    with Service(command=AS_ON_A_CLUSTER, **settings) as service:
        yield service


@pytest.fixture(params=["format 1", "format 2"])
def successor(request):
    """A service that has found a stored data folder."""
    if request.param == "format 1":
        return request.getfixturevalue("crash").service
    return request.getfixturevalue("distant")


def test_a_file_job_resumes_without_redoing_chunks_and_gives_the_same_result(crash, service):
    resumed = arrays(crash.service, crash.file)
    written = chunk_times(crash.service.data_dir, crash.file)
    assert 0 < len(crash.finished) < len(written)
    assert crash.finished.items() <= written.items()
    assert look(crash.service, crash.file)["done"] == len(Z)
    np.testing.assert_equal(resumed, arrays(service, submit(service, Z, **SLOW)))


def test_a_benchmark_resumes_and_gives_the_same_counts(crash, service):
    resumed = result(crash.service, crash.study).json()
    assert look(crash.service, crash.study)["done"] == 400
    assert counts(resumed) == counts(result(service, submit(service, STUDY)).json())


def test_a_queued_job_and_a_key_survive(crash):
    assert finish(crash.service, crash.queued)["done"] == 3
    assert submit(crash.service, Z, key="before the crash", **SLOW) == crash.file


def test_the_finished_jobs_of_a_stored_folder_still_give_their_results(successor):
    service, ids = successor, stored.ids(successor)
    inverse = look(service, ids["inverse"])
    assert [(row["index"], row["key"]) for row in inverse["failures"]] == [(1, "2024-01-03")]
    C = arrays(service, ids["inverse"])["C"]
    np.testing.assert_allclose(C[0], invgft.inverse([0.1, 0.2, 0.3]).C, atol=1e-12)
    assert "2024-01-02" in result(service, ids["inverse"], format="csv").text
    np.testing.assert_allclose(arrays(service, ids["forward"])["z"], [np.arctanh(0.5)])
    assert result(service, ids["benchmark"]).json()["rows"][0]["draws"] == 3
    assert "Wishart" in service.http.get(f"/jobs/{ids['benchmark']}/report").text
    assert look(service, ids["cancelled"])["state"] == "cancelled"
    assert "Use a new key" in refusal(post(service, stored.TABLE[:-1] + b"1", key="stored"), 422)


def test_the_unfinished_jobs_of_a_stored_folder_finish(successor):
    service, ids = successor, stored.ids(successor)
    for name in ids.keys() & {"half done", "unread", "staged"}:
        x = arrays(service, ids[name])["x"]
        np.testing.assert_allclose(x, invgft.inverse(stored.Z).x, atol=1e-12)
    assert result(service, ids["queued benchmark"]).json()["rows"][0]["draws"] == 3


def test_a_folder_in_format_2_keeps_its_key_types_and_its_dataset_job(distant):
    ids = stored.ids(distant)
    assert submit(distant, stored.TABLE, key="stored") == ids["inverse"]
    table = pq.read_table(io.BytesIO(result(distant, ids["dated"], format="parquet").content))
    assert table["date"][0].as_py() == datetime.date(2024, 1, 2)
    assert result(distant, ids["dataset"]).json()["rows"] == 2
    assert {path.name for path in (distant.data_dir / "jobs").iterdir()} <= {*ids.values()}


def test_a_shutdown_does_not_wait_for_those_who_wait(distant):
    job_id = submit(distant, ENDLESS)
    with ThreadPoolExecutor(1) as thread:
        waiting = thread.submit(distant.http.get, f"/jobs/{job_id}?wait=1000")
        wait_for(lambda: distant.metric("invgft_requests_in_progress") or waiting.done())
        assert distant.stop() == 0
        assert waiting.result().json()["state"] in ("queued", "running")


def test_a_second_service_on_the_folder_is_refused(crash):
    command = [sys.executable, "-m", "invgft_service", "serve", "--port=0"]
    second = subprocess.run(
        [*command, f"--data-dir={crash.service.data_dir}"], capture_output=True, text=True
    )
    assert second.returncode == 1
    assert "Another invgft service is using the data folder" in second.stderr


def test_a_job_outlives_its_workers(crash):
    service = crash.service
    undisturbed = arrays(service, crash.file)
    job_id = submit(service, Z, **SLOW)
    until(service, job_id, lambda job: job["done"])
    for pid in service.worker_pids():
        os.kill(pid, signal.SIGKILL)
    np.testing.assert_equal(arrays(service, job_id), undisturbed)
    assert service.metric("invgft_worker_retries_total") > 0
