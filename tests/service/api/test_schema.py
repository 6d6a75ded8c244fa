"""The OpenAPI document is true, and its pages need no other host."""

import os
import re
import subprocess
import sys


def test_the_pages_load_only_from_the_service(service):
    assets = re.findall(r'(?:src|href)="([^"]+)"', service.http.get("/docs").text)
    assert len(assets) >= 2
    for asset in assets:
        assert asset.startswith("/docs/")
        assert service.http.get(asset).is_success


def test_schemathesis_finds_no_fault(service, tmp_path):
    checks = "not_a_server_error,status_code_conformance,content_type_conformance"
    command = [sys.executable, "-m", "schemathesis.cli", "run", f"{service.url}/openapi.json"]
    command += ["--checks", f"{checks},response_headers_conformance,response_schema_conformance"]
    command += ["--phases", "examples,fuzzing", "--max-examples", "10", "--seed", "1"]
    command += ["--exclude-path-regex", "^/jobs/[a-z]+$"]  # their work would outlast the test
    command += ["--suppress-health-check", "all"]
    run = subprocess.run(
        command, cwd=tmp_path, env=os.environ | {"no_proxy": "*"}, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stdout[-4000:] + run.stderr[-1000:]
