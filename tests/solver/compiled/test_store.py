"""The store of kernels: what it is keyed by, what it trusts, and what it removes."""

import ast
import grp
import os
import pwd
import sys
import time
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import pytest

import invgft
from invgft._kernels import store
from invgft._kernels.cache import COMPILE_IN_CHILD, is_private

PACKAGE = Path(invgft.__file__).parent
COMPILED = PACKAGE / "_kernels" / "compiled"
BUILD, OTHER_BUILD = "0123456789abcdef", "fedcba9876543210"


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("INVGFT_CACHE_DIR", str(tmp_path))
    monkeypatch.delenv(COMPILE_IN_CHILD, raising=False)
    return tmp_path


@pytest.fixture
def accounts(monkeypatch):
    """Sets what the system says of this user's group."""

    def describe(name="me", members=(), primary_of=("me",)):
        users = [SimpleNamespace(pw_name=each, pw_gid=os.getegid()) for each in primary_of]
        monkeypatch.setattr(pwd, "getpwuid", lambda _: users[0])
        monkeypatch.setattr(pwd, "getpwall", lambda: users)
        group = SimpleNamespace(gr_name=name, gr_mem=members)
        monkeypatch.setattr(grp, "getgrgid", lambda _: group)

    return describe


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
    """Each file of invgft that `file` imports anywhere in its text, with the name that it takes."""
    found, tree = [], ast.parse(file.read_text())
    run = [each for each in tree.body if not ast.unparse(each).startswith("if TYPE_CHECKING")]
    for node in (node for statement in run for node in ast.walk(statement)):
        if isinstance(node, ast.Import | ast.ImportFrom):
            for name in (alias.name for alias in node.names):
                whole = f"{node.module}.{name}" if isinstance(node, ast.ImportFrom) else name
                for module in whole, whole.rpartition(".")[0]:
                    found.append((PACKAGE.parent / f"{module.replace('.', '/')}.py", name))
    return [(path, name) for path, name in found if path.is_file()]


def test_the_sources_of_a_kernel_are_all_that_can_reach_its_code():
    stay_in_python = {"Entry", "Floats", "InvalidInput", "Order", "Variant"}
    stay_in_python |= {"check_interrupt", "eigenbasis", "lazy"}
    for file in set(COMPILED.rglob("*.py")) - store.BYSTANDERS:
        found = store.sources(file)
        taken = {name for one in found for other, name in imports(one) if other not in found}
        assert taken <= stay_in_python, file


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
def test_nothing_is_loaded_that_others_could_have_written(folder, part, mode, accounts):
    accounts(members=["me", "another"])
    fetch(b"planted")
    (folder / part).chmod(mode)
    (folder / BUILD / "kernel").chmod(mode)
    assert [fetch(b"own"), fetch(b"again")] == [b"own", b"own"]


def mount_with_fs_group(folder):
    """What Kubernetes does to a volume each time that it mounts it."""
    for path in (folder, *folder.rglob("*")):
        path.chmod(path.stat().st_mode | (0o2770 if path.is_dir() else 0o660))


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere access lists cannot be seen")
def test_the_user_s_own_group_may_write(folder, accounts):
    accounts()
    fetch(b"first")
    mount_with_fs_group(folder)
    assert fetch(b"second") == b"first"


@pytest.mark.parametrize(
    "shared", [{"name": "users"}, {"members": ["another"]}, {"primary_of": ["me", "another"]}]
)
def test_after_a_mount_for_a_shared_group_a_kernel_is_made_anew_and_kept(folder, accounts, shared):
    accounts(**shared)
    for code in b"first", b"second", b"third":
        mount_with_fs_group(folder)
        assert [fetch(code), fetch(b"again")] == [code, code]


def test_a_kernel_is_not_loaded_under_another_s_name(folder):
    fetch(b"other", OTHER_BUILD)
    (folder / OTHER_BUILD).rename(folder / BUILD)
    assert fetch(b"own") == b"own"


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
