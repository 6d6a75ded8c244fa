"""One new file gives an operation its route, its schema, the client's method and dataset jobs."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

import invgft

CLIENT = """
import json, sys
import pandas as pd
from invgft_service.client import Client

url, source, destination = sys.argv[1:]
with Client(url) as client:
    found = client.shrink(pd.Series([4.0, 0, 8], ["a:b", "a:c", "b:c"]), share=0.75)
    job = client.wait(client.submit_dataset("shrink", source, destination, share=0.25))
print(json.dumps([found.shrunk.to_pandas().to_dict(), found.converged, job.failed]))
"""


def test_a_toy_operation_works_everywhere(start_service, tmp_path, monkeypatch):
    package = shutil.copytree(Path(invgft.__file__).parent, tmp_path / "path" / "invgft")
    shutil.copy(Path(__file__).with_name("toy.py"), package / "_operations" / "definitions")
    monkeypatch.setenv("PYTHONPATH", str(package.parent), prepend=":")
    service = start_service(workers=1, storage_roots=tmp_path)

    reply = service.http.post("/shrink", json={"z": [[6, 0, 8], [None, 0, 0]]}).json()
    assert (reply["shrunk"][0], reply["length"][0], reply["failed"]) == ([3, 0, 4], 5, 1)
    assert service.http.post("/shrink?shear=1", json={"z": [1]}).status_code == 422
    models = service.http.get("/openapi.json").json()["components"]["schemas"]
    assert models["ShrinkRequest"]["properties"]["share"]["default"] == 0.5
    assert "shrunk" in models["ShrinkReply"]["properties"]

    source, destination = tmp_path / "z.parquet", tmp_path / "out"
    pq.write_table(pa.table({"z": [[4.0], [8.0, 0, 4], None]}), source)
    command = [sys.executable, "-c", CLIENT, service.url, source, destination]
    shrunk, converged, failed = json.loads(subprocess.check_output(command))
    assert (shrunk, converged, failed) == ({"a:b": 1, "a:c": 0, "b:c": 2}, True, 1)
    assert pq.read_table(destination)["shrunk"].to_pylist() == [[3], [6, 0, 3], None]
