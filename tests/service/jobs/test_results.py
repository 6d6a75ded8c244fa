"""Fetching a file job's result: its formats, ranges, and damage to what is stored."""

import gzip
import io
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest
from scipy.io import loadmat

import invgft
from invgft_service import formats
from loadtest.harness import wait_for
from tests.service.jobs.calls import SLOW, arrays, finish, refusal, result, submit, vectors


@pytest.fixture(scope="module")
def job_id(service):
    """Several chunks, whose keys, statuses and reasons differ in width."""
    rows = [
        ",".join([f"day {10 ** (i // 30)}", *map(str, z)]) for i, z in enumerate(vectors(120, 12))
    ]
    rows[100] = rows[100].rpartition(",")[0] + ",oops"
    job_id = submit(service, "\n".join(rows).encode(), index_columns=1, header=False, **SLOW)
    assert finish(service, job_id)["failed"] == 1
    assert len(chunks_of(service, job_id)) > 1
    return job_id


def chunks_of(service, job_id):
    return sorted((service.data_dir / "jobs" / job_id / "output").iterdir())


def get(service, job_id, file_format="npz", method="GET", **headers):
    headers = {name.replace("_", "-"): value for name, value in headers.items()}
    return service.http.request(
        method, f"/jobs/{job_id}/result?format={file_format}", headers=headers
    )


@pytest.mark.parametrize("file_format", ["npz", "npy", "csv", "json"])
def test_a_result_is_the_file_that_the_command_would_write(service, job_id, file_format):
    fields = arrays(service, job_id)
    keys = {name[5:]: fields.pop(name) for name in list(fields) if name.startswith("keys/")}
    del fields["order"], fields["failed"]
    expected = formats.encode([formats.ResultPart(fields, keys)], file_format, shape=(120,))
    assert get(service, job_id, file_format).content == b"".join(expected)


def test_a_result_as_mat_has_the_same_numbers(service, job_id):
    found, expected = (
        loadmat(io.BytesIO(get(service, job_id, "mat").content)),
        arrays(service, job_id),
    )
    for name in ("C", "x"):
        np.testing.assert_array_equal(found[name], expected[name])


@pytest.mark.parametrize("file_format", ["npz", "csv"])
def test_any_range_of_a_result_can_be_fetched(service, job_id, file_format):
    whole, head = get(service, job_id, file_format), get(service, job_id, file_format, "HEAD")
    size, tag = len(whole.content), whole.headers["ETag"]
    assert (head.headers["Content-Length"], head.headers["ETag"]) == (str(size), tag)
    parts = {"0-0": (0, 1), "-9": (size - 9, size), "7-": (7, size), f"1-{size}": (1, size)}
    for start, stop in np.sort(np.random.default_rng(0).integers(size, size=(8, 2))).tolist():
        parts[f"{start}-{stop}"] = start, stop + 1
    for text, (start, stop) in parts.items():
        part = get(service, job_id, file_format, Range=f"bytes={text}", If_Range=tag)
        assert (part.status_code, part.content) == (206, whole.content[start:stop])
        assert part.headers["Content-Range"] == f"bytes {start}-{stop - 1}/{size}"


def test_a_range_that_cannot_be_met(service, job_id):
    size = len(get(service, job_id).content)
    for text in (f"bytes={size}-", "bytes=-0"):
        beyond = get(service, job_id, Range=text)
        assert "beyond" in refusal(beyond, 416)
        assert beyond.headers["Content-Range"] == f"bytes */{size}"
    ignored = [{"Range": each} for each in ("bytes=9-1", "bytes=0-1,5-6", "items=0-1", "bytes=-")]
    for headers in [*ignored, {"Range": "bytes=1-", "If_Range": '"another result"'}]:
        reply = get(service, job_id, **headers)
        assert (reply.status_code, len(reply.content)) == (200, size)


def test_a_large_result_comes_whole_in_ranges_and_on_a_connection_that_is_used_again(service):
    z = vectors(30_000, n=10)
    job_id = submit(service, z)
    np.testing.assert_allclose(arrays(service, job_id)["C"], invgft.inverse(z).C, atol=1e-12)
    whole = get(service, job_id).content
    assert get(service, job_id, method="HEAD").headers["Content-Length"] == str(len(whole))
    part = get(service, job_id, Range="bytes=1000001-25000000")
    assert part.content == whole[1_000_001:25_000_001]

    with service.http.stream("GET", f"/jobs/{job_id}/result") as abandoned:
        next(abandoned.iter_bytes())
    wait_for(lambda: not service.metric("invgft_requests_in_progress"))
    assert not [each for each in psutil.Process(service.pid).open_files() if job_id in each.path]
    service.http.delete(f"/jobs/{job_id}")


def test_a_large_conversion_is_shared_and_goes_with_its_job(service):
    def conversions():
        return set(service.data_dir.glob("downloads/*/*/*"))

    job_id, before = submit(service, vectors(2000, n=10)), conversions()
    finish(service, job_id)
    get(service, job_id, "npz")
    assert conversions() <= before  # its numbers lie in the parts
    with ThreadPoolExecutor(3) as threads:
        texts = set(threads.map(lambda _: get(service, job_id, "json").content, range(3)))
    service.http.post(f"/jobs/{job_id}/cancel")
    assert len(texts) == 1
    [kept] = conversions() - before
    service.http.delete(f"/jobs/{job_id}")
    assert not (kept.exists() or (service.data_dir / "jobs" / job_id).exists())


@pytest.mark.parametrize(
    "harm",
    [
        lambda path, good: path.unlink(),
        lambda path, good: path.write_bytes(b""),
        lambda path, good: path.write_bytes(good[:-50]),
        lambda path, good: path.write_bytes(good[:999] + bytes([good[999] ^ 1]) + good[1000:]),
        lambda path, good: path.write_bytes(good.replace(b"logdet", b"logdex")),
    ],
    ids=["missing", "empty", "cut short", "one bit", "a name"],
)
def test_a_damaged_chunk_is_named_before_anything_is_sent(service, job_id, harm):
    before, path = get(service, job_id).content, chunks_of(service, job_id)[-1]
    harm(path, good := path.read_bytes())
    try:
        for file_format in ("npz", "csv"):
            reply = get(service, job_id, file_format)
            assert f"output/{path.name}" in refusal(reply, 500)
            assert reply.json()["type"] == "urn:invgft:damaged-result"
    finally:
        path.write_bytes(good)
    assert get(service, job_id).content == before


def test_a_damaged_benchmark_is_named(service):
    job_id = submit(service, {"designs": ["wishart:n=3"], "methods": ["fp+n"], "replications": 1})
    content = result(service, job_id).content
    assert get(service, job_id, "json", Range="bytes=5-").content == content[5:]
    [path] = (service.data_dir / "jobs" / job_id).iterdir()
    trailer = path.read_bytes()[-8:]
    path.write_bytes(gzip.compress(content.replace(b'"draws":1', b'"draws":7'))[:-8] + trailer)
    for route in ("result", "report"):
        assert "result.json" in refusal(service.http.get(f"/jobs/{job_id}/{route}"), 500)
    service.http.delete(f"/jobs/{job_id}")  # other tests share the service


def test_a_result_that_is_deleted_while_it_is_prepared_is_not_found(service):
    job_id = submit(service, vectors(5000, n=10))
    finish(service, job_id)
    with ThreadPoolExecutor(1) as thread:
        fetching = thread.submit(get, service, job_id, "xlsx")  # which takes many seconds
        wait_for(lambda: service.metric("invgft_requests_in_progress") or fetching.done(), 15)
        service.http.delete(f"/jobs/{job_id}")
        assert "no job with this id" in refusal(fetching.result(), 404)
    assert not (service.data_dir / "jobs" / job_id).exists()
