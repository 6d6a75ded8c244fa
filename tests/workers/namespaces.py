"""Stand-ins for containers: hosts with their own addresses and processes, and no route out."""

import ctypes
import os
import subprocess
from contextlib import ExitStack, contextmanager
from pathlib import Path

import psutil

from loadtest.harness import wait_for

CLONE_NEWNET = 0x40000000
SWITCH = "10.77.0.1"  # at which the hosts reach the tests
UNSHARE = ["unshare", "--net", "--pid", "--uts", "--mount-proc", "--fork", "--kill-child"]


def obstacle():
    """Why a Network cannot be made here, or None if it can."""
    trial = "ip link add type bridge && ip link add type veth && nsenter -V"
    try:
        result = subprocess.run([*UNSHARE, "sh", "-c", trial], capture_output=True, text=True)
    except OSError as error:
        return str(error)
    return result.stderr.strip() or "a trial failed" if result.returncode else None


class Host:
    """New network, process, name and mount namespaces, which end with their first process."""

    def __init__(self):
        # `cat` ends when the tests do, however they end. As process 1, the shell reaps orphans.
        self._outer = subprocess.Popen(
            [*UNSHARE, "sh", "-c", "cat; exit"], stdin=subprocess.PIPE, stderr=subprocess.DEVNULL
        )
        wait_for(lambda: len(psutil.Process(self._outer.pid).children(recursive=True)) == 2)
        (self._first,) = psutil.Process(self._outer.pid).children()
        self.pid = self._first.pid
        self._started = []
        self.run("ip", "link", "set", "lo", "up")

    def run(self, *command, **keywords):
        subprocess.run(self._entering(command), check=True, **keywords)

    def start(self, command, log: Path, **keywords):
        with log.open("wb") as file:
            process = subprocess.Popen(
                self._entering(command), stdout=file, stderr=file, **keywords
            )
        self._started.append(process)
        return process

    def kill(self):
        """End every process of the host at once, as a power cut would."""
        if self._outer.poll() is None:
            self._first.kill()
        for process in self._started:
            process.wait()
        self._outer.communicate()

    def _entering(self, command):
        return ["nsenter", f"--target={self.pid}", "--net", "--pid", "--uts", "--mount", *command]


class Network(ExitStack):
    """Named hosts on one switch. Inside the `with` block, this thread's sockets are on it too."""

    def __init__(self, names, folder: Path):
        super().__init__()
        self.addresses = {name: f"10.77.0.{2 + index}" for index, name in enumerate(names)}
        self._hosts_file = folder / "hosts"
        lines = {"localhost": "127.0.0.1", **self.addresses}.items()
        self._hosts_file.write_text("".join(f"{address} {name}\n" for name, address in lines))

    def __enter__(self):
        self._switch = Host()
        self.callback(self._switch.kill)
        self.enter_context(_network_of(self._switch))
        _ip("link add name switch up type bridge", f"address add {SWITCH}/24 dev switch")
        return self

    def add(self, name):
        host = Host()
        self.callback(host.kill)
        _ip(f"link add name {name} up master switch type veth peer name eth0 netns {host.pid}")
        host.run("ip", "address", "add", f"{self.addresses[name]}/24", "dev", "eth0")
        host.run("ip", "link", "set", "eth0", "up")
        host.run("mount", "--bind", self._hosts_file, "/etc/hosts")
        host.run("mount", "-t", "tmpfs", "shm", "/dev/shm")
        host.run("hostname", name)
        return host

    def cut_off(self, name):
        """Drop the host's packets without a word to either side."""
        _ip(f"link set dev {name} nomaster")


def _ip(*commands):
    for command in commands:
        subprocess.run(["ip", *command.split()], check=True)


@contextmanager
def _network_of(host):
    """Move this thread, and the threads and processes that it starts, to the host's network."""

    def enter(namespace):
        if ctypes.CDLL(None, use_errno=True).setns(namespace.fileno(), CLONE_NEWNET):
            raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))

    with (
        Path("/proc/thread-self/ns/net").open() as ours,
        Path(f"/proc/{host.pid}/ns/net").open() as theirs,
    ):
        enter(theirs)
        try:
            yield
        finally:
            enter(ours)
