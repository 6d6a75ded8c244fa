"""Datasets: what a job and the command cost in time and memory, and how many workers a job feeds.

    python -m loadtest.datasets [shares] [feeding] [memory] [text] [tiny] [nightly]

It needs about 8 GB of temporary disk, and `feeding` 6 GB of memory.
"""

import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil
import pyarrow as pa
import pyarrow.parquet as pq

import invgft
from invgft import designs
from invgft._operations import OPERATIONS, Options
from invgft_service import datasets
from invgft_service.client import Client
from invgft_service.datasets.parquet import writer_settings
from loadtest import sleeping
from loadtest.harness import SERVE, Service

FILES = 40
TINY_FILES = 20_000
ROUNDS = 3
IDLE_SECONDS = 10
ACTORS, PARTS_EACH = 32, 80
FIELDS = OPERATIONS["inverse"].select(Options(), ["C"])


class Spent(NamedTuple):
    """Seconds on the clock, and of processor time."""

    clock: float
    front_end: float
    workers: float
    everything: float


def main(parts: list[str]) -> None:
    """Run the named parts, or all of them."""
    benchmarks = {"shares": shares, "feeding": feeding, "memory": memory}
    benchmarks |= {"text": text, "tiny": tiny, "nightly": nightly}
    for part in parts or benchmarks:
        benchmarks[part]()


def shares() -> None:
    """A job on one worker and on two, and a plain loop, in turns."""
    with (
        _folder() as root,
        Service(workers=1, storage_roots=root) as one,
        Service(workers=2, storage_roots=root) as two,
    ):
        for n, items in ((10, 1_000_000), (100, 8000)):
            source = root / f"n{n}"
            _write(source, n, FILES, items // FILES)
            rounds = [
                (_plain_loop(source, root / "out"), _job(one, source), _job(two, source))
                for _ in range(ROUNDS + 1)
            ][1:]
            figures = [
                (b.clock, b.front_end / b.workers, b.everything / loop, a.clock / b.clock, loop)
                for loop, a, b in rounds
            ]
            clock, share, overhead, gain, loop = map(statistics.median, zip(*figures, strict=True))
            print(
                f"{items:,} items of n = {n}: {clock:.1f} s on two workers, {gain:.2f} times as "
                f"fast as on one. The front end uses {share:.1%} of the workers' processor time, "
                f"and all processes {overhead:.2f} times the {loop:.1f} s of a plain loop."
            )


def feeding() -> None:
    """Real actors that read and write, but sleep for the estimated time in place of solving."""
    options, idle = Options(kernel="eigen"), _idle_share()
    row_seconds = OPERATIONS["inverse"].seconds(3, options)
    parts, rows = ACTORS * PARTS_EACH, int(0.48 / row_seconds)
    with (
        _folder() as root,
        Service(command=sleeping.SERVE, workers=ACTORS, storage_roots=root) as service,
    ):
        _write(root / "in", 3, parts, rows)
        _job(service, root / "in/0000[0-3]*", kernel="eigen")  # each worker imports pyarrow
        spent = _job(service, root / "in", kernel="eigen")
    asleep, for_parts = parts * rows * row_seconds, spent.front_end - idle * spent.clock
    print(
        f"{ACTORS} workers slept for {asleep / (ACTORS * spent.clock):.1%} of a job of "
        f"{spent.clock:.1f} s. The front end used {spent.front_end / spent.clock:.1%} of a core, "
        f"and uses {idle:.1%} when idle with one worker.\nSo a part of {asleep / parts:.2f} s "
        f"costs it {1e3 * for_parts / parts:.2f} ms, and one core could feed "
        f"{(1 - idle) * asleep / for_parts:,.0f} workers."
    )


def _idle_share() -> float:
    """The share of a core that the front end's timers take, however many workers it has."""
    with Service(workers=1) as service:
        time.sleep(2)  # for its start to end
        front_end = psutil.Process(service.pid)
        return float(front_end.cpu_percent(IDLE_SECONDS)) / 100


def memory() -> None:
    """The command's peak resident memory, for datasets of n = 10 that differ tenfold."""
    for layout in ("files", "one file"):
        peaks = []
        for items in (400_000, 4_000_000):
            with _folder() as root:
                files = items // 25_000 if layout == "files" else 1
                _write(root / "in", 10, files, items // files)
                command = [*SERVE[:-1], "inverse", f"{root}/in", "-o", f"{root}/out/"]
                peaks.append(f"{_peak_bytes(command) / 1e6:,.0f} MB for {items:,} items")
        print(f"The command, on {layout}: {', '.join(peaks)}.")


def text() -> None:
    """The command's peak memory for a small file whose one text, repeated, would fill 1 GB."""
    rows = 100_000
    with _folder() as root:
        texts = pa.DictionaryArray.from_arrays(np.zeros(rows, np.int32), ["0123456789" * 1000])
        z = _lists(np.random.default_rng(0).normal(0, 0.3, (rows, 3)))
        pq.write_table(pa.table({"text": texts, "z": z}), root / "in.parquet", store_schema=False)
        peak = _peak_bytes([*SERVE[:-1], "inverse", f"{root}/in.parquet", "-o", f"{root}/out/"])
        size = (root / "in.parquet").stat().st_size
    print(f"A file of {size / 1e6:.1f} MB with a repeated text of 10 KB: {peak / 1e6:,.0f} MB.")


def tiny(files: int = TINY_FILES) -> None:
    """Many files of a few rows, against the plain loop."""
    with _folder() as root:
        _write(root / "in", 4, files, 5)
        _run_here(root / "in/000000.parquet", root / "first")  # which loads the kernels
        ours, loop = _run_here(root / "in", root / "out"), _plain_loop(root / "in", root / "plain")
    print(
        f"{files:,} files of 5 rows: {ours:.1f} s of processor time, which is {ours / loop:.2f} "
        f"times the {loop:.1f} s of a plain loop."
    )


def nightly(files: int = 1000) -> None:
    """A run that finds one new file, against the run that has done all the others."""
    with _folder() as root:
        _write(root / "in", 10, files + 1, 1000)
        new = (root / "in/000000.parquet").rename(root / "new.parquet")
        _run_here(new, root / "first")
        full = _run_here(root / "in", root / "out")
        new.rename(root / "in/new.parquet")
        added = _run_here(root / "in", root / "out")
    print(
        f"{files:,} files of 1,000 items of n = 10: {full:.1f} s of processor time. "
        f"The next run, with one file more: {added:.2f} s, or {added / full:.1%}."
    )


def _run_here(source: Path, out: Path) -> float:
    """The processor time of the command's work, on all cores."""
    given = {"operation": "inverse", "source": str(source), "destination": str(out), "outputs": "C"}
    started = time.process_time()
    _, found = datasets.run_here(datasets.DatasetRequest.parse(given))
    assert found.whole
    return time.process_time() - started


@contextmanager
def _folder() -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix="datasets-") as name:
        yield Path(name)


def _write(folder: Path, n: int, files: int, rows: int) -> None:
    """Files with pyarrow's usual row groups, of up to a million rows."""
    rng = np.random.default_rng(0)
    distinct = np.array([designs.one_factor(n, rng, low=0.3, high=0.9) for _ in range(50)])
    folder.mkdir()
    for file in range(files):
        z = np.resize(distinct, (rows, distinct.shape[1]))
        z *= rng.uniform(0.9, 1, (rows, 1))
        table = pa.table({"id": np.arange(rows) + file * rows, "z": _lists(z)})
        pq.write_table(table, folder / f"{file:06d}.parquet", use_dictionary=False)


def _lists(values: np.ndarray) -> pa.Array:
    return pa.FixedSizeListArray.from_arrays(values.ravel(), values[0].size)


def _plain_loop(source: Path, out: Path) -> float:
    """The processor time of what a user would write, with the same columns and settings."""
    out.mkdir()
    started = time.process_time()
    for file in sorted(source.iterdir()):
        table = pq.read_table(file, use_threads=False)
        z = table["z"].combine_chunks().flatten().to_numpy().reshape(len(table), -1)
        solution = invgft.inverse(z, threads=1)
        columns = {name: getattr(solution, name) for name in FIELDS} | {"C": _lists(solution.C)}
        result = pa.table({"id": table["id"], **columns})
        pq.write_table(result, out / file.name, **writer_settings(result.schema, FIELDS))
    seconds = time.process_time() - started
    shutil.rmtree(out)
    return seconds


def _job(service: Service, source: Path, **options: str) -> Spent:
    front_end = psutil.Process(service.pid)
    workers = [psutil.Process(pid) for pid in service.worker_pids()]
    groups = [front_end], workers, [front_end, *front_end.children(recursive=True)]

    def now() -> np.ndarray:
        used = (sum(sum(each.cpu_times()[:2]) for each in group) for group in groups)
        return np.array([time.perf_counter(), *used])

    out = next(each for each in source.parents if each.name.startswith("datasets-")) / "out"
    with Client(service.url) as client:
        before = now()
        job = client.wait(client.submit_dataset("inverse", source, out, outputs=["C"], **options))
        spent = Spent(*(now() - before))
    assert job.done == job.total and not job.failed
    shutil.rmtree(out)
    return spent


def _peak_bytes(command: list[str]) -> int:
    """Sampled, since the kernel's own figure starts from the memory of this larger process."""
    process, peak = psutil.Popen(command, stderr=subprocess.DEVNULL), 0
    while process.poll() is None:
        with suppress(psutil.NoSuchProcess):
            peak = max(peak, process.memory_info().rss)
        time.sleep(0.01)
    assert process.wait() == 0
    return peak


if __name__ == "__main__":
    main(sys.argv[1:])
