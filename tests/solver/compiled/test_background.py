"""Programs on an empty cache. Their compiler is held at a gate, and then makes one tiny kernel."""

import os
import subprocess
import sys
import time
from contextlib import suppress

import psutil
import pytest

pytestmark = [pytest.mark.kernels, pytest.mark.slow]

TINY = """
from numba import types
from invgft._kernels.compiled.jit import entry

@entry("a test", types.int64)
def double(n):
    return 2 * n
"""

# The child runs this before its own script.
GATE = """
import os, pathlib, time
from invgft._kernels import compiled, lazy

here = pathlib.Path(os.environ["HERE"])
(here / f"{os.getpid()}.pid").touch()
while not (here / "open").exists():
    time.sleep(0.05)
compiled.__path__.append(str(here))
lazy._entries = lambda: [lazy.importlib.import_module("invgft._kernels.compiled.tiny").double]
"""

PROLOGUE = f"""
import os, pathlib, sys, time, warnings
import numpy as np
import invgft
from invgft._kernels import availability, background, cache, compiled, lazy

here = pathlib.Path(os.environ["HERE"])
compiled.__path__.append(str(here))
background.SCRIPT = {GATE!r} + background.SCRIPT
cache._BESIDE_SOURCES = here / "tiny.py" / "blocked"
cache.LOWEST_PRIORITY = os.nice(0) + 1  # or a busy machine would hold the test up
availability.RETRY_SECONDS = 0
tiny = lazy.LazyKernels("invgft._kernels.compiled.tiny")

def answer():
    try:
        return tiny.double.run(21)
    except availability.NotCompiledYet:
        time.sleep(0.05)
    except availability.Unavailable:
        return "never"

def final_answer():
    while not (found := answer()):
        pass
    return found
"""


class Install:
    def __init__(self, here):
        self.here = here
        (here / "tiny.py").write_text(TINY)

    def start(self, script, cache="cache"):
        own = {"HERE": self.here, "INVGFT_CACHE_DIR": self.here / cache}
        return subprocess.Popen(
            [sys.executable, "-W", "error", "-c", PROLOGUE + script],
            env=os.environ | own | {"INVGFT_WAIT_FOR_KERNELS": "0"},
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )

    def run(self, script, **where):
        """What it prints. This returns only when nothing holds its pipe open."""
        return self.start(script, **where).communicate(timeout=300)[0]

    def compilers(self):
        return [int(file.stem) for file in self.here.glob("*.pid")]

    def compiler(self):
        while not self.compilers():
            time.sleep(0.05)
        (pid,) = self.compilers()
        return psutil.Process(pid)

    def open_gate(self):
        (self.here / "open").touch()


@pytest.fixture
def install(tmp_path):
    yield (install := Install(tmp_path))
    for pid in install.compilers():
        with suppress(psutil.Error):
            if psutil.Process(pid).environ().get("HERE") == str(tmp_path):
                psutil.Process(pid).kill()


def wait_for_end(process):
    with suppress(psutil.NoSuchProcess):
        while process.status() != psutil.STATUS_ZOMBIE:
            time.sleep(0.05)


EVERYTHING = """
z, y, c = np.array([0.5]), np.array([0.3, -1.0]), np.tanh(0.5)
found = [
    invgft.inverse(z).C[0, 1],
    invgft.inverse([z, z]).C[1, 0, 1],
    invgft.Session().step([z, z]).C[1, 0, 1],
    invgft.inverse_blocks([z], [2]).values[0, 0],
    np.tanh(invgft.forward([[1, c], [c, 1]])[0]),
    np.sqrt(1 - invgft.vjp(z, np.tri(2))[0]),
]
np.testing.assert_allclose(found, c, rtol=1e-12)
assert np.isclose(invgft.score_filter([y], z, 0.0, 0.0).value, invgft.loglik(z, y).value)
print(invgft.inverse(z).kernel, "numba" in sys.modules)
"""


def test_a_first_program_answers_and_leaves_a_compiler_that_ends_by_itself(install):
    assert install.run(EVERYTHING) == "array False\n"
    compiler = install.compiler()
    assert compiler.nice() > os.nice(0) and os.getpgid(compiler.pid) == compiler.pid
    install.open_gate()
    wait_for_end(compiler)
    assert install.run("print(answer())") == "42\n"
    assert len(install.compilers()) == 1


def test_twenty_processes_at_once_start_one_compiler(install):
    script = """
for _ in range(20):
    if not os.fork():
        os._exit(invgft.inverse([0.5]).kernel != "array")
print(sum(os.wait()[1] for _ in range(20)))
"""
    assert install.run(script) == "0\n"
    install.compiler()
    alive = [each for each in psutil.process_iter(["environ"]) if each.info["environ"]]
    assert sum(each.info["environ"].get("HERE") == str(install.here) for each in alive) == 1


def test_a_long_run_changes_over_even_if_its_compiler_is_killed(install):
    program = install.start("print(answer(), final_answer())")
    install.compiler().kill()
    install.open_gate()
    assert program.communicate(timeout=300)[0] == "None 42\n"
    assert len(install.compilers()) == 2


def test_a_failed_compilation_is_reported_by_later_programs_and_not_repeated(install):
    (install.here / "tiny.py").write_text(TINY.replace("2 * n", "n.no_such_thing"))
    install.open_gate()
    script = """
with warnings.catch_warnings(record=True, action="always") as caught:
    print(final_answer(), invgft.inverse([0.5]).kernel, len(caught), caught[0].message)
"""
    for said in install.run(script), install.run(script):
        assert said.startswith("never array 1 ") and "no_such_thing" in said
    assert len(install.compilers()) == 1


def test_with_nowhere_to_write_there_is_one_notice_and_no_compiler(install):
    # Permissions do not stop root, but a file in the place of a folder does.
    notice, answer = install.run(EVERYTHING, cache="tiny.py/cache").splitlines()
    assert "Set INVGFT_CACHE_DIR" in notice and answer == "array False"
    assert not install.compilers()


def test_who_waits_does_not_wait_for_the_background(install):
    script = """
import numba
from invgft._kernels.compiled.tiny import double
print(answer(), numba.njit(lambda: double(21))())
"""
    notice, answers = install.run(script).splitlines()
    assert "is compiling its kernel for a test" in notice and answers == "None 42"


def test_the_array_kernel_starts_no_compiler(install):
    script = """
assert invgft.loglik(np.zeros(2016), np.ones(64), kernel="array").converged
print("numba" in sys.modules, (here / "cache").exists())
"""
    assert install.run(script) == "False False\n"
