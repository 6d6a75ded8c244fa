"""What a service runs beside, each on a free loopback port: PostgreSQL and HAProxy."""

import os
import pwd
import random
import secrets
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Self

import psutil

from loadtest.harness import PATIENCE, wait_for

PASSWORD = secrets.token_hex(8)

# Ray's workers take ports below these, and the system gives those above to any new connection.
# Each process tries them in an order of its own, and none twice.
_PORTS = iter(random.Random().sample(range(20_000, 32_768), 2000))


def find_program(name: str) -> Path | None:
    """Where a program is: on the PATH, beside this Python's packages, or where Debian puts it."""
    folders = [
        *os.get_exec_path(),
        Path(sys.prefix, "programs", "bin"),
        "/usr/sbin",
        *sorted(Path("/usr/lib/postgresql").glob("*/bin"), reverse=True),
    ]
    found = shutil.which(name, path=os.pathsep.join(map(str, folders)))
    return Path(found).resolve() if found else None


def free_port() -> int:
    """A loopback port that is free, and that no new connection takes before its server starts."""
    for port in _PORTS:
        with suppress(OSError), socket.create_server(("127.0.0.1", port)):
            return port
    raise RuntimeError("No port is free.")


class Postgres:
    """A new server, which runs for the length of the `with` block.

    Without `fsync` it is quicker, and still keeps its data through a crash of its own.
    """

    def __init__(self, *, fsync: bool = False, host: str = "127.0.0.1") -> None:
        self.port, self._host = free_port(), host
        self._flags = f"-h {host} -p {self.port} --unix_socket_directories= --fsync={fsync}"

    def __enter__(self) -> Self:
        self._folder = Path(tempfile.mkdtemp(prefix="postgres-"))
        (self._folder / "password").write_text(PASSWORD)
        self._user: dict[str, Any] = {}
        if os.geteuid() == 0:  # as whom PostgreSQL refuses to run
            nobody = pwd.getpwnam("nobody")
            self._user = {"user": nobody.pw_uid, "group": nobody.pw_gid, "extra_groups": []}
            for path in (self._folder, self._folder / "password"):
                os.chown(path, nobody.pw_uid, nobody.pw_gid)
        flags = "--username=invgft --pwfile=password --no-locale --no-sync"
        if self._run("initdb", *flags.split(), "--encoding=UTF8").wait():
            raise RuntimeError(self._log())
        (self._folder / "data" / "pg_hba.conf").write_text("host all all samenet scram-sha-256")
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.crash()
        shutil.rmtree(self._folder)

    def start(self) -> None:
        """Start the server, and wait until it takes connections."""
        self._process = self._run("postgres", *self._flags.split())
        wait_for(self._answers)

    def crash(self) -> None:
        """Stop the server with no checkpoint, so that its next start must recover."""
        self._process.send_signal(signal.SIGQUIT)
        self._process.wait(PATIENCE)

    @contextmanager
    def frozen(self) -> Iterator[None]:
        """Keep the server from answering, while its connections stay open."""
        family = self.processes()
        try:
            for process in family:
                with suppress(psutil.NoSuchProcess):
                    process.suspend()
            yield
        finally:
            for process in family:
                with suppress(psutil.NoSuchProcess):
                    process.resume()

    def processes(self) -> list[psutil.Process]:
        """The server, and one more for each connection and each task of its own."""
        server = psutil.Process(self._process.pid)
        return [server, *server.children()]

    def new_database(self) -> str:
        """The URL of an empty database."""
        name = f"invgft_{secrets.token_hex(4)}"
        self._execute(f"CREATE DATABASE {name}")
        return self._url(name)

    def _url(self, name: str) -> str:
        return f"postgresql://invgft:{PASSWORD}@{self._host}:{self.port}/{name}"

    def _execute(self, statement: Any) -> None:
        import psycopg

        with psycopg.connect(self._url("postgres"), autocommit=True) as connection:
            connection.execute(statement)

    def _answers(self) -> bool:
        import psycopg

        if self._process.poll() is not None:
            raise RuntimeError(self._log())
        with suppress(psycopg.OperationalError):
            self._execute("SELECT 1")
            return True
        return False

    def _run(self, program: str, *flags: str) -> subprocess.Popen[bytes]:
        if (initdb := find_program("initdb")) is None:
            raise RuntimeError("PostgreSQL is not installed.")
        with (self._folder / "log").open("ab") as log:
            command = [str(initdb.with_name(program)), "-D", "data", *flags]
            return subprocess.Popen(command, cwd=self._folder, stdout=log, stderr=log, **self._user)

    def _log(self) -> str:
        return (self._folder / "log").read_text()


_BALANCER = """
defaults
  mode http
  timeout connect 5s
  timeout client 300s
  timeout server 300s
  option redispatch 1
listen invgft
  bind 127.0.0.1:{port}
  balance roundrobin
  option httpchk GET /readyz
  default-server check inter 500ms fall 2 rise 1
  timeout check 5s
"""


@contextmanager
def balancer(ports: Sequence[int]) -> Iterator[str]:
    """The URL of a HAProxy that sends each request to the next of these ports that is ready."""
    port = free_port()
    servers = "".join(f"  server front-{each} 127.0.0.1:{each}\n" for each in ports)
    with tempfile.NamedTemporaryFile("w", prefix="haproxy-") as file:
        print(_BALANCER.format(port=port) + servers, file=file, flush=True)
        command = [str(find_program("haproxy") or "haproxy"), "-q", "-db", "-f", file.name]
        with subprocess.Popen(command) as process:
            try:
                wait_for(lambda: psutil.Process(process.pid).net_connections())
                yield f"http://127.0.0.1:{port}"
            finally:
                process.kill()
