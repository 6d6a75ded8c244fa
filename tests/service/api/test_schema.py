"""The OpenAPI document is true, and its pages need no other host."""

import ast
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from invgft_service.operations import OPERATIONS
from invgft_service.problems import Problem

ROOT = Path(__file__).parents[3]
MANUAL = (ROOT / "docs/http.md").read_text()


def test_the_pages_load_only_from_the_service(service):
    assets = re.findall(r'(?:src|href)="([^"]+)"', service.http.get("/docs").text)
    assert len(assets) >= 2
    for asset in assets:
        assert asset.startswith("/docs/")
        assert service.http.get(asset).is_success


def nodes(schema):
    if isinstance(schema, dict):
        yield schema
    if isinstance(schema, dict | list):
        for part in schema.values() if isinstance(schema, dict) else schema:
            yield from nodes(part)


def test_every_array_says_what_it_holds(service):
    schema = service.http.get("/openapi.json").json()
    arrays = [node for node in nodes(schema) if node.get("type") == "array"]
    assert arrays
    assert [node for node in arrays if "items" not in node] == []


@pytest.mark.parametrize("operation", OPERATIONS.values(), ids=OPERATIONS)
def test_the_schema_and_the_manual_cover_each_operation(service, operation):
    schema = service.http.get("/openapi.json").json()
    content = schema["paths"][operation.path]["post"]["requestBody"]["content"]["application/json"]
    model = schema["components"]["schemas"][content["schema"]["$ref"].rpartition("/")[2]]
    assert model["properties"].keys() == {*operation.inputs, *operation.options.names(), "outputs"}
    assert f"`POST {operation.path}`" in MANUAL


def problem_types():
    """The status and the type of each Problem that the service's source makes."""
    for file in (ROOT / "service").rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "Problem":
                status, _, *kind = (getattr(each, "value", None) for each in node.args)
                kind = [each.value.value for each in node.keywords if each.arg == "kind"] or kind
                if isinstance(status, int):
                    yield status, Problem(status, "", *kind[:1]).kind


def test_the_manual_lists_every_error_type():
    rows = re.findall(r"^\| (\d{3}) \| (.*?) \|", MANUAL, re.M)
    listed = {(int(status), kind) for status, cell in rows for kind in re.findall("`(.*?)`", cell)}
    of_the_router = {(404, "not-found"), (405, "method-not-allowed")}
    made = set(problem_types())
    assert {(422, "invalid-input"), (409, "step-conflict"), (408, "request-timeout")} < made
    assert (made | of_the_router) - listed == set()


def test_schemathesis_finds_no_fault(service, tmp_path):
    checks = "not_a_server_error,status_code_conformance,content_type_conformance"
    command = [sys.executable, "-m", "schemathesis.cli", "run", f"{service.url}/openapi.json"]
    command += ["--checks", f"{checks},response_headers_conformance,response_schema_conformance"]
    command += ["--phases", "examples,fuzzing", "--max-examples", "10", "--seed", "1"]
    command += ["--exclude-path-regex", "^/jobs/[a-z]+$"]  # their work would outlast the test
    command += ["--suppress-health-check", "all", "--request-timeout", "120"]
    run = subprocess.run(
        command, cwd=tmp_path, env=os.environ | {"no_proxy": "*"}, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stdout[-4000:] + run.stderr[-1000:]
