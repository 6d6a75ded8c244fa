"""The kernels under other compilers' settings, and the cache that keeps them."""

import os
import platform
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import invgft
from invgft._kernels import squaring

AVX2 = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx,+avx2,+fma,+bmi2"}
SMALLEST_KERNEL = "import invgft; print(invgft.forward([[1, 0.5], [0.5, 1]]).round(6))"


def python(*arguments, **variables):
    variables = os.environ | {name: str(value) for name, value in variables.items()}
    run = subprocess.run(
        [sys.executable, *arguments], env=variables, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stdout + run.stderr
    return run


@pytest.mark.parametrize("variables", [AVX2, {"NUMBA_BOUNDSCHECK": 1}], ids=["avx2", "bounds"])
def test_the_kernels_pass_their_tests_in_another_build(variables):
    if variables is AVX2 and platform.machine() != "x86_64":
        pytest.skip("needs an x86 processor")
    solver = Path(__file__).parents[1]
    files = solver / "test_inverse.py", solver / "calculus" / "test_likelihood.py"
    chosen = "agrees_with_single or neighbours or fails_alone or products_agree"
    python("-m", "pytest", "-p", "no:cacheprovider", *files, "-k", chosen, **variables)


@pytest.mark.parametrize("n", [3, 13, 21, 40])
@pytest.mark.parametrize("byte", [0x00, 0x7F, 0xFF])
def test_nothing_in_the_scratch_memory_reaches_a_result(n, byte):
    rng = np.random.default_rng(n)
    z, y = rng.normal(0, n**-0.5, (5, n * (n - 1) // 2)), rng.normal(size=n)

    def results():
        C = invgft.inverse(z, threads=1).C
        return C, invgft.inverse(z[0]).C, invgft.forward(C), invgft.loglik(z, y, threads=1).grad

    expected = results()
    for scratch in vars(squaring).values():
        if isinstance(scratch, squaring.Scratch):
            scratch.take(n)[:] = byte
    for found, clean in zip(results(), expected, strict=True):
        assert_array_equal(found, clean)


def test_compiling_is_explained_and_done_once_and_a_damaged_cache_is_rebuilt(tmp_path):
    def compiles():
        run = python("-c", SMALLEST_KERNEL, INVGFT_CACHE_DIR=tmp_path)
        assert run.stdout == "[0.549306]\n"
        return "once per installation" in run.stderr

    assert [compiles(), compiles()] == [True, False]
    (kernel,) = tmp_path.glob("*/logarithms")
    kernel.write_bytes(kernel.read_bytes()[:-100])
    assert compiles()


def test_an_installation_works_with_nowhere_to_write(tmp_path):
    # Permissions do not stop root, but a file in the place of a folder does.
    ignored = shutil.ignore_patterns("__pycache__")
    package = shutil.copytree(Path(invgft.__file__).parent, tmp_path / "invgft", ignore=ignored)
    (blocked := package / "_kernels" / "compiled" / "__pycache__").touch()
    run = python("-c", SMALLEST_KERNEL, PYTHONPATH=tmp_path, INVGFT_CACHE_DIR=blocked)
    assert run.stdout == "[0.549306]\n"
    assert "Set INVGFT_CACHE_DIR" in run.stderr
