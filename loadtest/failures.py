"""Three front ends behind HAProxy, with clients at work, while one part after another fails.

The clients are the Python client with its defaults, and none of their calls may fail.
"""

import io
import tempfile
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Any, Self

import httpx
import numpy as np
import psutil
import pyarrow as pa
import pyarrow.parquet as pq

import invgft
from invgft_service.client import Client
from invgft_service.database import open_database
from invgft_service.database.tables import jobs
from invgft_service.formats import codec
from loadtest.harness import PATIENCE, Service, wait_for
from loadtest.programs import Postgres, balancer, free_port
from loadtest.traffic import TOLERANCE, one_factor

FRONT_ENDS = 3
AHEAD = 8  # steps that are in a stream at any moment
SLOWLY = {"method": "fixed-point", "outputs": ["C"]}  # so that a small job has many parts
_PAUSE_SECONDS = 0.05  # between a client's calls, which leaves the cores to the jobs


class Installation:
    """Front ends of one worker each, which share a database and a folder, and their balancer."""

    def __init__(self, postgres: Postgres, folder: Path, **settings: Any) -> None:
        self.postgres, self.folder, self._stack = postgres, folder, ExitStack()
        self._ports = [free_port() for _ in range(FRONT_ENDS)]
        self._settings = settings | {
            "workers": 1,
            "database_url": postgres.new_database(),
            "job_storage": folder / "jobs",
            "storage_roots": folder / "datasets",
        }
        self.front_ends: dict[int, Service] = {}

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            stack.push(self._stack)
            for number in range(FRONT_ENDS):
                self.start(number)
            self.url = self._stack.enter_context(balancer(self._ports))
            stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def start(self, number: int) -> None:
        """Start a front end, with a new data folder."""
        service = Service(port=self._ports[number], **self._settings)
        self.front_ends[number] = self._stack.enter_context(service)

    def kill(self, number: int) -> float:
        """Kill a front end in the middle of a job. Returns the seconds until another has that."""
        self._busy(number).kill()
        return self._wait_for_takeover()

    def freeze(self, number: int) -> float:
        """Likewise, but stop the front end and not its worker, and let it go on afterwards."""
        process = psutil.Process(self._busy(number).pid)
        process.suspend()
        try:
            return self._wait_for_takeover()
        finally:
            process.resume()

    def stop(self, number: int) -> float:
        """End a front end with SIGTERM. Returns the seconds until others have any jobs of its."""
        process = self.front_ends[number].process
        process.terminate()
        seconds = self._wait_for_takeover()
        _expect(process.wait(PATIENCE) == 0, process)
        return seconds

    def restart_database(self) -> None:
        """Crash PostgreSQL. While it is away, each front end must solve, and refuse the rest."""
        self.postgres.crash()
        try:
            for service in self.front_ends.values():
                if service.process.poll() is None:
                    service.http.post("/inverse", json={"z": [0.5]}).raise_for_status()
                    service.http.get("/readyz").raise_for_status()
                    for reply in (service.http.get("/jobs"), service.http.post("/sessions")):
                        _expect(reply.status_code == 503 and "Retry-After" in reply.headers, reply)
        finally:
            self.postgres.start()

    def _busy(self, number: int) -> Service:
        service = self.front_ends[number]
        wait_for(lambda: service.metric("invgft_queue_depth", priority="job"))
        return service

    def _wait_for_takeover(self) -> float:
        """Until every lease that runs now has been renewed or has passed to another front end."""
        started, running = time.monotonic(), jobs.select().where(jobs.c.state == "running")
        with closing(open_database(self.folder, self._settings["database_url"])) as database:

            def leases() -> set[tuple[str, float]]:
                return {(row.id, row.lease_until) for row in database.rows(running)}

            before = leases()
            wait_for(lambda: not before & leases())
        return time.monotonic() - started


class Clients:
    """Clients that call without a break, and check each answer against the C that made its z."""

    def __init__(self, url: str, datasets: Path, rows: int) -> None:
        self.done: Counter[str] = Counter()
        self._url, self._datasets, self._stopping = url, datasets, threading.Event()
        self._C = one_factor(count=rows, n=20, drift=0.002)
        self._z = invgft.forward(self._C)
        (datasets / "z").mkdir(parents=True)
        for number, some in enumerate(np.array_split(np.arange(rows), 10)):
            table = pa.table({"row": some, "z": self._z[some].tolist()})
            pq.write_table(table, datasets / "z" / f"{number}.parquet")

    @contextmanager
    def running(self) -> Iterator[None]:
        """Run the clients for the length of the block. Raises what any of them has met."""
        kinds = (
            self._requests,
            self._steps,
            self._stream,
            *[self._uploads, self._dataset_jobs] * 2,
        )
        with ThreadPoolExecutor(len(kinds)) as threads:
            self._clients = [threads.submit(self._client, kind) for kind in kinds]
            try:
                yield
            finally:
                self._stopping.set()
        for client in self._clients:
            client.result()

    def wait_for_answers(self) -> None:
        """Until a request, a step and a streamed step have each been answered again."""
        before = {kind: self.done[kind] for kind in ("requests", "steps", "streamed steps")}

        def answered() -> bool:
            for client in self._clients:
                if client.done():
                    client.result()
            return all(self.done[kind] > count for kind, count in before.items())

        wait_for(answered)

    def _client(self, work: Callable[[Client], None]) -> None:
        with Client(self._url, token="") as client:
            work(client)

    def _turns(self, kind: str) -> Iterator[int]:
        """The row for each turn, until the clients stop."""
        while not self._stopping.wait(_PAUSE_SECONDS):
            yield self.done[kind] % len(self._z)
            self.done[kind] += 1

    def _check(self, C: Any, rows: int | slice = slice(None)) -> None:
        np.testing.assert_allclose(C, self._C[rows], rtol=0, atol=TOLERANCE, strict=True)

    def _requests(self, client: Client) -> None:
        for row in self._turns("requests"):
            self._check(client.inverse(self._z[row]).C, row)

    def _steps(self, client: Client) -> None:
        with client.session() as session:
            first_id = session.id
            for row in self._turns("steps"):
                self._check(session.step(self._z[row]).C, row)
            self._check_count(first_id, self.done["steps"])

    def _stream(self, client: Client) -> None:
        with client.session() as session:
            first_id = session.id
            for z in self._z[:AHEAD]:
                session.send(z)
            for row in self._turns("streamed steps"):
                session.send(self._z[(row + AHEAD) % len(self._z)])
                self._check(session.receive().C, row)
            for _ in range(AHEAD):
                session.receive()
            self._check_count(first_id, self.done["streamed steps"] + AHEAD)

    def _check_count(self, session_id: str | None, steps: int) -> None:
        state = httpx.get(f"{self._url}/sessions/{session_id}", trust_env=False).json()
        _expect(state.get("steps") == steps, (steps, state))

    def _uploads(self, client: Client) -> None:
        for _ in self._turns("uploads"):
            job = client.submit("inverse", io.BytesIO(codec.dump_npy(self._z)), **SLOWLY)
            _expect((job := client.wait(job)).done == len(self._z), job)
            self._check(codec.load_npz(client.result(job))["C"])
            client.delete(job)

    def _dataset_jobs(self, client: Client) -> None:
        for _ in self._turns("dataset jobs"):
            target = tempfile.mkdtemp(dir=self._datasets)
            job = client.submit_dataset("inverse", self._datasets / "z", target, **SLOWLY)
            _expect((job := client.wait(job)).done == len(self._z), job)
            table = pq.read_table(target).sort_by("row")
            self._check(np.reshape(table["C"].to_pylist(), (-1, *self._C.shape[1:])))
            client.delete(job)


def _expect(condition: bool, evidence: object) -> None:
    if not condition:
        raise AssertionError(evidence)


def main() -> None:
    with (
        tempfile.TemporaryDirectory(prefix="failures-") as folder,
        Postgres() as postgres,
        Installation(postgres, Path(folder)) as service,
    ):
        clients = Clients(service.url, Path(folder, "datasets"), rows=200)
        with clients.running():
            for number in range(FRONT_ENDS):
                seconds = service.kill(number)
                print(f"Front end {number} killed: its job went on elsewhere in {seconds:.1f} s")
                service.start(number)
                clients.wait_for_answers()
            print(f"Front end 0 frozen: its job went on elsewhere in {service.freeze(0):.1f} s")
            clients.wait_for_answers()
            service.restart_database()
            print("PostgreSQL crashed and restarted")
            for number in range(FRONT_ENDS):
                clients.wait_for_answers()
                seconds = service.stop(number)
                print(f"Front end {number} restarted: every job was running after {seconds:.1f} s")
                service.start(number)
        with Client(service.url, token="") as client:
            _expect(client.jobs() == [], "A submission made two jobs.")
    counts = ", ".join(f"{count:,} {kind}" for kind, count in clients.done.items())
    print(f"No call failed, and every answer and count was right: {counts}")


if __name__ == "__main__":
    main()
