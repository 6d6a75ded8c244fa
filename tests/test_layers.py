"""Imports run one way: between the packages, and between the floors of each."""

import ast
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
WEB = {"fastapi", "starlette", "uvicorn", "httpx", "pydantic"}
ECOSYSTEMS = {"pyarrow", "pandas", "sklearn", "jax", "torch", "numpyro"}

# From the top down. A part imports only from floors below its own.
FLOORS = {
    "solver/invgft": [
        "numpyro sklearn models",
        "__init__ arrow pandas numba jax torch",
        "_operations _frameworks",
        "designs _models",
        "_blocks",
        "_calculus",
        "_inverse _forward",
        "_kernels _tables",
        "_core",
    ],
    "service/invgft_service": [
        "__main__",
        "cli",
        "server client",
        "api",
        "jobs sessions",
        "dispatch",
        "metrics problems database",
        "operations datasets study logs",
        "wire",
        "formats",
        "__init__ settings job_models disk",
    ],
}


def imported(file):
    """Full names, so that `from a import b` gives a.b, whether or not b is a module."""
    for node in ast.walk(ast.parse(file.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{file} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def imports_in(*folders):
    """Each file, relative to the project, with each name that it imports."""
    files = [file for folder in folders for file in (ROOT / folder).rglob("*.py")]
    assert files
    return [(file.relative_to(ROOT).as_posix(), name) for file in files for name in imported(file)]


def starts(name, *prefixes):
    return any(f"{name}.".startswith(f"{prefix}.") for prefix in prefixes)


@pytest.mark.parametrize(
    ("folder", "forbidden"),
    [
        ("solver", {"invgft_workers", "invgft_service", "ray", "typer", *WEB}),
        ("workers", {"invgft_service", *WEB}),
        ("service", {"ray"}),
        *(
            (f"service/invgft_service/{part}", {"fastapi", "starlette", "uvicorn"})
            for part in ("jobs", "sessions", "client")
        ),
        *(
            (f"service/invgft_service/{part}", {"invgft_workers", "fastapi", "starlette"})
            for part in ("operations", "formats", "datasets", "study")
        ),
        (
            "service/invgft_service/client",
            {f"invgft_service.{part}" for part in ("api", "jobs", "sessions", "dispatch")},
        ),
    ],
)
def test_a_part_does_not_know_what_is_above_it(folder, forbidden):
    assert [(file, name) for file, name in imports_in(folder) if starts(name, *forbidden)] == []


@pytest.mark.parametrize("folder", FLOORS)
def test_imports_go_down_the_floors(folder):
    package = Path(folder).name
    depth = {part: i for i, floor in enumerate(FLOORS[folder]) for part in floor.split()}
    parts = {
        each.stem
        for each in (ROOT / folder).iterdir()
        if list(each.glob("*.py")) or each.suffix == ".py"
    }
    assert parts == set(depth)
    upward = []
    for file, name in imports_in(folder):
        if starts(name, package):
            source, target = Path(file.split("/")[2]).stem, [*name.split("."), ""][1]
            target = target if target in depth else "__init__"
            if source != target and depth[target] <= depth[source]:
                upward.append((file, name))
    assert upward == []


def test_the_solver_is_reached_through_its_public_names_and_its_operations():
    outside = imports_in("workers", "service", "loadtest", "examples")
    private = [(file, name) for file, name in outside if re.match(r"invgft\._[a-z]", name)]
    assert [each for each in private if not starts(each[1], "invgft._operations")] == []


@pytest.mark.parametrize(
    ("internals", "home"),
    [
        (
            ("numba.core", "numba.np", "numba.cpython"),
            "solver/invgft/_kernels/compiled/internals.py",
        ),
        (
            ("ray._private", "ray._raylet", "ray._common"),
            "workers/invgft_workers/_ray_internals.py",
        ),
    ],
)
def test_the_internals_of_a_dependency_are_in_one_file(internals, home):
    everywhere = imports_in("solver", "workers", "service")
    assert {file for file, name in everywhere if starts(name, *internals)} == {home}


@pytest.mark.parametrize(
    ("module", "heavy"),
    [
        ("invgft", {"ray", "fastapi", "numba", "scipy", *ECOSYSTEMS}),
        ("invgft_service.client", {"ray", "fastapi", "numba", "pyarrow", "invgft_workers"}),
        ("invgft_service.cli", {"ray", "fastapi", "numba", "scipy"}),
    ],
)
def test_an_import_loads_nothing_heavy(module, heavy):
    code = f"import sys, {module}; print(*sys.modules)"
    assert not heavy & set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
