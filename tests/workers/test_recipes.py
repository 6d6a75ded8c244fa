"""The files in docker/ and deploy/, as far as they go without Docker, Kubernetes or Slurm."""

import json
import os
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import yaml

import invgft
from invgft_service.settings import Settings
from loadtest.programs import find_program
from tests.workers import image

DEPLOY = image.ROOT / "deploy"


@pytest.fixture
def compose():
    """Runs the compose client, which needs no Docker engine to read a file."""
    for client in (["docker", "compose"], ["docker-compose"]):
        trial = [*client, "version"]
        if shutil.which(client[0]) and not subprocess.run(trial, capture_output=True).returncode:
            command = [*client, "--file", image.COMPOSE_FILE, "config", "--format", "json"]
            plain = {name: value for name, value in os.environ.items() if name not in image.SECRETS}
            return lambda secrets: subprocess.run(
                command, env=plain | secrets, capture_output=True, text=True
            )
    pytest.skip("The compose client is not installed.")


def test_the_compose_client_reads_the_file_as_these_tests_do(compose):
    services = json.loads(compose(image.SECRETS).stdout)["services"]
    for name, ours in image.services().items():
        for part in ours.keys() & {"command", "environment"}:
            assert services[name][part] == ours[part]
    assert "Set it to a long random secret" in compose({}).stderr


def test_only_the_balancer_is_published_and_nothing_runs_as_root():
    published = {name: s["ports"] for name, s in image.services().items() if "ports" in s}
    assert published == {"balancer": ["127.0.0.1:8000:8000"]}
    assert dict(image.stages()[-1])["USER"] not in ("0", "root")


def test_the_services_share_one_image_and_one_volume_for_datasets():
    services = image.services()
    assert len({services[name]["image"] for name in ("head", "worker", "api")}) == 1
    assert sum("build" in service for service in services.values()) == 1
    root = services["api"]["environment"]["INVGFT_STORAGE_ROOTS"]
    assert all(f"datasets:{root}" in services[name]["volumes"] for name in ("api", "worker"))


def test_haproxy_accepts_its_file():
    if not (haproxy := find_program("haproxy")):
        pytest.skip("HAProxy is not installed.")
    subprocess.run([haproxy, "-c", "-f", image.ROOT / "docker" / "haproxy.cfg"], check=True)


def pins():
    """The version of each package, from the files that constrain the image's installation."""
    files = re.findall(r"--constraint (\S+)", dict(image.stages()[0])["RUN"])
    text = "".join((image.ROOT / name).read_text() for name in files)
    return re.findall(r"^([\w-]+)==(\S+)", text, re.MULTILINE)


def test_the_image_has_one_pinned_version_of_each_dependency():
    project = tomllib.loads((image.ROOT / "pyproject.toml").read_text())["project"]
    needed = {re.match(r"[\w-]+", line)[0] for line in project["dependencies"]}
    assert needed <= dict(pins()).keys()
    assert len(pins()) == len(dict(pins()))


def test_rays_autoscaler_and_the_service_read_the_kuberay_manifest_alike(monkeypatch):
    objects = {
        each["kind"]: each
        for each in yaml.safe_load_all(DEPLOY.joinpath("kuberay.yaml").read_text())
    }
    cluster = objects["RayCluster"]
    cluster["metadata"]["namespace"] = "default"
    # In a process of its own, since importing Ray here would keep other tests from confining it.
    reader = (
        "import json, sys, ray.autoscaler._private.kuberay.autoscaling_config as c\n"
        "json.dump(c._derive_autoscaling_config_from_ray_cr(json.load(sys.stdin)), sys.stdout)"
    )
    read = subprocess.check_output(
        [sys.executable, "-c", reader], input=json.dumps(cluster).encode()
    )
    group = json.loads(read)["available_node_types"]["solvers"]

    (api,) = objects["Deployment"]["spec"]["template"]["spec"]["containers"]
    for variable in api["env"]:
        monkeypatch.setenv(variable["name"], variable.get("value", "secret"))
    settings = Settings.load()
    assert group["resources"][settings.ray_resource] == 1
    assert group["max_workers"] * group["resources"]["CPU"] == settings.max_workers
    assert group["min_workers"] == settings.min_workers
    assert cluster["spec"]["rayVersion"] == dict(pins())["ray"]


@pytest.mark.slow
def test_the_tasks_of_the_slurm_array_together_solve_a_dataset(tmp_path):
    z = np.random.default_rng(0).normal(0, 0.3, (2, 5, 3))
    (tmp_path / "z").mkdir()
    for number, rows in enumerate(z):
        pq.write_table(pa.table({"z": rows.tolist()}), tmp_path / f"z/{number}.parquet")
    variables = os.environ | {
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
        "SHARDS": "2",
        "SLURM_CPUS_PER_TASK": "1",
    }
    command = ["bash", DEPLOY / "dataset.sbatch", "inverse", "z", "-o", "C/"]
    for task in "01":
        done = subprocess.run(
            command,
            cwd=tmp_path,
            env=variables | {"SLURM_ARRAY_TASK_ID": task},
            capture_output=True,
            text=True,
        )
        assert done.returncode == 0, done.stderr
    assert "All kernels are ready" in done.stderr
    assert "compiling" not in done.stderr
    found = pq.read_table(tmp_path / "C")["C"].to_pylist()
    np.testing.assert_allclose(found, invgft.inverse(z).C.reshape(10, 9), atol=1e-13)
