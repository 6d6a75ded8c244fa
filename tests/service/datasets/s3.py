"""A real S3 server, and a program that fills and checks it from inside a test network."""

import os
import subprocess
import sys
from contextlib import contextmanager, suppress
from pathlib import Path

from invgft_service.datasets import Location
from invgft_service.datasets.storage import s3
from loadtest.harness import wait_for
from loadtest.programs import find_program, free_port

PORT = 8333
BUCKET = "risk"
PROGRAM = ["env", "-C", Path(__file__).parents[3], sys.executable, "-m", __spec__.name]


def variables(address, port=PORT):
    """All that a client needs, so that it asks no metadata address."""
    return {
        "AWS_ACCESS_KEY_ID": "test",
        "AWS_SECRET_ACCESS_KEY": "test-secret",
        "AWS_REGION": "us-east-1",
        "AWS_ENDPOINT_URL": f"http://{address}:{port}",
        "AWS_EC2_METADATA_DISABLED": "true",
    }


def server(address, folder: Path, port=PORT):
    """The command that starts SeaweedFS, which takes its keys from `variables`."""
    folder.mkdir()
    return [
        str(find_program("weed")),
        *("server", "-s3", f"-ip={address}", f"-dir={folder}", f"-s3.port={port}"),
        f"-s3.localSocket={folder}/s3.sock",
        f"-filer.localSocket={folder}/filer.sock",
        "-master.peers=none",  # which spares an election
        *("-master.telemetry=false", "-master.volumeSizeLimitMB=64", "-volume.max=50"),
    ]


@contextmanager
def on_loopback(folder: Path):
    """Runs a server on free ports, and gives its `variables`. See `make_bucket`."""
    port = free_port()
    others = [
        f"{name}.port{kind}" for name in ("master", "volume", "filer") for kind in ("", ".grpc")
    ]
    flags = [f"-{name}={free_port()}" for name in (*others, "s3.port.grpc")]
    command = [*server("127.0.0.1", folder / "s3", port), *flags, "-s3.port.iceberg=0"]
    given = variables("127.0.0.1", port)
    with (
        (folder / "log").open("wb") as log,
        subprocess.Popen(
            [*command, "-ip.bind=127.0.0.1"], env=os.environ | given, stdout=log, stderr=log
        ) as process,
    ):
        try:
            yield given
        finally:
            process.kill()


def make_bucket():
    """Wait until the server that the environment names can store a file in BUCKET."""

    def stores():
        with suppress(OSError):
            s3._call("put_object", f"{BUCKET}/ready", Body=b"yes")
            return True
        with suppress(OSError), s3._as_os_error():
            s3._client().create_bucket(Bucket=BUCKET)
        return False

    wait_for(stores, 120)


def copy(source, destination):
    """Make a folder, on disk or in S3, hold just what another does."""
    source, destination = (Location.parse(str(each)) for each in (source, destination))
    destination.remove_folder()
    for file in source.files():
        (destination / file.name).write((source / file.name).read())


def fill(folder):
    make_bucket()
    copy(folder, f"s3://{BUCKET}/in")


def check(rows, n):
    import pyarrow.parquet as pq

    from tests.service.datasets import samples

    samples.check(pq.read_table(f"s3://{BUCKET}/out"), int(rows), int(n))


if __name__ == "__main__":
    {"fill": fill, "check": check}[sys.argv[1]](*sys.argv[2:])
