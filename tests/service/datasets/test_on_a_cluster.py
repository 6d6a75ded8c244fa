"""A dataset in S3, solved on three Ray nodes in network namespaces that have no route out."""

import os
import sys
import time
from contextlib import suppress

import httpx
import pytest

from loadtest.harness import wait_for
from loadtest.programs import find_program
from tests.service.datasets import s3, samples
from tests.workers import namespaces

pytestmark = pytest.mark.slow

INVGFT = [sys.executable, "-m", "invgft_service"]
NODES = ("head", "killed", "spared")
N = 3


class Cluster:
    """Only the nodes know where S3 is, and have its keys."""

    def __init__(self, network, folder, http):
        self.network, self.folder, self.http, self.hosts = network, folder, http, {}
        self.s3_variables = s3.variables(network.addresses["s3"])
        self._variables = os.environ | {"RAY_AUTH_TOKEN": "nodes", "TMPDIR": "/dev/shm"}

    def start(self, name, command, **variables):
        host = self.hosts[name] = self.network.add(name)
        host.start(command, self.folder / f"{name}.log", env=self._variables | variables)

    def start_node(self, name):
        place = ["--node-address", "head"] if name == "head" else ["--ray-address", "head:6379"]
        self.start(name, [*INVGFT, "node", "--cores", "1", *place], **self.s3_variables)

    def start_front_end(self, name):
        self.start(
            name,
            [*INVGFT, "serve", "--ray-address", "head:6379", "--host", "0.0.0.0"],
            INVGFT_TOKEN="clients",
            INVGFT_DATA_DIR=str(self.folder / "data"),
            INVGFT_STORAGE_ROOTS=f"s3://{s3.BUCKET}",
            INVGFT_WORKER_SILENCE_SECONDS="5",
        )
        self.url = f"http://{self.network.addresses[name]}:8000"

    def ask(self, method, path, **more):
        time.sleep(0.1)  # polling must leave the cores to the cluster
        with suppress(httpx.ConnectError):
            return self.http.request(method, self.url + path, **more).raise_for_status().json()
        return None


@pytest.fixture
def cluster(tmp_path):
    if not find_program("weed"):
        pytest.skip("SeaweedFS is not installed")
    if obstacle := namespaces.obstacle():
        pytest.skip(f"Network namespaces cannot be made here: {obstacle}")
    with (
        namespaces.Network(["s3", *NODES, "api", "api2"], tmp_path) as network,
        httpx.Client(
            headers={"Authorization": "Bearer clients"}, timeout=120, trust_env=False
        ) as http,
    ):
        yield Cluster(network, tmp_path, http)
    for log in sorted(tmp_path.glob("*.log")):  # pytest shows them if the test has failed
        lines = [line for line in log.read_text().splitlines() if "invgft.requests" not in line]
        print(log.name, *lines[-20:], sep="\n")


def test_every_row_comes_once_though_a_worker_a_node_and_the_front_end_die(cluster, tmp_path):
    server = s3.server(cluster.network.addresses["s3"], tmp_path / "s3")
    cluster.start("s3", server, **cluster.s3_variables)
    for name in NODES:
        cluster.start_node(name)
    cluster.start_front_end("api")
    rows = samples.write(tmp_path / "in", files=24, rows=300, n=N)
    with_keys = os.environ | cluster.s3_variables
    cluster.hosts["s3"].run(*s3.PROGRAM, "fill", tmp_path / "in", env=with_keys)
    wait_for(lambda: len(cluster.ask("GET", "/workers") or ()) == len(NODES))
    workers = {each["node"]: each["pid"] for each in cluster.ask("GET", "/workers")}

    def signal_worker(name, signal):
        pid = workers[cluster.network.addresses[name]]
        cluster.hosts[name].run("sh", "-c", f"kill -{signal} {pid} || true")

    # The paper's algorithm is slow enough for the job to outlast all that befalls it.
    places = {"source": f"s3://{s3.BUCKET}/in", "destination": f"s3://{s3.BUCKET}/out"}
    request = {"operation": "inverse", "kernel": "eigen", **places}
    path = "/jobs/" + cluster.ask("POST", "/jobs/dataset", json=request)["id"]

    def wait_for_progress():
        before = cluster.ask("GET", path)["done"]
        job = wait_for(lambda: (job := cluster.ask("GET", path))["done"] > before and job)
        assert job["state"] == "running", job

    wait_for_progress()
    signal_worker("spared", "KILL")
    wait_for_progress()
    signal_worker("head", "STOP")
    cluster.hosts["killed"].kill()
    wait_for_progress()
    signal_worker("head", "CONT")
    cluster.hosts["api"].kill()
    cluster.start_front_end("api2")

    job = wait_for(lambda: (job := cluster.ask("GET", path)) and job["finished_at"] and job)
    assert (job["state"], job["done"], job["failed"]) == ("succeeded", rows, 0), job
    assert sum(part["rows"] for part in cluster.ask("GET", f"{path}/result")["parts"]) == rows
    cluster.hosts["s3"].run(*s3.PROGRAM, "check", str(rows), str(N), env=with_keys)
