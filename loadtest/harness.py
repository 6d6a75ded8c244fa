"""A real service in a process of its own, for benchmarks and tests."""

import os
import re
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, Self, TypeVar

import httpx
import psutil
from prometheus_client.parser import text_string_to_metric_families
from websockets.sync.client import ClientConnection, connect

T = TypeVar("T")

SERVE = (sys.executable, "-m", "invgft_service", "serve")
PATIENCE = 300.0  # seconds; a first start compiles the kernels, perhaps on a busy machine


def wait_for(condition: Callable[[], T | None], seconds: float = PATIENCE) -> T:
    """The first true value of `condition`."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"{condition} did not come true within {seconds:g} s.")
        time.sleep(0.02)
    return value


class Service:
    """`invgft serve` on a free loopback port, ready once the `with` block is entered.

    The keywords are settings. `command` is another way to start it, such as under prlimit.
    """

    def __init__(self, *, command: Sequence[str] = SERVE, **settings: Any) -> None:
        self._command, self._settings = command, settings
        self._stack = ExitStack()

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="service-")))
            settings = {"port": 0, "workers": 2, "data_dir": folder / "data"} | self._settings
            self.data_dir = Path(settings["data_dir"])
            self._log = folder / "log"
            self.process = subprocess.Popen(
                self._command,
                env=_environment(settings),
                stdout=stack.enter_context(self._log.open("wb")),
                stderr=subprocess.STDOUT,
            )
            self.pid = self.process.pid
            stack.callback(self.stop)
            self.url = wait_for(lambda: self._logged(r"Listening on (\S+)\. "))[1]
            wait_for(lambda: self._logged(r"Ready\."))
            token = settings.get("token")
            headers = {"Authorization": f"Bearer {token}"} if token else {}
            self.http = stack.enter_context(
                httpx.Client(base_url=self.url, headers=headers, timeout=PATIENCE, trust_env=False)
            )
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def log(self) -> str:
        """All that the service has written."""
        return self._log.read_text()

    def worker_pids(self) -> list[int]:
        """The processes of the workers that are warm."""
        return [worker["pid"] for worker in self.http.get("/workers").json()]

    def open_session(self, **options: Any) -> str:
        """The path of a new session."""
        return self.http.post("/sessions", json=options).raise_for_status().headers["Location"]

    def stream(self, session: str, **options: Any) -> ClientConnection:
        """The WebSocket of the session at that path."""
        token = {
            name: value for name, value in self.http.headers.items() if name == "authorization"
        }
        defaults = {"additional_headers": token, "max_size": None, "max_queue": None}
        url = f"{self.url.replace('http', 'ws')}{session}/stream"
        return connect(url, proxy=None, open_timeout=PATIENCE, **defaults | options)

    def metric(self, name: str, **labels: str) -> float:
        """The sum of the samples of this name that have these labels."""
        families = text_string_to_metric_families(self.http.get("/metrics").text)
        return sum(
            sample.value
            for family in families
            for sample in family.samples
            if sample.name == name and labels.items() <= sample.labels.items()
        )

    def stop(self) -> int:
        """Send SIGTERM, and return the exit code."""
        self.process.terminate()
        try:
            return self.process.wait(PATIENCE)
        except subprocess.TimeoutExpired:
            self.kill()
            raise

    def kill(self) -> None:
        """Send SIGKILL to the service, and then to whatever it leaves behind."""
        family = psutil.Process(self.pid).children(recursive=True)
        folders = [each.environ()["HOME"] for each in family if each.name() == "raylet"]
        self.process.kill()
        self.process.wait()
        for process in family:
            with suppress(psutil.NoSuchProcess):
                process.send_signal(signal.SIGKILL)
        for folder in map(Path, folders):
            if folder.name.startswith("invgft-"):  # the private home of its Ray
                shutil.rmtree(folder, ignore_errors=True)

    def _logged(self, pattern: str) -> re.Match[str] | None:
        if self.process.poll() is not None:
            raise RuntimeError(f"The service exited with {self.process.returncode}:\n{self.log()}")
        return re.search(pattern, self.log())


def _environment(settings: dict[str, Any]) -> dict[str, str]:
    """This process's variables, with no settings but the given ones. Those of kernels stay."""
    inherited = {
        name: value
        for name, value in os.environ.items()
        if not name.startswith("INVGFT_") or name in ("INVGFT_CACHE_DIR", "INVGFT_WAIT_FOR_KERNELS")
    }
    given = {name: value for name, value in settings.items() if value is not None}
    return inherited | {f"INVGFT_{name.upper()}": str(value) for name, value in given.items()}
