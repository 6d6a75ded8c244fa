"""What the tests of jobs ask of a service, in plain HTTP."""

import io
import os
from pathlib import Path

import numpy as np

from loadtest.harness import wait_for

# The fixed point takes hundreds of eigendecompositions, so a small file makes many chunks.
SLOW = {"method": "fixed-point"}
ENDLESS = {"designs": ["gaussian:sigma=4"], "methods": ["fixed-point"], "replications": 50_000}


def vectors(count, n, seed=0):
    return np.random.default_rng(seed).normal(0, 0.3, (count, n * (n - 1) // 2))


def npy(array):
    file = io.BytesIO()
    np.save(file, array)
    return file.getvalue()


def post(service, body, kind="inverse", key=None, **options):
    """Submit a file, or the study that a dictionary describes."""
    headers = {"Idempotency-Key": key} if key else {}
    if isinstance(body, dict):
        return service.http.post("/jobs/benchmark", json=body, headers=headers)
    body = npy(body) if isinstance(body, np.ndarray) else body
    return service.http.post(f"/jobs/{kind}", content=body, params=options, headers=headers)


def submit(service, body, **options):
    reply = post(service, body, **options)
    assert reply.status_code == 202, reply.text
    return reply.json()["id"]


def look(service, job_id):
    return service.http.get(f"/jobs/{job_id}").raise_for_status().json()


def until(service, job_id, condition):
    return wait_for(lambda: condition(job := look(service, job_id)) and job)


def finish(service, job_id, state="succeeded"):
    job = until(service, job_id, lambda job: job["finished_at"])
    assert job["state"] == state, job["error"]
    return job


def result(service, job_id, **query):
    finish(service, job_id)
    return service.http.get(f"/jobs/{job_id}/result", params=query).raise_for_status()


def arrays(service, job_id):
    with np.load(io.BytesIO(result(service, job_id).content)) as fields:
        return dict(fields)


def counts(summary):
    """A benchmark's result without its times."""
    return {**summary, "rows": [{**row, "milliseconds": None} for row in summary["rows"]]}


def files_of(service, job_id):
    folder = service.data_dir / "jobs" / job_id
    paths = (Path(below, name) for below, _, names in os.walk(folder) for name in names)
    return sorted(str(path.relative_to(folder)) for path in paths)


def refusal(reply, status):
    """The detail of a problem with this status."""
    assert reply.status_code == status, reply.text
    assert reply.headers["content-type"] == "application/problem+json"
    return reply.json()["detail"]
