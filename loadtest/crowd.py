"""A whole request beside thousands whose bodies have stalled: `python -m loadtest.crowd`."""

import socket
import statistics
import time
from contextlib import ExitStack

import httpx
import psutil

from invgft_service.server.http import raise_file_limit
from loadtest.harness import Service, wait_for
from loadtest.stalling import MiB, head

STALLED = 5000
ROUNDS = 50


def main() -> None:
    raise_file_limit()
    for most in (None, 1000):
        with Service(workers=1, max_connections=most, stall_seconds=120) as service:
            print(f"max_connections: {most or 'default'}")
            _compare(service, STALLED if most is None else most - 10)


def _compare(service: Service, kept: int) -> None:
    alone, before = _seconds(service), _megabytes(service)
    address = "127.0.0.1", service.http.base_url.port
    with ExitStack() as stack:
        for _ in range(STALLED):
            connection = stack.enter_context(socket.create_connection(address))
            connection.sendall(head("POST", "/inverse", {"Content-Length": MiB}) + b"{")
        wait_for(lambda: service.metric("invgft_buffered_bytes") >= kept)
        crowded, after = _seconds(service), _megabytes(service)
    print(f"  A request takes {1e3 * alone:.1f} ms alone, and {crowded / alone:.2f} times that")
    print(f"  beside {STALLED:,} stalled ones. The front end goes from {before} to {after} MB.")


def _seconds(service: Service) -> float:
    """The median time of a small request on a new connection. A refusal raises."""
    times = []
    with httpx.Client(headers={"Connection": "close"}, trust_env=False, timeout=60) as client:
        for _ in range(ROUNDS):
            start = time.perf_counter()
            client.post(f"{service.url}/inverse", json={"z": [0.5]}).raise_for_status()
            times.append(time.perf_counter() - start)
    return statistics.median(times)


def _megabytes(service: Service) -> int:
    return psutil.Process(service.pid).memory_info().rss // MiB


if __name__ == "__main__":
    main()
