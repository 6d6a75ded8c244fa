"""Imports run one way: service -> workers -> solver."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
WEB = {"fastapi", "starlette", "uvicorn", "httpx", "pydantic"}


def imported(file):
    for node in ast.walk(ast.parse(file.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield node.module


@pytest.mark.parametrize(
    ("folder", "forbidden"),
    [
        ("solver", {"invgft_workers", "invgft_service", "ray", *WEB}),
        ("workers", {"invgft_service", *WEB}),
        ("service", {"ray"}),
    ],
)
def test_no_package_imports_from_above(folder, forbidden):
    files = list((ROOT / folder).rglob("*.py"))
    assert files
    for file in files:
        assert not {name.partition(".")[0] for name in imported(file)} & forbidden, file


@pytest.mark.parametrize(
    ("module", "heavy"),
    [
        ("invgft", {"ray", "fastapi", "numba", "scipy"}),
        ("invgft_service.client", {"ray", "fastapi", "numba"}),
        ("invgft_service.cli", {"ray", "fastapi", "numba", "scipy"}),
    ],
)
def test_an_import_loads_nothing_heavy(module, heavy):
    code = f"import sys, {module}; print(*sys.modules)"
    assert not heavy & set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
