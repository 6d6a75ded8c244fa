"""Three front ends as one service. The tests share them, and the last one destroys them."""

import json
import time

import psutil
import pytest
from numpy.testing import assert_allclose

import invgft
from invgft_service.client import Client
from loadtest.failures import Clients, Installation
from loadtest.harness import wait_for
from loadtest.programs import PASSWORD, find_program
from tests.service.jobs.calls import ENDLESS, arrays, look, post, submit, until, vectors

Z = vectors(6, n=5)


@pytest.fixture(scope="module")
def installation(postgres, tmp_path_factory):
    if not find_program("haproxy"):
        pytest.skip("HAProxy is not installed.")
    settings = {"lease_seconds": 3, "unready_seconds": 1.5, "max_queued_jobs": 4, "max_sessions": 4}
    with Installation(postgres, tmp_path_factory.mktemp("shared"), **settings) as running:
        yield running


@pytest.fixture
def front_ends(installation):
    return [installation.front_ends[number] for number in range(3)]


def test_any_front_end_takes_shows_serves_cancels_and_deletes_any_job(front_ends):
    a, b, c = front_ends
    job_id = submit(a, Z, key="once")
    assert submit(b, Z, key="once") == job_id
    assert c.http.get(f"/jobs/{job_id}?wait=300").json()["state"] == "succeeded"
    assert_allclose(arrays(b, job_id)["C"], invgft.inverse(Z).C, atol=1e-12)
    c.http.delete(f"/jobs/{job_id}")
    assert a.http.get(f"/jobs/{job_id}").status_code == 404

    endless = [submit(front_ends[number % 3], ENDLESS) for number in range(4)]
    assert post(b, ENDLESS).status_code == 429
    for each in front_ends:
        until(each, endless[0], lambda job: job["seconds_left"])
    for job_id in reversed(endless):
        c.http.post(f"/jobs/{job_id}/cancel")
        assert look(a, job_id)["state"] == "cancelled"
        b.http.delete(f"/jobs/{job_id}")
    for each in front_ends:
        wait_for(lambda each=each: not each.metric("invgft_queue_depth", priority="job"))


def test_steps_may_arrive_anywhere(front_ends):
    a, b, c = front_ends
    session = a.open_session(order="row")

    def step(service, z, **more):
        return service.http.post(f"{session}/inverse", json={"z": z.tolist(), **more}).json()

    replies = [step(front_ends[number % 3], z) for number, z in enumerate(Z)]
    assert [reply["step"] for reply in replies] == list(range(6))
    assert "cold" not in [reply["warm_start"] for reply in replies[1:]]
    assert_allclose([each["C"] for each in replies], invgft.inverse(Z, order="row").C, atol=1e-12)
    assert step(a, Z[3], step=3)["status"] == 409  # though it is the last that `a` has seen
    again = step(b, Z[5], step=5)
    assert (again["next_step"], a.http.get(session).json()["steps"]) == (6, 6)
    assert_allclose(again["C"], replies[5]["C"], atol=1e-12)
    with b.stream(session) as stream:
        stream.send(json.dumps({"z": Z[0].tolist()}))
        assert json.loads(stream.recv())["step"] == 6
    a.http.delete(session)
    assert step(c, Z[0])["status"] == 404


def test_direct_requests_make_no_call_to_the_database(front_ends):
    service, started = front_ends[0], time.monotonic()
    before = service.metric("invgft_database_calls_total")
    for _ in range(100):
        service.http.post("/inverse", json={"z": [0.5]}).raise_for_status()
    calls = service.metric("invgft_database_calls_total") - before
    assert calls <= 10 + 3 * (time.monotonic() - started)  # those of its timers


def test_no_other_process_gets_the_password(front_ends):
    children = psutil.Process(front_ends[0].pid).children(recursive=True)
    assert set(front_ends[0].worker_pids()) <= {child.pid for child in children}
    for child in children:
        assert PASSWORD not in repr((child.environ(), child.cmdline()))


def test_nothing_is_lost_as_one_part_after_another_fails(installation, front_ends):
    clients = Clients(installation.url, installation.folder / "datasets", rows=200)
    with clients.running():
        clients.wait_for_answers()
        installation.freeze(0)
        installation.kill(1)
        installation.restart_database()
        clients.wait_for_answers()
        installation.stop(2)
        clients.wait_for_answers()
    assert min(clients.done["uploads"], clients.done["dataset jobs"]) >= 2
    with Client(installation.url) as client:
        assert client.jobs() == []
    for service in front_ends:
        assert PASSWORD not in service.log()
        assert "Traceback" not in service.log()
