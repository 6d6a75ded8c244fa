"""The store of kernels: what it is keyed by, what it trusts, and what it removes."""

import ast
import os
import time
from functools import cache
from pathlib import Path

import pytest

import invgft
from invgft._kernels import store
from invgft._kernels.cache import is_private

PACKAGE = Path(invgft.__file__).parent
COMPILED = PACKAGE / "_kernels" / "compiled"
BUILD, OTHER_BUILD = "0123456789abcdef", "fedcba9876543210"


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("INVGFT_CACHE_DIR", str(tmp_path))
    monkeypatch.delenv(store.COMPILE_IN_CHILD, raising=False)
    return tmp_path


def kernel():
    pass


def fetch(code, build=BUILD, decode=bytes):
    """What the store has, or else `code`."""
    return store.fetch(build, kernel, "tests", make=lambda: code, encode=bytes, decode=decode)


def age(build, days):
    then = time.time() - days * 24 * 3600
    for path in (*build.iterdir(), build):
        os.utime(path, (then, then))


@cache
def imports(file):
    """The files of invgft that `file` imports anywhere in its text, by Python's own parser."""
    found, tree = [], ast.parse(file.read_text())
    run = [each for each in tree.body if not ast.unparse(each).startswith("if TYPE_CHECKING")]
    for node in (node for statement in run for node in ast.walk(statement)):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, file
            modules = [node.module, *(f"{node.module}.{alias.name}" for alias in node.names)]
        else:
            modules = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        paths = (PACKAGE.parent / f"{module.replace('.', '/')}.py" for module in modules)
        found += filter(Path.is_file, paths)
    return found


def test_the_sources_of_a_kernel_are_all_that_it_imports():
    for file in COMPILED.rglob("*.py"):
        found = store.sources(file)
        imported = {other for one in found for other in imports(one)}
        assert {other.name for other in imported - found} <= {"store.py", "availability.py"}


def test_a_change_reaches_only_the_kernels_that_import_it():
    lanes = store.sources(COMPILED / "lanes" / "iteration.py")
    assert {COMPILED / "simd.py", PACKAGE / "_core" / "rules.py"} <= lanes
    assert COMPILED / "panels" / "iteration.py" not in lanes


def test_a_kernel_is_made_once_and_again_if_it_is_damaged(folder):
    assert [fetch(b"first"), fetch(b"second")] == [b"first", b"first"]
    file = folder / BUILD / "kernel"
    file.write_bytes(file.read_bytes()[:-1])
    assert [fetch(b"third"), fetch(b"fourth")] == [b"third", b"third"]
    assert fetch(b"fifth", decode=int) == b"fifth"


@pytest.mark.parametrize("part", ["", BUILD, f"{BUILD}/kernel"])
@pytest.mark.parametrize("mode", [0o775, 0o757, 0o1777], ids=oct)
def test_nothing_is_loaded_that_others_could_have_written(folder, part, mode):
    fetch(b"planted")
    (folder / part).chmod(mode)
    assert [fetch(b"own"), fetch(b"again")] == [b"own", b"own"]


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can give a file away")
def test_nothing_is_loaded_that_another_user_owns(folder):
    fetch(b"planted")
    os.chown(folder / BUILD / "kernel", 12345, -1)
    assert fetch(b"own") == b"own"


def test_the_store_is_private_under_any_umask(folder):
    umask = os.umask(0)
    try:
        assert [fetch(b"first"), fetch(b"second")] == [b"first", b"first"]
    finally:
        os.umask(umask)
    assert is_private(folder / BUILD / "kernel")


def test_only_builds_that_have_long_been_unused_are_pruned(folder):
    builds = {digit * 16: days for digit, days in zip("abcd", (40, 20, 40, 40), strict=True)}
    stale, recent, used, foreign = builds
    for build in builds:
        fetch(b"code", build)
    (folder / foreign / "notes.txt").write_text("somebody's")
    for build, days in builds.items():
        age(folder / build, days)
    fetch(b"code", used)
    fetch(b"code", OTHER_BUILD)
    assert {path.name for path in folder.iterdir()} == {*builds, OTHER_BUILD} - {stale}
    assert fetch(b"new", recent) == b"code"
