"""Data folders in each format, which every later release must open. Never write one again.

When the format changes, `python -m tests.service.jobs.stored` writes another archive beside them.
"""

import datetime
import io
import json
import tarfile
import tempfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from invgft_service.database.tables import FORMAT
from invgft_service.formats import codec
from invgft_service.jobs.folder import UPLOAD
from invgft_service.jobs.records import Record
from invgft_service.jobs.store import Store
from loadtest.harness import Service
from tests.service.jobs.calls import ENDLESS, SLOW, finish, npy, submit, until

Z = np.resize([0.5, -0.25, 0.0, 0.25, -0.5, 0.75, 0.0], (90, 190))  # repeats, to pack small

TABLE = b"date,a,b,c\n2024-01-02,0.1,0.2,0.3\n2024-01-03,0.1,oops,0.3\n"
_STUDY = {"designs": ["wishart:n=4"], "methods": ["fp+n"], "replications": 3}


def archive(number):
    return Path(__file__).with_name(f"format-{number}.tar.xz")


def unpack(number, folder):
    with tarfile.open(archive(number)) as packed:
        packed.extractall(folder, filter="data")
    return folder


def ids(service):
    """The ids of the stored jobs, by what they stand for."""
    return json.loads((service.data_dir / "ids.json").read_text())


def _write(folder, storage):
    pq.write_table(pa.table({"z": [[0.5], [0.25]]}), storage / "z.parquet")
    dataset = {
        "operation": "inverse",
        "source": f"{storage}/z.parquet",
        "destination": f"{storage}/C",
    }
    dated = pa.table({"date": [datetime.date(2024, 1, 2)], "a:b": [0.5]})
    pq.write_table(dated, parquet := io.BytesIO())
    returns = np.random.default_rng(0).normal(size=(210, 2))
    with Service(data_dir=folder, workers=1, max_running_jobs=2, storage_roots=storage) as service:
        jobs = {
            "inverse": submit(service, TABLE, key="stored"),
            "forward": submit(service, b",p,q\np,1,0.5\nq,0.5,1\n", kind="forward"),
            "dated": submit(service, parquet.getvalue()),
            "dataset": service.http.post("/jobs/dataset", json=dataset).json()["id"],
            "benchmark": submit(service, _STUDY),
            "backtest": submit(service, returns, kind="backtest", window=200, volatility="none"),
            "cancelled": submit(service, ENDLESS),
        }
        for name in ("dated", "dataset", "benchmark", "backtest"):
            finish(service, jobs[name])
        service.http.post(f"/jobs/{jobs['cancelled']}/cancel")
        jobs["half done"] = submit(service, Z, outputs="x", **SLOW)
        jobs["staged"] = submit(service, codec.dump_npz({"z": Z}), outputs="x", **SLOW)
        jobs["queued benchmark"] = submit(service, _STUDY)
        until(service, jobs["half done"], lambda job: job["done"])
        service.kill()
    with Store(folder) as store:  # the service leaves only a large upload unread
        unread = jobs["unread"] = "0123456789abcdef" * 2
        store.folder(unread).make()
        store.folder(unread).write(UPLOAD, upload := npy(Z))
        store.add(Record(id=unread, kind="inverse", parameters={}, upload_bytes=len(upload)))
        store.announce(abandoned := "f" * 32)
        store.folder(abandoned).make()
        store.folder(abandoned).write(UPLOAD, b"0.5")
        assert 0 < store.get(jobs["half done"]).done < len(Z)
        assert store.get(jobs["staged"]).done < len(Z)
    (folder / "ids.json").write_text(json.dumps(jobs))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name, tempfile.TemporaryDirectory() as storage:
        _write(Path(name), Path(storage))
        with tarfile.open(archive(FORMAT), "x:xz") as packed:
            packed.add(name, ".")
