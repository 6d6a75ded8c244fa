"""Dataset jobs on a real service, with a folder as the storage."""

import asyncio
import json
import shutil
import subprocess
import sys

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import invgft
from invgft_service import datasets
from invgft_service.client import Client, JobFailed
from loadtest.harness import Service, wait_for
from tests.service.datasets import samples

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    return tmp_path_factory.mktemp("root")


@pytest.fixture(scope="module")
def server(root):
    with Service(workers=1, storage_roots=f"{root},s3://allowed/prefix", max_n=30) as running:
        yield running


@pytest.fixture
def client(server):
    with Client(server.url) as client:
        yield client


@pytest.fixture
def folder(root, tmp_path):
    samples.write(root / tmp_path.name / "in")
    return root / tmp_path.name


def body(source, destination, **more):
    return {"operation": "inverse", "source": str(source), "destination": str(destination), **more}


def test_a_job_writes_every_row_and_deleting_it_leaves_them(server, client, folder):
    before = server.metric("invgft_items_total", status="converged")
    job = client.wait(client.submit_dataset("inverse", folder / "in", folder / "out"))
    assert (job.kind, job.done, job.total, job.failed) == ("dataset", 200, 200, 0)
    assert server.metric("invgft_items_total", status="converged") == before + 200
    summary = json.loads(client.result(job))
    assert (summary["rows"], summary["destination"]) == (200, str(folder / "out"))
    for part in summary["parts"]:
        assert pq.read_metadata(folder / "out" / part["path"]).num_rows == part["rows"] == 50
    client.delete(job)
    samples.check(folder / "out", 200)


def test_a_job_adds_new_files_and_syncs_only_when_told(client, folder):
    def run(**options):
        return client.wait(
            client.submit_dataset("inverse", folder / "in", folder / "out", **options)
        )

    run()
    samples.put(folder / "in/year=2022/new.parquet", range(200, 210))
    assert run().done == 210
    (folder / "in/year=2021/f3.parquet").unlink()
    with pytest.raises(JobFailed, match=r"f3\.parquet is gone"):
        run()
    assert len(json.loads(client.result(run(sync=True)))["parts"]) == 4
    assert samples.ids_in(folder / "out") == [*range(150), *range(200, 210)]
    assert (folder / "out/_SUCCESS").exists()


def test_rows_fail_one_by_one(client, folder):
    rows = [[0.5], [float("nan")], [0.0] * (31 * 15)]
    pq.write_table(pa.table({"v": rows}), folder / "v.parquet")
    job = client.wait(
        client.submit_dataset("inverse", folder / "v.parquet", folder / "o", column="v")
    )
    assert [(each.index, each.key) for each in job.failures] == [
        (1, "v.parquet, row 1"),
        (2, "v.parquet, row 2"),
    ]
    assert "max_n" in job.failures[1].reason
    assert json.loads(client.result(job))["parts"][0]["failed"] == job.failed == 2


def test_a_key_gives_the_same_job(server, folder):
    def submit(**more):
        request = body(folder / "in", folder / "out", **more)
        return server.http.post("/jobs/dataset", json=request, headers={"Idempotency-Key": "one"})

    first, again = submit(), submit()
    assert (first.status_code, first.json()["id"]) == (202, again.json()["id"])
    assert submit(order="row").status_code == 422


def test_the_command_finishes_a_cancelled_job_and_sends_new_ones(server, client, folder):
    rows = samples.write(folder / "slow", files=6, rows=400, n=5)
    job = client.submit_dataset("inverse", folder / "slow", folder / "out", kernel="eigen")
    wait_for(lambda: client.job(job).done)
    client.cancel(job)
    command = [sys.executable, "-m", "invgft_service", "inverse", "slow", "--kernel", "eigen"]
    for more in ([], ["--server", server.url]):
        done = subprocess.run([*command, "-o", "out/", *more], cwd=folder, capture_output=True)
        assert done.returncode == 0, done.stderr
        samples.check(folder / "out", rows, n=5)


def test_places_outside_the_roots_get_403(server, root, folder, tmp_path):
    (folder / "link").symlink_to(tmp_path)
    outside = [tmp_path, root / "..", f"{root}-more", folder / "link/new", f"{folder}/*/../../.."]
    outside += ["s3://other/prefix", "s3://allowed/prefix-more", "s3://allowed/prefix/../x"]
    for place in outside:
        for request in (body(place, folder / "out"), body(folder / "in", place)):
            reply = server.http.post("/jobs/dataset", json=request)
            assert (reply.status_code, reply.json()["type"][-14:]) == (403, "forbidden-path"), place


def test_without_roots_every_dataset_gets_403(service, tmp_path):
    reply = service.http.post("/jobs/dataset", json=body(tmp_path / "a", tmp_path / "b"))
    assert reply.status_code == 403
    assert "storage_roots" in reply.json()["detail"]


@pytest.mark.parametrize(
    ("link", "target"),
    [("in/more", ""), ("in/more.parquet", "year=2020/f0.parquet"), ("out/year=2020", "empty")],
)
def test_a_link_that_leads_out_of_the_roots_is_not_followed(client, folder, tmp_path, link, target):
    samples.write(tmp_path, files=1)
    (tmp_path / "empty").mkdir()
    (folder / "out").mkdir()
    (folder / link).symlink_to(tmp_path / target)
    with pytest.raises(JobFailed, match=f"{link} is not under"):
        client.wait(client.submit_dataset("inverse", folder / "in", folder / "out"))
    assert len(samples.snapshot(tmp_path)) == 1


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"source": "s3://key:secret@allowed/prefix"}, "come from the AWS_"),
        ({"source": "s3://allowed/prefix/a?endpoint_override=localhost"}, "come from the AWS_"),
        ({"access_key": "secret"}, "Unknown option"),
        ({"source": "in"}, "must be absolute"),
        ({"source": None}, "needs source"),
        ({"operation": "score_filter"}, "Unknown operation"),
        ({"column": ["z"]}, "name of a column"),
        ({"sync": "yes"}, "sync must be"),
        ({"drop": [1]}, "drop must be"),
        ({"tol": -1}, "tol must be"),
    ],
)
def test_a_bad_request_is_refused_at_once(server, folder, change, message):
    reply = server.http.post("/jobs/dataset", json=body(folder / "in", folder / "out") | change)
    assert (reply.status_code, message in reply.json()["detail"]) == (422, True)


@pytest.mark.parametrize("meanwhile", ["finished", "cleared", "reused"])
def test_a_worker_that_wakes_up_late_harms_nothing(tmp_path, meanwhile):
    samples.write(tmp_path / "in", files=1)
    out = tmp_path / "out"
    request = datasets.DatasetRequest.parse(body(tmp_path / "in", out))
    plan = asyncio.run(datasets.plan(request, asyncio.to_thread))
    seen = []

    def sleep_through_another_run(part, rows):
        if not seen:
            if meanwhile != "finished":
                shutil.rmtree(out)
            if meanwhile != "cleared":
                order = "row" if meanwhile == "reused" else "column"
                datasets.run_here(
                    datasets.DatasetRequest.parse(body(tmp_path / "in", out, order=order))
                )
            seen.append(samples.snapshot(out))

    try:
        datasets.run_task(plan.run, *plan.tasks, progress=sleep_through_another_run)
    except invgft.Error:
        assert meanwhile != "finished"
    assert seen == [samples.snapshot(out)]
    assert len(seen[0]) == (0 if meanwhile == "cleared" else 3)
