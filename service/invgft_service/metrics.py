"""Prometheus metrics. Jobs and sessions add their own to the same default registry."""

from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
import prometheus_client as prometheus
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from invgft._door import COUNTS
from invgft_service.operations import Fields
from invgft_workers import Pool

_REQUESTS = prometheus.Counter(
    "invgft_requests", "Requests that have ended.", ["method", "route", "status"]
)
_LATENCY = prometheus.Histogram(
    "invgft_request_seconds",
    "Time from the headers of a request to the end of its reply.",
    ["method", "route"],
    buckets=(0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60, 300),
)
REQUESTS_IN_PROGRESS = prometheus.Gauge(
    "invgft_requests_in_progress", "Direct requests and steps that have been admitted."
)
BUFFERED_BYTES = prometheus.Gauge(
    "invgft_buffered_bytes", "Bytes reserved for their bodies and replies."
)

# Plain integers, since six locked increments would cost more than a small inversion.
_items: Counter[tuple[str, str]] = Counter()
_work: Counter[str] = Counter()


def count_request(method: str, route: str, status: int, seconds: float) -> None:
    """Record a request that has ended."""
    requests, latency = _series(method, route, status)
    requests.inc()
    latency.observe(seconds)


@cache
def _series(method: str, route: str, status: int) -> tuple[Any, Any]:
    return _REQUESTS.labels(method, route, status), _LATENCY.labels(method, route)


def count_items(operation: str, fields: Fields) -> int:
    """Record the status and the work of some items, and return how many of them failed."""
    statuses, reasons = fields["status"], fields["reason"]
    single = len(statuses) == 1
    for name in COUNTS:
        if name in fields:
            _work[name] += fields[name].item() if single else int(fields[name].sum())
    if single:
        _items[operation, statuses.item()] += 1
        return int(reasons.item() != "")
    while len(statuses):  # one pass for each status, of which there is seldom a second
        status = statuses.item(0)
        others = statuses[statuses != status]
        _items[operation, status] += len(statuses) - len(others)
        statuses = others
    return int(np.count_nonzero(reasons != ""))


def add_items(operation: str, statuses: Mapping[str, int], counts: Mapping[str, int]) -> None:
    """Record items that a worker has counted, by status, and the sums of their work."""
    _items.update({(operation, status): count for status, count in statuses.items()})
    _work.update(counts)


@contextmanager
def collecting(pool: Pool) -> Iterator[None]:
    """Report the items, their work and the state of `pool` for the length of the block."""
    collector = _Collector(pool)
    prometheus.REGISTRY.register(collector)
    try:
        yield
    finally:
        prometheus.REGISTRY.unregister(collector)


class _Collector(Collector):
    def __init__(self, pool: Pool) -> None:
        self._pool = pool

    def collect(self) -> Iterator[Metric]:
        stats = self._pool.stats()
        items = CounterMetricFamily(
            "invgft_items", "Items by how they ended.", labels=["operation", "status"]
        )
        for labels, count in _items.items():
            items.add_metric(labels, count)
        work = CounterMetricFamily("invgft_solver_work", "The items' counts.", labels=["kind"])
        for kind in COUNTS:
            work.add_metric([kind], _work[kind])
        queue = GaugeMetricFamily(
            "invgft_queue_depth", "Tasks that wait for a worker or run on one.", labels=["priority"]
        )
        for priority, depth in stats.queued.items():
            queue.add_metric([priority.name.lower()], depth)
        yield from (items, work, queue)
        yield GaugeMetricFamily("invgft_queue_bytes", "Their input and output.", stats.queued_bytes)
        yield GaugeMetricFamily("invgft_workers", "Workers that are warm.", stats.workers)
        yield CounterMetricFamily("invgft_worker_calls", "Calls to workers.", stats.calls)
        yield CounterMetricFamily("invgft_worker_retries", "Work repeated.", stats.retries)
        yield CounterMetricFamily("invgft_worker_restarts", "Workers replaced.", stats.restarts)
