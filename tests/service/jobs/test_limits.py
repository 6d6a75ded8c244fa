"""A service with tight limits, and with a small disk where one can be mounted."""

import socket
import subprocess
from contextlib import ExitStack
from pathlib import Path

import httpx
import numpy as np
import pytest

from loadtest.harness import SERVE, Service, wait_for
from tests.service.jobs.calls import (
    ENDLESS,
    arrays,
    finish,
    look,
    npy,
    post,
    refusal,
    result,
    submit,
    until,
    vectors,
)

pytestmark = pytest.mark.slow

DISK_BYTES = 8 << 20
RETENTION_SECONDS = 8


def on_small_disk(folder):
    """What to run a command under, so that it alone sees a small disk at `folder`."""
    mount = f'mount -t tmpfs -o size={DISK_BYTES} small "$0" && exec "$@"'
    prefix = ["unshare", "--mount", "sh", "-c", mount, str(folder)]
    try:
        subprocess.run([*prefix, "true"], check=True, capture_output=True)
    except (OSError, subprocess.CalledProcessError):
        return []
    return prefix


@pytest.fixture(scope="module")
def tight(tmp_path_factory):
    folder = tmp_path_factory.mktemp("data")
    with Service(
        command=[*on_small_disk(folder), *SERVE],
        data_dir=folder,
        workers=1,
        max_upload_bytes=2 * DISK_BYTES,
        max_queued_jobs=2,
        max_queued_job_bytes=1 << 20,
        job_retention_seconds=RETENTION_SECONDS,
    ) as service:
        yield service


@pytest.fixture
def disk(tight):
    """The data folder as the service sees it."""
    if (tight.data_dir / "jobs.sqlite").exists():
        pytest.skip("A small disk cannot be mounted here.")
    return Path(f"/proc/{tight.pid}/root{tight.data_dir}")


@pytest.fixture(autouse=True)
def no_jobs_left(tight):
    """A job that expired during a later test would make room on its disk."""
    yield
    for job in tight.http.get("/jobs").json():
        tight.http.delete(f"/jobs/{job['id']}")


@pytest.fixture
def endless(tight):
    return submit(tight, ENDLESS)


def test_an_upload_over_the_limit_is_refused(tight):
    assert "max_upload_bytes" in refusal(post(tight, bytes(2 * DISK_BYTES + 1)), 413)


def test_the_queue_is_bounded_in_bytes_and_in_count(tight, endless):
    too_large = post(tight, vectors(50_000, n=3))
    assert "max_queued_job_bytes" in refusal(too_large, 429)
    second = submit(tight, ENDLESS)
    too_many = post(tight, vectors(1, n=3))
    assert "max_queued_jobs" in refusal(too_many, 429)
    assert too_many.headers["Retry-After"] == too_large.headers["Retry-After"] == "10"
    tight.http.post(f"/jobs/{second}/cancel")
    finish(tight, submit(tight, vectors(1, n=3)))


def connect(service, request):
    url = httpx.URL(service.url)
    client = socket.create_connection((url.host, url.port))
    client.sendall(request.encode())
    return client


def test_uploads_take_no_room_for_what_they_have_not_sent(tight):
    head = "POST /jobs/inverse HTTP/1.1\r\nHost: localhost\r\nContent-Length: 1048000\r\n\r\n0"
    with ExitStack() as stack:
        for _ in range(4):
            stack.enter_context(connect(tight, head))
        wait_for(lambda: tight.metric("invgft_buffered_bytes") == 4, seconds=15)
        finish(tight, submit(tight, vectors(1000, n=3)))


def test_downloads_leave_the_disk_to_the_jobs(tight, disk):
    z = vectors(DISK_BYTES // 3500, n=10)  # its result takes nearly a third of the disk
    job_id = submit(tight, z)
    finish(tight, job_id)
    path = f"/jobs/{job_id}/result"
    with ExitStack() as stack:
        for _ in range(3):
            client = stack.enter_context(
                connect(tight, f"GET {path} HTTP/1.1\r\nHost: localhost\r\n\r\n")
            )
            assert client.recv(12) == b"HTTP/1.1 200"
        assert "NPZ and NPY need" in refusal(tight.http.get(f"{path}?format=csv"), 507)
        assert [each for each in disk.glob("downloads/*/**/*") if each.is_file()] == []
        finish(tight, submit(tight, z))


def test_a_full_disk_still_gives_up_its_results(tight, disk):
    job_id = submit(tight, vectors(10, n=3))
    finish(tight, job_id)
    with pytest.raises(OSError, match="No space left"):
        (disk / "filler").write_bytes(bytes(DISK_BYTES))
    try:
        assert arrays(tight, job_id)["converged"].all()
        assert result(tight, job_id, format="json").json()["failed"] == 0
    finally:
        (disk / "filler").unlink()


@pytest.mark.parametrize("chunked", [False, True])
def test_an_upload_that_the_disk_cannot_hold_is_refused(tight, disk, chunked):
    body, before = npy(np.zeros((DISK_BYTES // 24, 3))), set((disk / "jobs").iterdir())
    assert "is full" in refusal(post(tight, iter([body]) if chunked else body), 507)
    assert set((disk / "jobs").iterdir()) <= before


def test_a_job_whose_result_cannot_fit_fails_before_it_fills_the_disk(tight, disk):
    job = finish(tight, submit(tight, np.zeros((DISK_BYTES // 100, 3))), "failed")
    assert "is full: the job needs" in job["error"]
    assert job["done"] == 0
    wait_for(lambda: not (disk / "jobs" / job["id"]).exists())


def test_a_disk_that_others_fill_fails_the_job_and_harms_nothing_else(tight, disk, endless):
    until(tight, endless, lambda job: job["done"])
    with pytest.raises(OSError, match="No space left"):
        (disk / "filler").write_bytes(bytes(DISK_BYTES))
    assert "is full" in finish(tight, endless, "failed")["error"]
    assert tight.http.post("/inverse", json={"z": [0.5]}).json()["converged"]
    (disk / "filler").unlink()
    assert arrays(tight, submit(tight, vectors(2, n=3)))["converged"].all()


def test_a_finished_job_expires_and_an_unfinished_one_does_not(tight, endless):
    job_id = submit(tight, vectors(1, n=3))
    wait_for(lambda: tight.http.get(f"/jobs/{job_id}").status_code == 404)
    assert look(tight, endless)["expires_at"] is None
