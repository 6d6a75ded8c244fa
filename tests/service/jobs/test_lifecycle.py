"""Benchmark jobs, and what all jobs share: listing, cancelling, deleting and repeating."""

import csv
import io
import socket
from concurrent.futures import ThreadPoolExecutor

import httpx
import numpy as np
import pytest

from invgft_service.client import Client
from invgft_service.study import Study, run_unit, summarize
from loadtest.harness import wait_for
from tests.service.jobs.calls import (
    ENDLESS,
    counts,
    files_of,
    finish,
    look,
    post,
    refusal,
    result,
    submit,
    until,
    vectors,
)

STUDY = {"designs": ["wishart:n=8", "gaussian:n=6"], "methods": ["newton"], "replications": 40}


def test_a_benchmark_gives_the_counts_of_one_process_as_json_csv_and_a_page(service):
    job_id = submit(service, STUDY)
    study = Study(**STUDY)
    expected = summarize(study, [record for cell in study.cells() for record in run_unit(cell)])
    assert counts(result(service, job_id).json()) == counts(expected)
    assert look(service, job_id)["done"] == look(service, job_id)["total"] == 160
    wait_for(lambda: files_of(service, job_id) == ["result.json.gz"])

    table = list(csv.DictReader(io.StringIO(result(service, job_id, format="csv").text)))
    assert [row["method"] for row in table] == ["newton", "default"] * 2
    report = service.http.get(f"/jobs/{job_id}/report")
    assert report.headers["content-type"].startswith("text/html")
    assert "Wishart, n = 8" in report.text


@pytest.mark.parametrize(
    ("study", "status", "cause"),
    [
        ({}, 422, "Name a preset"),
        ({"designs": ["wishard"]}, 422, "Did you mean 'wishart'"),
        ({"designs": ["wishart"], "replications": 10**12}, 422, "replications"),
        ({"designs": ["wishart:n=5000"]}, 413, "max_n"),
        ({"designs": ["wishart:n=4000"], "replications": 1000}, 413, "max_benchmark_seconds"),
    ],
)
def test_a_bad_or_absurd_study_is_refused(service, study, status, cause):
    assert cause in refusal(post(service, study), status)


def test_a_running_job_shows_progress_lets_requests_pass_and_can_be_cancelled(service):
    job_id = submit(service, ENDLESS)
    job = until(service, job_id, lambda job: job["done"] and job["seconds_left"])
    assert job["state"] == "running"
    assert service.metric("invgft_jobs", state="running") == 1
    assert service.http.post("/inverse", json={"z": [0.5]}).json()["converged"]
    assert "state is running" in refusal(service.http.get(f"/jobs/{job_id}/result"), 409)

    first, again = (service.http.post(f"/jobs/{job_id}/cancel").json() for _ in range(2))
    assert first == again
    assert (first["state"], first["seconds_left"]) == ("cancelled", None)
    assert files_of(service, job_id) == []
    assert service.metric("invgft_queue_depth", priority="job") == 0


def test_wait_answers_when_the_job_ends_or_its_time_is_up(service):
    job_id = submit(service, ENDLESS)

    def state_after(seconds):
        return service.http.get(f"/jobs/{job_id}", params={"wait": seconds})

    brief = state_after(0.3)
    assert brief.elapsed.total_seconds() > 0.25
    assert brief.json()["finished_at"] is None
    with ThreadPoolExecutor(1) as thread:
        waiting = thread.submit(state_after, 1e6)
        wait_for(lambda: service.metric("invgft_requests_in_progress") or waiting.done())
        service.http.post(f"/jobs/{job_id}/cancel")
        assert waiting.result().json()["state"] == "cancelled"
    assert state_after(1e6).json()["state"] == "cancelled"
    assert "wait" in refusal(state_after("nan"), 422)


def test_the_client_waits_without_polling(service):
    def asked():
        return service.metric("invgft_requests_total", route="/jobs/{id}", method="GET")

    with Client(service.url) as client:
        job, before = client.submit_benchmark(**ENDLESS), asked()
        with pytest.raises(TimeoutError):
            client.wait(job, timeout=1)
        assert asked() - before <= 3
        client.delete(job)


def test_cancelling_a_finished_job_keeps_its_result(service):
    job_id = submit(service, vectors(2, n=3))
    finish(service, job_id)
    assert service.http.post(f"/jobs/{job_id}/cancel").json()["state"] == "succeeded"
    assert result(service, job_id).content


def test_deleting_stops_a_job_and_may_be_repeated(service):
    job_id = submit(service, ENDLESS)
    until(service, job_id, lambda job: job["done"])
    assert [service.http.delete(f"/jobs/{job_id}").status_code for _ in range(2)] == [204, 204]
    assert "kept for 7 days" in refusal(service.http.get(f"/jobs/{job_id}"), 404)
    assert not (service.data_dir / "jobs" / job_id).exists()


@pytest.mark.parametrize("name", ["%2e%2e", "jobs.sqlite", "%00", "A" * 32])
def test_an_id_never_becomes_a_path(service, name):
    assert service.http.get(f"/jobs/{name}/result").status_code == 404
    assert service.http.delete(f"/jobs/{name}").status_code == 204
    assert (service.data_dir / "jobs.sqlite").exists()


def test_jobs_are_listed_newest_first_by_page_and_by_state(service):
    oldest, middle, newest = (submit(service, vectors(1, n=3)) for _ in range(3))
    for job_id in (oldest, middle, newest):
        finish(service, job_id)

    def listed(**query):
        return [job["id"] for job in service.http.get("/jobs", params=query).json()]

    assert listed(limit=2) == [newest, middle]
    assert listed(limit=1, before=middle, state="succeeded") == [oldest]
    assert newest not in listed(state="failed")


@pytest.mark.parametrize(
    ("body", "other"), [(vectors(2, n=3), vectors(3, n=3)), (STUDY, STUDY | {"seed": 1})]
)
def test_a_repeated_key_gives_the_same_job_and_only_for_the_same_request(service, body, other):
    key = f"key of a {type(body).__name__}"
    with ThreadPoolExecutor(4) as threads:
        ids = set(threads.map(lambda _: submit(service, body, key=key), range(4)))
    assert ids == {submit(service, body, key=key)}
    assert "Use a new key" in refusal(post(service, other, key=key), 422)
    service.http.delete(f"/jobs/{ids.pop()}")


def test_an_abandoned_upload_leaves_nothing(service):
    folder, url = service.data_dir / "jobs", httpx.URL(service.url)
    before = set(folder.iterdir())
    with socket.create_connection((url.host, url.port)) as client:
        head = "POST /jobs/inverse HTTP/1.1\r\nHost: localhost\r\nContent-Length: 9000000\r\n\r\n"
        client.sendall(head.encode() + np.zeros(500_000).tobytes())
        (upload,) = wait_for(lambda: set(folder.iterdir()) - before)
    wait_for(lambda: not upload.exists())
    assert service.http.get(f"/jobs/{upload.name}").status_code == 404
