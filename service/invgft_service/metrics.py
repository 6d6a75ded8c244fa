"""Prometheus metrics."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from functools import cache
from typing import Any

import numpy as np
import prometheus_client as prometheus
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from invgft._operations import COUNTS, Fields
from invgft_service.operations.statuses import count_statuses
from invgft_workers import Pool

_BUCKETS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60, 300)


class Metrics(Collector):
    """Those of one service. Its parts add their own with `counter` and `gauge`."""

    def __init__(self, pool: Pool) -> None:
        self._pool = pool
        self.registry = prometheus.CollectorRegistry()
        prometheus.ProcessCollector(registry=self.registry)
        prometheus.PlatformCollector(registry=self.registry)
        prometheus.GCCollector(registry=self.registry)
        self.registry.register(self)
        self._requests = self.counter(
            "requests", "Requests that have ended.", "method", "route", "status"
        )
        self._latency = prometheus.Histogram(
            "invgft_request_seconds",
            "Time from the headers of a request to the end of its reply.",
            ["method", "route"],
            buckets=_BUCKETS,
            registry=self.registry,
        )
        self._series = cache(self._find_series)
        # Plain integers, since six locked increments would cost more than a small inversion.
        self._items: Counter[tuple[str, str]] = Counter()
        self._work: Counter[str] = Counter()
        self._totals: list[tuple[str, str, Callable[[], float]]] = []

    def counter(self, name: str, text: str, *labels: str) -> prometheus.Counter:
        """A new counter."""
        return prometheus.Counter(f"invgft_{name}", text, labels, registry=self.registry)

    def total(self, name: str, text: str, read: Callable[[], float]) -> None:
        """Add a counter whose value is `read()`."""
        self._totals.append((f"invgft_{name}", text, read))

    def gauge(self, name: str, text: str, read: Callable[[], float]) -> None:
        """Add a gauge whose value is `read()`."""
        prometheus.Gauge(f"invgft_{name}", text, registry=self.registry).set_function(read)

    def gauges(self, name: str, text: str, label: str, **reads: Callable[[], float]) -> None:
        """Add a gauge with one series for each keyword, which is the value of its `label`."""
        family = prometheus.Gauge(f"invgft_{name}", text, [label], registry=self.registry)
        for value, read in reads.items():
            family.labels(value).set_function(read)

    def count_request(self, method: str, route: str, status: int, seconds: float) -> None:
        """Record a request that has ended."""
        requests, latency = self._series(method, route, status)
        requests.inc()
        latency.observe(seconds)

    def count_items(self, operation: str, fields: Fields) -> int:
        """Record the status and the work of some items, and return how many of them failed."""
        statuses, reasons = fields["status"], fields["reason"]
        single = len(statuses) == 1
        for name in COUNTS:
            if name in fields:
                self._work[name] += fields[name].item() if single else int(fields[name].sum())
        if single:
            self._items[operation, statuses.item()] += 1
            return int(reasons.item() != "")
        self.add_items(operation, count_statuses(statuses), {})
        return int(np.count_nonzero(reasons != ""))

    def add_items(
        self, operation: str, statuses: Mapping[str, int], counts: Mapping[str, int]
    ) -> None:
        """Record items that a worker has counted, by status, and the sums of their work."""
        self._items.update({(operation, status): count for status, count in statuses.items()})
        self._work.update(counts)

    def collect(self) -> Iterator[Metric]:
        """The items, their work and the state of the pool, when Prometheus asks."""
        stats = self._pool.stats()
        items = CounterMetricFamily(
            "invgft_items", "Items by how they ended.", labels=["operation", "status"]
        )
        for labels, count in self._items.items():
            items.add_metric(labels, count)
        work = CounterMetricFamily("invgft_solver_work", "The items' counts.", labels=["kind"])
        for kind in COUNTS:
            work.add_metric([kind], self._work[kind])
        queue = GaugeMetricFamily(
            "invgft_queue_depth", "Tasks that wait for a worker or run on one.", labels=["priority"]
        )
        for priority, depth in stats.queued.items():
            queue.add_metric([priority.name.lower()], depth)
        yield from (items, work, queue)
        yield from (CounterMetricFamily(name, text, read()) for name, text, read in self._totals)
        yield GaugeMetricFamily("invgft_queue_bytes", "Their input and output.", stats.queued_bytes)
        yield GaugeMetricFamily("invgft_workers", "Workers that are warm.", stats.workers)
        yield CounterMetricFamily("invgft_worker_calls", "Calls to workers.", stats.calls)
        yield CounterMetricFamily("invgft_worker_retries", "Work repeated.", stats.retries)
        yield CounterMetricFamily("invgft_worker_restarts", "Workers replaced.", stats.restarts)

    def _find_series(self, method: str, route: str, status: int) -> tuple[Any, Any]:
        return self._requests.labels(method, route, status), self._latency.labels(method, route)
