"""A data folder in format 1, which every later release must open. Never write it again.

When the format changes, `python -m tests.service.jobs.stored` writes a second archive beside it.
"""

import json
import tarfile
import tempfile
from pathlib import Path

import numpy as np

from invgft_service.jobs.folder import UPLOAD
from invgft_service.jobs.schema import FORMAT
from invgft_service.jobs.store import Record, Store
from loadtest.harness import Service
from tests.service.jobs.calls import ENDLESS, SLOW, finish, npy, submit, until

ARCHIVE = Path(__file__).with_name("format-1.tar.xz")
Z = np.resize([0.5, -0.25, 0.0, 0.25, -0.5, 0.75, 0.0], (90, 190))  # repeats, to pack small

_TABLE = b"date,a,b,c\n2024-01-02,0.1,0.2,0.3\n2024-01-03,0.1,oops,0.3\n"
_STUDY = {"designs": ["wishart:n=4"], "methods": ["fp+n"], "replications": 3}


def ids(service):
    """The ids of the stored jobs, by what they stand for."""
    return json.loads((service.data_dir / "ids.json").read_text())


def _write(folder):
    with Service(data_dir=folder, workers=1, max_running_jobs=1) as service:
        jobs = {
            "inverse": submit(service, _TABLE, key="stored"),
            "forward": submit(service, b",p,q\np,1,0.5\nq,0.5,1\n", kind="forward"),
            "benchmark": submit(service, _STUDY),
            "cancelled": submit(service, ENDLESS),
        }
        finish(service, jobs["benchmark"])
        service.http.post(f"/jobs/{jobs['cancelled']}/cancel")
        jobs["half done"] = submit(service, Z, outputs="x", **SLOW)
        jobs["queued benchmark"] = submit(service, _STUDY)
        until(service, jobs["half done"], lambda job: job["done"])
        service.kill()
    with Store(folder) as store:  # the service leaves only a large upload unread
        unread = jobs["unread"] = "0123456789abcdef" * 2
        store.folder(unread).write(UPLOAD, upload := npy(Z))
        store.add(Record(id=unread, kind="inverse", parameters={}, upload_bytes=len(upload)))
    (folder / "ids.json").write_text(json.dumps(jobs))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        _write(Path(name))
        with tarfile.open(ARCHIVE.with_name(f"format-{FORMAT}.tar.xz"), "x:xz") as archive:
            archive.add(name, ".")
