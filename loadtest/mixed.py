"""Start a service on loopback, drive a mixed load at a fixed rate, and report how it fared.

    python -m loadtest.mixed                             half of its capacity
    python -m loadtest.mixed --load 3 --seconds 60       overload, and the recovery from it
    python -m loadtest.mixed --rate 50 --seconds 600     a soak
    python -m loadtest.mixed --kill-every 5              a worker is killed every 5 s
    python -m loadtest.mixed --stalling --seconds 60     clients stall and vanish on every route

The exit code is 1 if any answer was wrong or lost. With --stalling it is also 1 if an ordinary
request was refused, or if the front end's memory passed its budget or did not come back.
"""

import argparse
import asyncio
import random
import sys
import time
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import orjson
import psutil
import uvloop
from matplotlib.figure import Figure

from invgft_service.server.http import raise_file_limit
from invgft_service.settings import Settings
from loadtest import stalling
from loadtest.connections import Connections
from loadtest.harness import Service
from loadtest.traffic import KINDS, Outcome, Traffic

CLIENTS = 64  # enough to keep every core busy while the capacity is measured
CAPACITY_SECONDS = 5
RECOVERY_SECONDS = 5
RECOVERY_LOAD = 0.25
PAUSE_SECONDS = 3  # between two misbehaviours of one client
KEPT_MEGABYTES = 50  # that the allocators may keep once those clients have gone


@dataclass
class Run:
    """What happened under the load, and in the calm after it if it was an overload."""

    start: float
    seconds: float
    overload: bool
    outcomes: list[Outcome] = field(default_factory=list)
    memory: list[tuple[float, float, float]] = field(default_factory=list)  # s, front end, workers
    kills: list[float] = field(default_factory=list)
    misbehaved: dict[str, list[float]] = field(
        default_factory=dict
    )  # connections' seconds, by kind


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the load test."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    pace = parser.add_mutually_exclusive_group()
    pace.add_argument("--load", type=float, default=0.5, help="a multiple of the capacity")
    pace.add_argument("--rate", type=float, help="requests a second")
    parser.add_argument("--seconds", type=float, default=20)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--kill-every", type=float, metavar="SECONDS")
    parser.add_argument("--stalling", action="store_true")
    parser.add_argument("--plot", type=Path, default=Path("build/mixed.png"))
    options = parser.parse_args(arguments)

    raise_file_limit()
    with Service(workers=options.workers) as service:
        run = uvloop.run(_drive(service, options))
    _report(run)
    _plot(run, options.plot)
    faults = Counter(f"{o.verdict} {o.kind}: {o.detail}" for o in run.outcomes if o.detail)
    if run.misbehaved:
        faults.update(_harm(run))
    if faults:
        sys.exit("\n".join(f"{count} x {fault}" for fault, count in faults.most_common(10)))


async def _drive(service: Service, options: argparse.Namespace) -> Run:
    clients = stalling.misbehaviours(service) if options.stalling else []
    with Connections(service.url) as connections:
        capacity = None if options.rate else await _capacity(connections)
        rate = options.rate or options.load * capacity
        print(f"Sending {rate:,.0f} requests a second for {options.seconds:g} s, and jobs.")
        traffic = Traffic(connections)
        overload = capacity is not None and rate > capacity
        run = Run(time.monotonic(), options.seconds, overload, traffic.outcomes)
        async with asyncio.TaskGroup() as group:
            watchers = [group.create_task(_watch_memory(service.pid, connections, run))]
            if options.kill_every:
                watchers.append(group.create_task(_kill(connections, options.kill_every, run)))
            load = group.create_task(traffic.at_rate(rate, _for(options.seconds)))
            if overload:
                await asyncio.sleep(options.seconds)
                await traffic.at_rate(RECOVERY_LOAD * capacity, _for(RECOVERY_SECONDS))
            await asyncio.gather(*(_misbehave(service, client, run) for client in clients))
            await load
            if clients:
                await asyncio.sleep(RECOVERY_SECONDS)
            for watcher in watchers:
                watcher.cancel()
        await traffic.close_sessions()
    return run


async def _capacity(connections: Connections) -> float:
    """The right answers a second that the service gives to clients who wait their turn."""
    traffic = Traffic(connections)
    await traffic.in_turn(CLIENTS, _for(1))  # first calls are slower
    traffic.outcomes.clear()
    start = time.monotonic()
    await traffic.in_turn(CLIENTS, _for(CAPACITY_SECONDS))
    capacity = sum(o.verdict == "right" for o in traffic.outcomes) / (time.monotonic() - start)
    await traffic.close_sessions()
    print(f"Capacity: {capacity:,.0f} requests a second.")
    return capacity


def _for(seconds: float) -> Callable[[], bool]:
    end = time.monotonic() + seconds
    return lambda: time.monotonic() < end


async def _worker_pids(connections: Connections) -> list[int]:
    reply = await connections.request("GET", "/workers")
    return [worker["pid"] for worker in orjson.loads(reply.body)]


async def _kill(connections: Connections, interval: float, run: Run) -> None:
    while True:
        await asyncio.sleep(interval)
        if pids := await _worker_pids(connections):
            with suppress(psutil.NoSuchProcess):
                psutil.Process(random.choice(pids)).kill()
                run.kills.append(time.monotonic() - run.start)


async def _misbehave(service: Service, client: stalling.Misbehaviour, run: Run) -> None:
    await asyncio.sleep(1 + random.uniform(0, PAUSE_SECONDS))  # after a first look at the memory
    while time.monotonic() < run.start + run.seconds:
        ending = await stalling.play(service.http.base_url.port, client)
        run.misbehaved.setdefault(client.kind, []).append(ending.seconds)
        await asyncio.sleep(PAUSE_SECONDS)


def _harm(run: Run) -> list[str]:
    """What the clients that stall and vanish should not have been able to do."""
    harm = [f"refused {o.kind}" for o in run.outcomes if o.verdict == "refused"]
    memory = np.array(run.memory)[:, 1]
    if memory.max() > memory[0] + Settings.model_fields["max_buffered_bytes"].default / 1e6:
        harm.append("the front end passed its budget")
    if memory[-1] > memory[0] + KEPT_MEGABYTES:
        harm.append("the front end's memory did not come back")
    return harm


async def _watch_memory(front_end: int, connections: Connections, run: Run) -> None:
    while True:
        workers = sum(map(_megabytes, await _worker_pids(connections)))
        run.memory.append((time.monotonic() - run.start, _megabytes(front_end), workers))
        await asyncio.sleep(1)


def _megabytes(pid: int) -> float:
    """Resident memory without Ray's object store, which has a fixed size and is shared."""
    try:
        memory = psutil.Process(pid).memory_info()
    except psutil.NoSuchProcess:
        return 0
    return float(memory.rss - getattr(memory, "shared", 0)) / 1e6


def _report(run: Run) -> None:
    end = run.start + run.seconds
    loaded = [o for o in run.outcomes if o.due < end]
    print(f"\n{'':18}{'count':>9}{'a second':>10}{'p50 ms':>9}{'p99 ms':>9}{'max ms':>9}")
    for kind in KINDS:
        for verdict in ("right", "refused", "wrong", "lost"):
            if times := [1e3 * o.seconds for o in loaded if (o.kind, o.verdict) == (kind, verdict)]:
                figures = "".join(f"{ms:9,.1f}" for ms in np.percentile(times, [50, 99, 100]))
                print(
                    f"{kind:8}{verdict:10}{len(times):9,}{len(times) / run.seconds:10,.1f}{figures}"
                )

    print(f"\n{'Memory, MB':18}{'first':>9}{'middle':>10}{'last':>9}{'peak':>9}  (of ten parts)")
    for name, series in zip(("front end", "workers"), np.array(run.memory).T[1:], strict=True):
        parts = [np.median(part) for part in np.array_split(series, min(10, len(series)))]
        middle = parts[len(parts) // 2]
        print(f"{name:18}{parts[0]:9.0f}{middle:10.0f}{parts[-1]:9.0f}{series.max():9.0f}")

    if run.misbehaved:
        print(f"\n{'A client that':22}{'count':>7}{'longest connection, s':>24}")
        for kind, seconds in sorted(run.misbehaved.items()):
            print(f"{kind:22}{len(seconds):7,}{max(seconds):24.1f}")
        before, after = run.memory[0][1], run.memory[-1][1]
        print(f"\nThe front end had {before:.0f} MB before them, and {after:.0f} MB after.")
    if run.kills:
        print(f"\nWorkers killed: {len(run.kills)}")
    if run.overload:
        calm = [o for o in run.outcomes if o.due >= end and o.kind in KINDS[:3]]
        drained = max(o.due + o.seconds for o in loaded if o.kind != "job") - end
        refused = max((o.due - end for o in calm if o.verdict != "right"), default=0)
        typical = 1e3 * np.median([o.seconds for o in calm])
        print(
            f"\nAfter the overload: the backlog was gone in {drained:.1f} s, the last refusal came "
            f"at {refused:.1f} s, and the median latency was {typical:.1f} ms."
        )


def _plot(run: Run, path: Path) -> None:
    figure = Figure(figsize=(10, 8), layout="constrained")
    rates, latency, memory = figure.subplots(3, sharex=True)
    requests = [o for o in run.outcomes if o.kind in KINDS[:3]]
    edges = np.arange(0, max(o.due for o in requests) - run.start + 1)
    for verdict in dict.fromkeys(o.verdict for o in requests):
        times = [o.due - run.start for o in requests if o.verdict == verdict]
        rates.stairs(np.histogram(times, edges)[0], edges, label=verdict)
    for kind in KINDS:
        points = [(o.due - run.start, 1e3 * o.seconds) for o in run.outcomes if o.kind == kind]
        latency.semilogy(*np.transpose(points), ".", ms=6 if kind == "job" else 2, label=kind)
    samples = np.array(run.memory)
    memory.plot(samples[:, 0], samples[:, 1:], label=["front end", "workers"])
    for moment in run.kills:
        latency.axvline(moment, color="black", linewidth=0.5)
    rates.set(ylabel="requests a second", ylim=(0, None))
    latency.set(ylabel="latency, ms")
    memory.set(ylabel="memory, MB", xlabel="seconds", ylim=(0, None))
    for axes in figure.axes:
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path)
    print(f"\nThe plot is in {path}.")


if __name__ == "__main__":
    main()
