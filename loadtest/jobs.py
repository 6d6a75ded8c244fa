"""Jobs: how they scale with workers, and what they cost the front end and small requests.

    python -m loadtest.jobs [scaling] [backtest] [latency] [transfer] [cluster]
        [formats] [tiny] [bookkeeping] [file]

The last part needs about 12 GB of temporary disk.
"""

import asyncio
import io
import statistics
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import psutil

import invgft
from invgft import designs
from invgft_service.client import Client, Job
from invgft_service.formats import codec
from invgft_service.jobs.computation import Chunks
from invgft_service.jobs.runner import Runner
from invgft_service.jobs.store import Record, Store, Tally
from invgft_service.metrics import Metrics
from invgft_service.settings import Settings
from loadtest.harness import SERVE, Service

N = 100
FILE_BYTES = 2 << 30
ROUNDS = 3
# A service whose workers get the bytes of each chunk and send them back, as those of a cluster do.
AS_ON_A_CLUSTER = (
    sys.executable,
    "-c",
    "from invgft_service import cli; from invgft_service.jobs import filejob; "
    "filejob.FileJob.workers_reach_storage = False; cli.main()",
    "serve",
)
STUDY = {"designs": ["wishart", "one-factor"], "replications": 20}  # Table 1's methods, n = 100


def main(parts: list[str] | None = None) -> None:
    """Run the named parts, or all of them."""
    benchmarks = {
        "scaling": scaling,
        "backtest": backtest,
        "latency": latency,
        "transfer": transfer,
        "cluster": partial(transfer, AS_ON_A_CLUSTER),
        "formats": formats,
        "tiny": tiny_uploads,
        "bookkeeping": bookkeeping,
        "file": large_file,
    }
    for part in parts or benchmarks:
        benchmarks[part]()


def scaling() -> None:
    """The same benchmark job on one worker and on two, in turns."""
    with Service(workers=1) as one, Service(workers=2) as two:
        rounds = [[_run_study(service) for service in (one, two)] for _ in range(ROUNDS)]
    alone, paired = map(statistics.median, zip(*rounds, strict=True))
    print(
        f"A benchmark job takes {alone:.1f} s on one worker and {paired:.1f} s on two: "
        f"{alone / paired:.2f} times as fast."
    )


def backtest() -> None:
    """The same backtest, of 16 windows of 1,000 days of 8 assets, on one worker and on two."""
    rng = np.random.default_rng(0)
    returns = 0.01 * (rng.standard_t(6, (1320, 8)) + rng.standard_t(6, (1320, 1)))

    def seconds(service: Service, days: int = len(returns)) -> float:
        with Client(service.url) as client:
            return _seconds(client.wait(client.submit_backtest(_npy(returns[:days]))))

    with Service(workers=1) as one, Service(workers=2) as two:
        for service in (one, two):
            seconds(service, 1080)  # so that each worker has loaded the model
        alone, paired = seconds(one), seconds(two)
    print(
        f"A backtest takes {alone:.1f} s on one worker and {paired:.1f} s on two: "
        f"{alone / paired:.2f} times as fast."
    )


def latency() -> None:
    """Small requests with nothing else to do, and beside a benchmark job."""
    with Service() as service:
        with _small_requests(service, "with no job"):
            time.sleep(5)
        with _small_requests(service, f"beside a benchmark job of n = {N}"):
            for _ in range(ROUNDS):
                _run_study(service)


def transfer(command: Sequence[str] = SERVE) -> None:
    """Processor time for an NPY file of a million items of n = 10, with both transfers."""
    z = _small_vectors(1_000_000)
    with Service(command=command) as service, Client(service.url) as client:
        client.result(client.wait(client.submit("inverse", _npy(z[:100_000]))))
        workers, upload = [psutil.Process(pid) for pid in service.worker_pids()], _npy(z)
        for _ in range(ROUNDS):
            upload.seek(0)
            before, start = _processor_seconds(service, workers), time.monotonic()
            job = client.wait(client.submit("inverse", upload))
            result = client.result(job)
            seconds = time.monotonic() - start
            own, converters, solving = _processor_seconds(service, workers) - before
            print(
                f"{seconds:.1f} s in all, {_seconds(job):.1f} s of them the job. The front end "
                f"used {own:.2f} s, its converters {converters:.2f} s and the workers "
                f"{solving:.2f} s: a share of {(own + converters) / solving:.2f}."
            )
            fields = codec.load_npz(result)
            assert fields["converged"].sum() == len(z)
            np.testing.assert_allclose(fields["C"][-9:], invgft.inverse(z[-9:]).C, atol=1e-11)
            del result, fields
            client.delete(job)


def formats() -> None:
    """The memory and the disk that downloading a result of 400 MB takes."""
    with (
        tempfile.TemporaryDirectory() as folder,
        Service() as service,
        Client(service.url) as client,
    ):
        job = client.wait(client.submit("inverse", _npy(_small_vectors(400_000))))
        front_end = psutil.Process(service.pid)
        for file_format in ("npz", "mat"):
            before, start = front_end.memory_info().rss, time.monotonic()
            with (
                _sampling(lambda: front_end.memory_info().rss) as own,
                _sampling(lambda: _converter_bytes(front_end)) as converters,
            ):
                client.download(job, Path(folder, "result"), format=file_format)
            kept = sum(path.stat().st_size for path in service.data_dir.glob("downloads/*/*/*"))
            print(
                f"{file_format}: {time.monotonic() - start:.1f} s. The front end grew by "
                f"{(max(own) - before) / 1e6:.0f} MB, a converter held {max(converters) / 1e6:.0f} "
                f"MB, and the disk keeps {kept / 1e6:.0f} MB for a while."
            )


def tiny_uploads() -> None:
    """Processor time for fifty uploads of one item, with their results: in turn, and at once."""
    with Service() as service, Client(service.url) as client:

        def use(_: int) -> None:
            client.result(client.wait(client.submit("inverse", io.BytesIO(b"0.1,0.2,0.3"))))

        def seconds(at_once: int) -> float:
            before = _processor_seconds(service, workers)
            with ThreadPoolExecutor(at_once) as threads:
                list(threads.map(use, range(50)))
            return float(sum(_processor_seconds(service, workers) - before))

        workers = [psutil.Process(pid) for pid in service.worker_pids()]
        seconds(1)
        in_turn, at_once = seconds(1), seconds(50)
    print(
        f"Fifty tiny uploads take {in_turn:.1f} s of processor time one after another, and "
        f"{at_once:.1f} s at once: {at_once / in_turn:.2f} times as much."
    )


def bookkeeping() -> None:
    """The runner's own cost for a chunk, with its durable record, as if 500 workers ran them."""

    class Sleeping:
        total = 25_000

        async def plan(self) -> Chunks:
            return Chunks([1.0] * self.total)

        async def run(self, chunk: int) -> Tally:
            await asyncio.sleep(0.1 + 0.6 * (chunk * 0.618 % 1))  # half of it in the pool's queue
            return Tally(1)

        async def conclude(self) -> None:
            pass

    async def measure(store: Store) -> None:
        pool = SimpleNamespace(capacity=500)
        async with Runner(store, pool, Settings(), Metrics(pool)) as runner:
            runner._computation_for = lambda _: Sleeping()
            store.add(record := Record(id="0" * 32, kind="benchmark", parameters={}))
            start = time.process_time()
            runner.wake()
            await runner.wait(record.id, 600)
            seconds = time.process_time() - start
        assert store.get(record.id).done == Sleeping.total
        print(f"A finished chunk costs the runner {1e6 * seconds / Sleeping.total:.0f} us.")

    with tempfile.TemporaryDirectory() as folder, Store(Path(folder)) as store:
        asyncio.run(measure(store))


def large_file() -> None:
    """The front end's memory, and small requests, from the upload to the end of the download."""
    with (
        tempfile.TemporaryDirectory() as folder,
        Service() as service,
        Client(service.url) as client,
    ):
        upload, result = Path(folder, "z.npy"), Path(folder, "result.npz")
        last = _write_vectors(upload)
        front_end = psutil.Process(service.pid)
        before = front_end.memory_info().rss
        with (
            _sampling(lambda: front_end.memory_info().rss) as memory,
            _small_requests(service, f"beside a file job of n = {N}"),
        ):
            start = time.monotonic()
            job = client.wait(client.submit("inverse", upload))
            client.download(job, result)
            seconds = time.monotonic() - start
        with np.load(result) as fields:
            np.testing.assert_allclose(fields["x"][-1], invgft.inverse(last).x, atol=1e-11)
            assert fields["converged"].sum() == job.total
        print(
            f"{job.total:,} rows, {upload.stat().st_size / 1e9:.1f} GB in and "
            f"{result.stat().st_size / 1e9:.1f} GB out, took {seconds:.0f} s, of which the job ran "
            f"for {_seconds(job):.0f} s.\n"
            f"The front end grew by {(max(memory) - before) / 1e6:.0f} MB at its peak."
        )


def _small_vectors(count: int) -> np.ndarray:
    return np.resize([designs.wishart(10, seed) for seed in range(1000)], (count, 45))


def _npy(array: np.ndarray) -> io.BytesIO:
    return io.BytesIO(codec.dump_npy(array))


def _converters(front_end: psutil.Process) -> list[psutil.Process]:
    return [each for each in front_end.children() if "converters" in each.cmdline()[-1]]


def _converter_bytes(front_end: psutil.Process) -> int:
    with suppress(psutil.NoSuchProcess, IndexError):  # one has just ended
        return sum(each.memory_info().rss for each in _converters(front_end))
    return 0


def _processor_seconds(service: Service, workers: list[psutil.Process]) -> np.ndarray:
    """Of the front end, of its converters, be they running or ended, and of the workers."""

    def used(processes: list[psutil.Process]) -> float:
        return sum(sum(each.cpu_times()[:2]) for each in processes)

    front_end = psutil.Process(service.pid)
    ended = sum(front_end.cpu_times()[2:4])
    return np.array([used([front_end]), ended + used(_converters(front_end)), used(workers)])


def _run_study(service: Service) -> float:
    with Client(service.url) as client:
        return _seconds(client.wait(client.submit_benchmark(**STUDY)))


def _seconds(job: Job) -> float:
    assert job.started_at and job.finished_at
    return (job.finished_at - job.started_at).total_seconds()


def _write_vectors(path: Path) -> np.ndarray:
    """Write an NPY file of FILE_BYTES, and return its last row."""
    block = np.array([designs.wishart(N, seed) for seed in range(100)])
    blocks = -(-FILE_BYTES // block.nbytes)
    shape = (blocks * len(block), block.shape[1])
    with path.open("wb") as file:
        header = {"descr": block.dtype.str, "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(file, header)
        for _ in range(blocks):
            block.tofile(file)
    return block[-1]


@contextmanager
def _small_requests(service: Service, situation: str) -> Iterator[None]:
    def milliseconds() -> float:
        start = time.perf_counter()
        service.http.post("/inverse", json={"z": [0.6, 0.2, -0.3]}).raise_for_status()
        return 1e3 * (time.perf_counter() - start)

    with _sampling(milliseconds) as times:
        yield
    median, p99, most = np.percentile(times, [50, 99, 100])
    print(
        f"{len(times):,} small requests {situation}: median {median:.1f} ms, "
        f"99th percentile {p99:.1f} ms, longest {most:.0f} ms."
    )


@contextmanager
def _sampling(measure: Callable[[], float]) -> Iterator[list[float]]:
    """Measure every 20 ms in a thread, for the length of the block."""
    samples: list[float] = []
    stop = threading.Event()

    def sample() -> None:
        while not stop.wait(0.02):
            samples.append(measure())

    with ThreadPoolExecutor(1) as thread:
        sampler = thread.submit(sample)
        try:
            yield samples
        finally:
            stop.set()
    sampler.result()


if __name__ == "__main__":
    main(sys.argv[1:])
