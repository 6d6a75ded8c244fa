"""Requests that are past a limit, and how soon a front end with 2 GB of memory refuses each."""

import http.client
import io
import itertools
import json
import logging
import select
import time
import zipfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, contextmanager, suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import psutil
import pyarrow
from pyarrow import parquet
from scipy.io import savemat
from websockets.exceptions import ConnectionClosed

from invgft_service.formats import codec
from loadtest.harness import PATIENCE, Service

MiB = 1 << 20
EXPANDED = 260 * MiB  # just past the default limit


class Excess(NamedTuple):
    """A request, and words that its refusal must have."""

    path: str
    body: Callable[[], Iterable[bytes]]
    status: int
    words: str
    length: int | None = None  # to declare; by default the body is chunked


def _header(*shape: int) -> bytes:
    stream = io.BytesIO()
    fields = {"descr": "<f8", "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(stream, fields)
    return stream.getvalue()


def _zeros(*shape: int) -> Callable[[], list[bytes]]:
    return lambda: [codec.dump_npy(np.zeros(shape, np.int8))]


def _expanding_zip(name: str, start: bytes) -> list[bytes]:
    stream = io.BytesIO()
    with (
        zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
        archive.open(name, "w") as member,
    ):
        for piece in (start, *[bytes(MiB)] * (EXPANDED // MiB)):
            member.write(piece)
    return [stream.getvalue()]


_npz = partial(_expanding_zip, "z.npy", _header(EXPANDED // 8, 1))
_xlsx = partial(_expanding_zip, "xl/workbook.xml", b"")


def _mat() -> list[bytes]:
    savemat(stream := io.BytesIO(), {"z": np.zeros((EXPANDED // 8, 1))}, do_compression=True)
    return [stream.getvalue()]


def _parquet() -> list[bytes]:
    """Each column is one page. With pages of the usual size, the file would be streamed."""
    table, stream = pyarrow.table(dict.fromkeys("abc", np.zeros(EXPANDED // 24))), io.BytesIO()
    sizes = dict.fromkeys(("row_group_size", "data_page_size", "max_rows_per_page"), EXPANDED)
    parquet.write_table(table, stream, use_dictionary=False, **sizes)
    return [stream.getvalue()]


def _crossed() -> list[bytes]:
    return [codec.dump_npz({"z": np.zeros((20_000, 1, 1)), "y": np.zeros((20_000, 2))})]


def _study() -> list[bytes]:
    study = {"designs": ["wishart:n=800"], "methods": ["newton"], "replications": 100_000}
    return [json.dumps(study).encode()]


EXCESSES = {
    "declared body": Excess("/inverse", list, 413, "268,435,456", length=257 * MiB),
    "endless body": Excess("/inverse", lambda: itertools.repeat(bytes(MiB)), 413, "268,435,456"),
    "lying NPY header": Excess("/inverse", lambda: [_header(10**9, 45)], 422, "announces"),
    "empty NPY of many rows": Excess("/inverse", lambda: [_header(10**9, 0)], 413, "max_reply"),
    "expanding NPZ": Excess("/inverse", _npz, 413, "268,435,456"),
    "expanding XLSX": Excess("/jobs/inverse", _xlsx, 413, "268,435,456"),
    "expanding MAT": Excess("/jobs/inverse", _mat, 413, "268,435,456"),
    "expanding Parquet": Excess("/jobs/inverse", _parquet, 413, "268,435,456"),
    "expanding broadcast": Excess("/loglik", _crossed, 413, "repeated"),
    "deep JSON": Excess("/inverse", lambda: [b'{"z":', b"[" * MiB], 422, "levels deep"),
    "JSON of empty lists": Excess("/inverse", lambda: [b"[]," * 10 * MiB], 413, "the JSON"),
    "n": Excess("/inverse", _zeros(4097 * 2048), 413, "max_n"),
    "reply": Excess("/inverse", _zeros(10_000_000, 1), 413, "max_reply_bytes"),
    "work": Excess("/inverse?method=newton", _zeros(1000 * 999 // 2), 413, "max_work_seconds"),
    "session options": Excess("/sessions", lambda: [bytes(2 * MiB)], 413, "1,048,576"),
    "upload": Excess("/jobs/inverse", list, 413, "17,179,869,184", length=17 << 30),
    "benchmark": Excess("/jobs/benchmark", _study, 413, "max_benchmark_seconds"),
}


@contextmanager
def capped(service: Service) -> Iterator[None]:
    """Limit the front end to 2 GB of private memory, on Linux."""
    process = psutil.Process(service.pid)
    before = process.rlimit(psutil.RLIMIT_DATA)
    process.rlimit(psutil.RLIMIT_DATA, (2 * 10**9, before[1]))
    try:
        yield
    finally:
        process.rlimit(psutil.RLIMIT_DATA, before)


def attempt(service: Service, excess: Excess) -> tuple[dict[str, Any], float]:
    """The refusal, and the seconds from the first byte sent. Sending stops when a reply comes."""
    pieces = excess.body()
    with closing(http.client.HTTPConnection(service.url[7:], timeout=PATIENCE)) as connection:
        started = time.perf_counter()
        connection.putrequest("POST", excess.path)
        if excess.length is None:
            connection.putheader("Transfer-Encoding", "chunked")
            pieces = (b"%x\r\n%b\r\n" % (len(p), p) for p in itertools.chain(pieces, [b""]))
        else:
            connection.putheader("Content-Length", str(excess.length))
        connection.endheaders()
        for piece in pieces:
            if select.select([connection.sock], [], [], 0)[0]:
                break
            connection.send(piece)
        return json.load(connection.getresponse()), time.perf_counter() - started


def main() -> None:
    with Service() as service, capped(service):
        for name, excess in EXCESSES.items():
            problem, seconds = attempt(service, excess)
            print(f"{name:24} {problem['status']} in {1e3 * seconds:5.0f} ms  {problem['title']}")
        logging.disable()  # the client complains when it is cut off in the middle of a frame
        with service.stream(service.open_session()) as stream:
            started = time.perf_counter()
            with suppress(ConnectionClosed):
                stream.send(bytes(17 * MiB))
                raise RuntimeError(f"The frame was read: {stream.recv()!r:.200}")
            seconds = time.perf_counter() - started
        print(f"{'WebSocket frame':21} closed in {1e3 * seconds:5.0f} ms")


if __name__ == "__main__":
    main()
