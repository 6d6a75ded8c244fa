"""The compose file's cluster, on hosts in network namespaces that have no route out."""

import asyncio
import os
import subprocess
from collections import Counter

import httpx
import pytest

from loadtest.connections import Connections
from loadtest.harness import wait_for
from loadtest.programs import PASSWORD, Postgres, find_program
from loadtest.traffic import KINDS, Traffic
from tests.workers import image, namespaces

WORKERS = ("killed", "isolated", "late")


class Cluster:
    """Starts each host with the image's command for its service."""

    def __init__(self, network, folder, database_url):
        self.network, self._folder = network, folder
        self._database_url = database_url.replace(f":{PASSWORD}", "")  # which PGPASSWORD has
        self.image = image.Image(folder / "image")
        self.hosts = {}
        self.url = f"http://{network.addresses['api']}:8000"
        self.token = image.SECRETS["INVGFT_TOKEN"]

    def start(self, name):
        service = "worker" if name in WORKERS else name.removeprefix("other-")
        variables = self.image.variables(service) | {
            "INVGFT_DATABASE_URL": self._database_url,
            "INVGFT_JOB_STORAGE": str(self._folder / "jobs"),
            "INVGFT_WAIT_FOR_KERNELS": "1",
            "INVGFT_WORKER_SILENCE_SECONDS": "5",
            "INVGFT_RAY_RESOURCE": "solver",
            "TMPDIR": "/dev/shm",  # which ends with the host
        }
        host = self.hosts[name] = self.network.add(name)
        command = self.image.command(service)
        if name == "killed":  # which has to find out for itself that it has one core
            core = str(min(os.sched_getaffinity(0)))
            command = ["taskset", "-c", core, *command[: command.index("--cores")]]
        host.start(command, self._folder / f"{name}.log", env=variables)

    def get(self, path, host="api"):
        url = f"http://{self.network.addresses[host]}:8000{path}"
        headers = {"Authorization": f"Bearer {self.token}"}
        try:
            return httpx.get(url, headers=headers, timeout=60, trust_env=False)
        except httpx.ConnectError:
            return None

    def wait_for_workers(self, *names):
        """Wait until the pool has one worker on each of these hosts, and no other."""
        wanted = sorted(self.network.addresses[name] for name in names)
        wait_for(lambda: (reply := self.get("/workers")) and _nodes(reply) == wanted)

    def is_healthy(self):
        try:
            self.hosts["api"].run(*self.image.health_check, env=self.image.variables("api"))
        except subprocess.CalledProcessError:
            return False
        return True


def _nodes(reply):
    return sorted(worker["node"] for worker in reply.json())


@pytest.fixture
def cluster(tmp_path):
    if obstacle := namespaces.obstacle():
        pytest.skip(f"Network namespaces cannot be made here: {obstacle}")
    if not find_program("initdb"):
        pytest.skip("PostgreSQL is not installed.")
    with (
        namespaces.Network(["head", "api", "other-api", *WORKERS], tmp_path) as network,
        Postgres(host=namespaces.SWITCH) as postgres,
    ):
        yield Cluster(network, tmp_path, postgres.new_database())
    for log in sorted(tmp_path.glob("*.log")):  # pytest shows them if the test has failed
        lines = [line for line in log.read_text().splitlines() if "invgft.requests" not in line]
        print(log.name, *lines[-30:], sep="\n")


@pytest.mark.slow
def test_nothing_is_lost_as_nodes_join_die_and_fall_silent(cluster):
    for name in ("head", "api", "killed", "isolated"):
        cluster.start(name)
    cluster.wait_for_workers("killed", "isolated")

    cluster.start("other-api")  # which gets its share, until it dies
    wait_for(lambda: len(cluster.get("/workers").json()) == 1)
    wait_for(lambda: (reply := cluster.get("/workers", "other-api")) and reply.json())
    cluster.hosts["other-api"].kill()
    cluster.wait_for_workers("killed", "isolated")

    def misfortunes(outcomes):
        def wait_for_answers():
            seen = len(outcomes)
            wait_for(lambda: {o.kind for o in outcomes[seen:] if o.verdict == "right"} >= {*KINDS})

        cluster.start("late")
        cluster.wait_for_workers(*WORKERS)
        cluster.hosts["killed"].kill()
        cluster.network.cut_off("isolated")
        cluster.wait_for_workers("late")
        wait_for_answers()

    async def drive():
        with Connections(cluster.url, cluster.token) as connections:
            traffic = Traffic(connections)
            script = asyncio.create_task(asyncio.to_thread(misfortunes, traffic.outcomes))
            await traffic.at_rate(20, lambda: not script.done())
            await script
            await traffic.close_sessions()
        return traffic.outcomes

    outcomes = asyncio.run(drive())
    assert [outcome for outcome in outcomes if outcome.verdict in ("wrong", "lost")] == []
    print(
        Counter(outcome[::3] for outcome in outcomes),
        max(o.seconds for o in outcomes if o.kind != "job"),
    )

    assert cluster.is_healthy()
    cluster.hosts["late"].kill()
    cluster.wait_for_workers()
    assert [cluster.get(path).status_code for path in ("/healthz", "/readyz")] == [200, 503]
    assert not cluster.is_healthy()
