"""What is particular to S3: its keys, its uploads, and a store that misbehaves."""

import errno
import http.server
import threading
from contextlib import contextmanager

import pyarrow.parquet as pq
import pytest

import invgft
from invgft_service import datasets
from invgft_service.datasets import Location, retrying
from invgft_service.datasets.storage import s3 as backend
from tests.service.datasets import s3, samples

pytestmark = pytest.mark.slow


def test_a_source_in_s3_is_judged_by_its_etags(prefix, tmp_path):
    samples.put(tmp_path / "in/a.parquet", range(3000))  # longer than what opening it fetches
    samples.put(tmp_path / "b", [3000])
    s3.copy(tmp_path / "in", f"{prefix}/in")
    folder = Location.parse(f"{prefix}/in")
    (folder / "y=1_$folder$").write(b"")
    backend._call("put_object", f"{folder.path}/y=1/", Body=b"")
    request = samples.request(folder, f"{prefix}/out")
    datasets.run_here(request)

    (folder / "a.parquet").write((tmp_path / "in/a.parquet").read_bytes(), replace=True)
    (folder / "b.parquet").write((tmp_path / "b").read_bytes())
    assert datasets.run_here(request)[0].reused == 3000
    samples.check(pq.read_table(f"{prefix}/out"), 3001)

    samples.put(tmp_path / "b", [3001])
    (folder / "b.parquet").write((tmp_path / "b").read_bytes(), replace=True)
    with pytest.raises(invgft.InvalidInput, match=r"b\.parquet has changed"):
        datasets.run_here(request)


def test_a_delta_table_in_s3(prefix, tmp_path):
    deltalake = pytest.importorskip("deltalake")
    for ids in (range(5, 9), range(4)):
        deltalake.write_deltalake(tmp_path / "in", samples.table(ids), mode="overwrite")
    s3.copy(tmp_path / "in", f"{prefix}/in")
    datasets.run_here(samples.request(f"{prefix}/in", tmp_path / "out"))
    samples.check(tmp_path / "out", 4)


@pytest.mark.parametrize("pieces", [1, 2])
def test_the_first_writer_wins(prefix, monkeypatch, pieces):
    monkeypatch.setattr(backend, "PIECE_BYTES", 5 << 20)
    monkeypatch.setattr(backend, "LARGEST_PUT", 5 << 20)
    location, size = Location.parse(f"{prefix}/part"), pieces * 3 << 20
    with location.create() as late:
        late.write(b"l" * size)
        location.write(b"f" * size)
    assert location.read() == b"f" * size
    assert not open_uploads(prefix)


def open_uploads(prefix):
    pages = backend._pages("list_multipart_uploads", Location.parse(prefix).path)
    return [each for page in pages for each in page.get("Uploads", ())]


@pytest.mark.parametrize("killed", [False, True])
def test_an_upload_in_pieces_that_is_stopped_leaves_nothing(prefix, tmp_path, monkeypatch, killed):
    samples.put(tmp_path / "in/a.parquet", range(300))
    request, call = samples.request(tmp_path / "in", prefix), backend._call

    def stop(action, *arguments, **more):
        if action.startswith("complete") or (killed and action.startswith("abort")):
            raise KeyboardInterrupt
        return call(action, *arguments, **more)

    monkeypatch.setattr(backend, "LARGEST_PUT", 30_000)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(backend, "_call", stop)
        datasets.run_here(request)
    assert (request.destination / "a-00000.parquet").info() is None
    assert len(open_uploads(prefix)) == killed
    assert datasets.run_here(request)[1].whole
    assert not open_uploads(prefix)


@contextmanager
def store(monkeypatch, reply):
    """A server of our own that gives each request the status and body from `reply`."""
    requests = []

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            requests.append(self.path)
            status, body = reply(self)
            self.send_response(status)
            self.send_header("Content-Length", str(len(body)))
            self.send_header("ETag", '"1"')
            self.end_headers()
            self.wfile.write(body)

        def log_message(self, *_):
            pass

    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setenv("AWS_MAX_ATTEMPTS", "1")
        try:
            yield requests
        finally:
            server.shutdown()


@pytest.mark.parametrize(
    ("status", "code", "tries"),
    [(400, "ExpiredToken", 1), (403, "AccessDenied", 1), (503, "SlowDown", 4)],
)
def test_only_a_reply_that_may_pass_is_retried(monkeypatch, status, code, tries):
    body = f"<Error><Code>{code}</Code><Message>No.</Message></Error>".encode()
    with (
        store(monkeypatch, lambda _: (status, body)) as requests,
        pytest.raises(datasets.StorageError, match=code) as failure,
    ):
        retrying("read", Location.parse("s3://risk/a").read)
    assert len(requests) == tries
    assert (failure.value.errno == errno.EAGAIN) == (tries > 1)


def test_a_slow_store_is_waited_for(monkeypatch):
    with store(monkeypatch, lambda _: threading.Event().wait(4) or (200, b"late")) as requests:
        assert Location.parse("s3://risk/a").read() == b"late"
    assert len(requests) == 1


def test_a_key_with_a_doubled_slash_is_read_as_it_is(monkeypatch):
    """SeaweedFS cannot hold such a key."""
    keys = "".join(
        f"<Contents><Key>in/{name}</Key><Size>1</Size><LastModified>2020-01-01</LastModified></Contents>"
        for name in ("/x.parquet", "x.parquet")
    )
    listing = f"<ListBucketResult>{keys}</ListBucketResult>"
    with store(
        monkeypatch, lambda asked: (200, (listing if "?" in asked.path else asked.path).encode())
    ):
        folder = Location.parse("s3://risk/in")
        read = [(folder / file.name).read() for file in folder.files()]
    assert read == [b"/risk/in//x.parquet", b"/risk/in/x.parquet"]
    with pytest.raises(invgft.InvalidInput, match="doubled /"):
        Location.parse("s3://risk/in//x.parquet")
