"""However the service ends, it ends properly, and leaves nothing behind."""

import subprocess
import sys
import tempfile
from contextlib import suppress
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest

from invgft_service.cli import main
from invgft_workers._folder import private_folder
from loadtest.harness import SERVE, wait_for

pytestmark = pytest.mark.slow


@pytest.fixture
def temp(monkeypatch):
    """The temporary folder of all that the test starts. Ray needs a short path."""
    with tempfile.TemporaryDirectory(prefix="t", dir="/tmp") as name:
        monkeypatch.setenv("TMPDIR", name)
        monkeypatch.setattr(tempfile, "tempdir", name)
        yield Path(name)


def processes(temp):
    """The living processes that were started with this temporary folder, by name."""
    found = {}
    for process in psutil.process_iter():
        with suppress(psutil.Error):
            if process.environ().get("TMPDIR") == str(temp):
                found[" ".join(process.cmdline()[:3])] = process
    return found


def test_without_its_raylet_the_service_exits_with_an_error(temp, start_service, monkeypatch):
    monkeypatch.setenv("RAY_health_check_period_ms", "200")  # or the head needs 15 s to notice
    service = start_service(workers=1)
    (raylet,) = (each for each in psutil.Process(service.pid).children() if each.name() == "raylet")
    raylet.kill()
    assert service.process.wait(120) == 1
    assert "Error: The Ray node beside the front end has died." in service.log()
    assert (processes(temp), list(temp.glob("invgft-*"))) == ({}, [])


def test_sigterm_while_ray_starts_leaves_nothing(temp):
    command = [*SERVE, "--port=0", "--workers=1", f"--data-dir={temp / 'data'}"]
    with subprocess.Popen(command) as service:
        try:
            wait_for(lambda: any("agent" in name for name in processes(temp)))
        finally:
            service.terminate()
    assert service.returncode == 0
    assert (processes(temp), list(temp.glob("invgft-*"))) == ({}, [])


def test_a_start_clears_only_the_folders_whose_owner_is_provably_dead(temp):
    dying = "import os, invgft_workers._folder as f\nwith f.private_folder(): os._exit(0)"
    subprocess.run([sys.executable, "-c", dying], check=True)
    (dead,) = temp.iterdir()
    unknown, elsewhere = temp / "invgft-unknown", temp / "elsewhere"
    unknown.mkdir()
    elsewhere.mkdir()
    (elsewhere / "owner.lock").touch()
    (temp / "invgft-link").symlink_to(elsewhere)
    with private_folder() as living, private_folder():
        assert not dead.exists()
        assert all(each.exists() for each in (living, unknown, elsewhere / "owner.lock"))


@pytest.mark.parametrize("command", ["serve", "node"])
def test_windows_is_refused_before_anything_starts(command, monkeypatch, capsys):
    import invgft_service.server  # noqa: F401 (as this system would)

    monkeypatch.setattr("invgft_workers._environment.sys", SimpleNamespace(platform="win32"))
    with pytest.raises(SystemExit, match="1"):
        main([command])
    assert "WSL" in capsys.readouterr().err
