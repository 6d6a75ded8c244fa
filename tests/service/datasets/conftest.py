"""The command in this process, and a real S3 server."""

import pytest

from invgft_service.cli import main
from invgft_service.datasets import cutting
from invgft_service.datasets.storage import errors
from tests.service.datasets import samples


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
