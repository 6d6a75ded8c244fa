"""The command in this process, and a real S3 server."""

import os
import uuid
from unittest import mock

import pytest

from invgft_service.cli import main
from invgft_service.datasets import cutting
from invgft_service.datasets.storage import errors
from loadtest.programs import find_program
from tests.service.datasets import s3, samples


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs `invgft` in a new folder, and gives its exit code and all that it has printed."""
    monkeypatch.chdir(tmp_path)

    def run(line):
        with pytest.raises(SystemExit) as ended:
            main(line.split())
        return ended.value.code, "".join(capsys.readouterr())

    return run


@pytest.fixture
def short_tasks(monkeypatch):
    monkeypatch.setattr(cutting, "PART_SECONDS", 1e-4)
    monkeypatch.setattr(cutting, "SHORTEST_TASK", 1e-4)
    monkeypatch.setattr(cutting, "BATCH_BYTES", 4000)


@pytest.fixture(autouse=True)
def no_pauses(monkeypatch):
    monkeypatch.setattr(errors, "PAUSES", (0, 0, 0))


@pytest.fixture
def source(tmp_path):
    samples.write(tmp_path / "in")
    return tmp_path / "in"


@pytest.fixture(scope="session")
def s3_variables(tmp_path_factory):
    if not find_program("weed"):
        pytest.skip("SeaweedFS is not installed")
    with s3.on_loopback(tmp_path_factory.mktemp("s3")) as variables:
        with mock.patch.dict(os.environ, variables):
            s3.make_bucket()
        yield variables


@pytest.fixture
def prefix(s3_variables):
    """An empty folder in S3."""
    with mock.patch.dict(os.environ, s3_variables):
        yield f"s3://{s3.BUCKET}/{uuid.uuid4().hex}"
