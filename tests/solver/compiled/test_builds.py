"""The kernels under other compilers' settings, and when they are new or cannot be had."""

import gc
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import invgft
from invgft._kernels import compiled, squaring
from invgft._kernels.compiled.jit import Entry
from invgft._operations import compile_kernels

SOLVER = Path(__file__).parents[1]
TINY = """
from numba import types
from invgft._kernels.compiled.jit import entry

@entry("a test", types.int64)
def double(n):
    return 2 * n
"""

pytestmark = [pytest.mark.kernels, pytest.mark.slow]  # nearly all start new interpreters


def python(*arguments, **variables):
    variables = os.environ | {name: str(value) for name, value in variables.items()}
    run = subprocess.run(
        [sys.executable, *arguments], env=variables, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stdout + run.stderr
    return run


def run_tests(plugin, *arguments, **variables):
    plugins = "-p", f"tests.solver.compiled.{plugin}", "-p", "no:cacheprovider"
    python("-m", "pytest", *plugins, *arguments, **variables)


def test_the_kernels_pass_their_tests_with_other_vectors_and_bounds_checks():
    files = SOLVER / "test_inverse.py", SOLVER / "compiled" / "test_memory.py"
    chosen = "agrees_with_single or neighbours or fails_alone or scratch_memory"
    run_tests("other_shapes", *files, "-k", chosen, NUMBA_BOUNDSCHECK=1)


@pytest.fixture
def tiny(tmp_path):
    """Runs a script after the import of a kernel that compiles in a moment, in a new store."""
    (tmp_path / "tiny.py").write_text(TINY)

    def run(script="print(tiny.double.run(21))", **variables):
        path = os.pathsep.join([str(tmp_path), *sys.path])
        usual = {"INVGFT_CACHE_DIR": tmp_path / "store", "PYTHONPATH": path}
        return python("-c", f"import tiny\n{script}", **usual | variables)

    return run


def test_a_kernel_is_compiled_once_and_again_when_its_source_changes(tiny, tmp_path):
    first, second = tiny(), tiny()
    assert first.stdout == second.stdout == "42\n"
    assert "once per installation" in first.stderr and not second.stderr
    (tmp_path / "tiny.py").write_text(TINY.replace("2 * n", "2 * n + 100"))
    assert tiny().stdout == "142\n"


def test_an_installation_works_with_nowhere_to_write(tiny, tmp_path):
    # Permissions do not stop root, but a file in the place of a folder does.
    ignored = shutil.ignore_patterns("__pycache__")
    package = shutil.copytree(Path(invgft.__file__).parent, tmp_path / "invgft", ignore=ignored)
    (blocked := package / "_kernels" / "compiled" / "__pycache__").touch()
    run = tiny(INVGFT_CACHE_DIR=blocked)
    assert run.stdout == "42\n"
    assert "Set INVGFT_CACHE_DIR" in run.stderr


def test_a_child_can_do_the_compiling(tiny):
    script = "import numba; del numba.njit; print(tiny.double.run(21))"
    assert tiny(script, INVGFT_COMPILE_IN_CHILD=1).stdout == "42\n"


FORK = """
import logging, os, signal, threading

compiling = threading.Event()
logging.getLogger("invgft").addFilter(lambda _: compiling.set())
threading.Thread(target=tiny.double.load).start()
compiling.wait()
if not os.fork():
    signal.alarm(200)
    os._exit(tiny.double.run(21))
print(os.waitstatus_to_exitcode(os.wait()[1]))
"""


def test_a_fork_during_a_compilation_does_not_hang(tiny):
    assert tiny(FORK).stdout == "42\n"


def test_compile_kernels_finds_every_entry(monkeypatch):
    loaded = []
    monkeypatch.setattr(Entry, "load", lambda entry: loaded.append(entry))
    assert list(compile_kernels()) == [entry.purpose for entry in loaded]
    made = {each for each in gc.get_objects() if type(each) is Entry}
    assert set(loaded) == {each for each in made if each.__module__.startswith(compiled.__name__)}
    assert squaring.solve_in_team in loaded


WITHOUT_KERNELS = """
import sys, warnings
{damage}
import invgft, numpy as np

with warnings.catch_warnings(record=True, action="always") as caught:
    C = invgft.inverse([[0.5], [0.5]]).C
    print(C[0, 0, 1], *invgft.forward(C[0]), *invgft.vjp([0.5], np.tri(2)))
    print(invgft.Session().step([0.5]).C[0, 1], invgft.inverse_blocks([[0.5]], [2]).values[0, 0])
(warning,) = caught
assert warning.category is RuntimeWarning and {cause!r} in str(warning.message), warning
"""


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        ("import os; os.environ['NUMBA_DISABLE_JIT'] = '1'", "NUMBA_DISABLE_JIT is set"),
        ("sys.modules['numba'] = None", "ModuleNotFoundError"),
    ],
    ids=["disabled", "missing"],
)
def test_without_numba_there_is_one_warning_and_the_right_answer(damage, cause):
    said = python("-c", WITHOUT_KERNELS.format(damage=damage, cause=cause)).stdout
    c = np.tanh(0.5)
    assert_allclose(np.array(said.split(), float), [c, 0.5, 1 - c**2, c, c], rtol=1e-12)


def test_tests_of_values_pass_when_compiling_fails():
    chosen = "(zero-4 and not frameworks) or (test_numba and (library_s and inf or bad_day))"
    run_tests("no_compiler", SOLVER / "calculus", SOLVER / "frameworks/test_numba.py", "-k", chosen)
