"""A plugin under which no kernel can be loaded or compiled, so that NumPy does all the work:

    pytest -p tests.solver.compiled.no_compiler tests/solver

It skips the tests that are marked `kernels`, which are about the kernels and not about values.
"""

import pytest

import invgft
from invgft._kernels.compiled.internals import MachineCode


def fail(*_):
    raise RuntimeError("LLVM is broken")


def pytest_configure():
    MachineCode.compile = MachineCode.from_bytes = fail
    # Any later warning will fail its test.
    with pytest.warns(RuntimeWarning, match="goes on in NumPy.*LLVM is broken"):
        invgft.inverse([0.5])


def pytest_runtest_setup(item):
    if item.get_closest_marker("kernels"):
        pytest.skip("needs the compiled kernels")
