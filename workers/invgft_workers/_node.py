"""Running this machine as a node of a cluster."""

import json
import os
import signal
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from invgft_workers._environment import (
    NO_TPU,
    QUIET,
    TUNING,
    check_system,
    environment,
    own_cores,
    process_variables,
    token_variables,
    unless_set,
)
from invgft_workers._errors import PoolError
from invgft_workers._folder import private_folder
from invgft_workers._ray_internals import run_ray_start
from invgft_workers._signals import exit_on_sigterm

_HEAD_PATIENCE = 30.0  # seconds: the machines of a cluster start in any order

# Whatever a node was doing is repeated elsewhere, so there is nothing to wait for at SIGTERM.
_NO_DRAIN = {"RAY_GRACEFUL_SHUTDOWN_DRAIN_TIMEOUT_S": "0"}

# Until the head gives up on a silent node, Ray keeps placing new workers there. By default that
# takes 65 s; with these it takes 18 s.
_HEALTH_CHECKS = {
    "RAY_health_check_period_ms": "1000",
    "RAY_health_check_timeout_ms": "5000",
    "RAY_health_check_failure_threshold": "3",
}


def run_node(
    head: str | None, *, host: str | None, port: int, cpus: int | None, resource: str | None = None
) -> None:
    """Offer `cpus` cores to the cluster at `head` until SIGINT or SIGTERM. Main thread only.

    Without `head`, found a cluster, whose address is `host:port`. `host` is how the other nodes
    reach this one; a node that joins defaults to its address on the way to the head. `cpus`
    defaults to the cores that this process may use, and `resource` marks the node for pools that
    ask for it. Raises PoolError if the node cannot start.
    """
    check_system()
    if not token_variables():
        raise PoolError(
            "Whoever reaches a node can run code on it. "
            "Set RAY_AUTH_TOKEN to the same long random secret on every machine."
        )
    if head is not None:
        head, facing_head = locate(head)
        _run(_resolve(host) if host else facing_head, cpus, resource, f"--address={head}")
    elif host is not None:
        role = "--head", f"--port={port}", "--include-dashboard=false"
        _run(_resolve(host), cpus, resource, *role)
    else:
        raise PoolError("A head needs --node-address, at which the other nodes reach it.")


def locate(head: str) -> tuple[str, str]:
    """The numeric address of the head, once it listens, and that of this machine towards it."""
    host, _, port = head.rpartition(":")
    if not host or not port.isdecimal() or "/" in host:
        raise PoolError(f"A Ray address is HOST:PORT, such as head:6379, not {head!r}.")
    deadline = time.monotonic() + _HEAD_PATIENCE
    while True:
        try:
            with socket.create_connection((_resolve(host), int(port)), timeout=5) as connection:
                return f"{connection.getpeername()[0]}:{port}", connection.getsockname()[0]
        except (OSError, PoolError) as error:
            if time.monotonic() > deadline:
                raise PoolError(f"No Ray head answers at {head}: {error}") from error
            time.sleep(0.25)


@contextmanager
def gateway(head: str, host: str) -> Iterator[None]:
    """A node without cores for the length of the block: Ray's driver needs a node beside it."""
    command = [sys.executable, "-c", f"import {__name__} as n; n._run_gateway({head!r}, {host!r})"]
    # Leaving the block closes the pipe and waits. So does the death of this process, of any cause.
    # Its own session keeps Ctrl-C from ending it while requests still drain.
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL, start_new_session=True
    ):
        yield


def _run_gateway(head: str, host: str) -> None:
    def stop_with_parent() -> None:
        os.read(sys.stdin.fileno(), 1)
        os.kill(os.getpid(), signal.SIGTERM)

    threading.Thread(target=stop_with_parent, daemon=True).start()
    _run(host, 0, None, f"--address={head}")


def _run(host: str, cpus: int | None, resource: str | None, *role: str) -> None:
    exit_on_sigterm(0)  # until Ray takes over the signal, to tell the head that the node leaves
    signal.signal(signal.SIGINT, lambda *_: signal.raise_signal(signal.SIGTERM))
    variables = QUIET | unless_set(TUNING | _HEALTH_CHECKS) | _NO_DRAIN | token_variables()
    with private_folder() as folder, environment(variables | process_variables(folder)):
        arguments = [
            *role,
            f"--num-cpus={own_cores() if cpus is None else cpus}",
            "--num-gpus=0",
            f"--resources={json.dumps(NO_TPU | ({resource: 1} if resource else {}))}",
            f"--temp-dir={folder}",
            "--dashboard-agent-listen-port=0",
            "--include-log-monitor=false",
            "--block",
        ]
        try:
            run_ray_start(host, arguments)
        except Exception as error:  # Ray raises a bare Exception when its start times out
            raise PoolError(f"The node could not start: {error}") from error


def _resolve(host: str) -> str:
    try:
        return socket.gethostbyname(host)
    except OSError as error:
        raise PoolError(f"The host {host!r} is unknown: {error}") from error
