"""A real S3 server, and a program that fills and checks it from inside a test network.

pyarrow's threads stay in the network where they began, so the tests themselves never call S3.
"""

import sys
from pathlib import Path

import pyarrow.fs
import pyarrow.parquet as pq

from loadtest.harness import wait_for
from tests.service.datasets import samples

PORT = 8333
BUCKET = "risk"
PROGRAM = [
    "env",
    "-C",
    Path(__file__).parents[3],
    sys.executable,
    "-m",
    "tests.service.datasets.s3",
]


def variables(address):
    """All that a client needs, so that it asks no metadata address."""
    return {
        "AWS_ACCESS_KEY_ID": "test",
        "AWS_SECRET_ACCESS_KEY": "test-secret",
        "AWS_REGION": "us-east-1",
        "AWS_ENDPOINT_URL": f"http://{address}:{PORT}",
        "AWS_EC2_METADATA_DISABLED": "true",
    }


def server(address, folder: Path):
    """The command that starts SeaweedFS, which takes its keys from `variables`."""
    folder.mkdir()
    return [
        *("weed", "server", "-s3", f"-ip={address}", f"-dir={folder}", f"-s3.port={PORT}"),
        f"-s3.localSocket={folder}/s3.sock",
        f"-filer.localSocket={folder}/filer.sock",
        "-master.peers=none",  # which spares an election
        *("-master.telemetry=false", "-master.volumeSizeLimitMB=64", "-volume.max=50"),
    ]


def fill(folder):
    """Copy a folder to in/ in a new bucket, once the server is up."""
    files = pyarrow.fs.FileSystem.from_uri(f"s3://{BUCKET}?allow_bucket_creation=true")[0]

    def has_copied():
        try:
            files.create_dir(BUCKET)
            # One at a time, since SeaweedFS can spin if its first uploads race.
            pyarrow.fs.copy_files(
                folder, f"{BUCKET}/in", destination_filesystem=files, use_threads=False
            )
        except OSError as error:
            print(error)
            return False
        return True

    wait_for(has_copied, 90)


def check(rows, n):
    samples.check(pq.read_table(f"s3://{BUCKET}/out"), int(rows), int(n))


if __name__ == "__main__":
    {"fill": fill, "check": check}[sys.argv[1]](*sys.argv[2:])
