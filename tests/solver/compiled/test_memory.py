"""What memory held before a call reaches neither its result nor its speed."""

import ctypes
import platform

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import invgft
from invgft._kernels.compiled.memory import Scratch

pytestmark = pytest.mark.kernels


@pytest.mark.parametrize("n", [3, 13, 27, 67])
def test_nothing_in_the_scratch_memory_reaches_a_result(n, monkeypatch):
    rng = np.random.default_rng(n)
    z, y = rng.normal(0, n**-0.5, (5, n * (n - 1) // 2)), rng.normal(size=n)
    solution, take = invgft.inverse(z), Scratch.take
    calls = (
        lambda: invgft.inverse(z).C,
        lambda: invgft.inverse(z[0]).C,
        lambda: invgft.inverse(z[0], x0=solution.x[0]).C,
        lambda: invgft.Session().step(z[0] + [[0], [1e-6], [1e-2]]).C,
        lambda: invgft.forward(solution.C),
        lambda: invgft.loglik(solution, y).grad,
        lambda: invgft.loglik(z[0], y).grad,
    )

    def after(byte, call):
        taken = []

        def take_filled(scratch, n):
            memory = take(scratch, n)
            memory[:] = byte
            taken.append(n)
            return memory

        monkeypatch.setattr(Scratch, "take", take_filled)
        result = call()
        assert taken
        return result

    for call in calls:
        clean = after(0, call)
        assert_array_equal(after(0x7F, call), clean)  # huge numbers
        assert_array_equal(after(0xFF, call), clean)  # NaN


MXCSR, SUBNORMAL_OPERAND = 7, 2  # its word in glibc's fenv_t, and a flag in it


@pytest.mark.skipif(
    (platform.machine(), platform.libc_ver()[0]) != ("x86_64", "glibc"),
    reason="reads the flags of x86 through glibc",
)
@pytest.mark.parametrize("K", [5, 9, 10])
def test_blocks_compute_with_no_subnormal_number_from_the_heap(K):
    libm, environment = ctypes.CDLL("libm.so.6"), (ctypes.c_uint32 * 8)()
    rng = np.random.default_rng(K)
    values, y, groups = rng.uniform(0, 0.02, (K, K)), rng.normal(size=50), np.arange(50) % K
    values += values.T
    invgft.loglik_blocks(values, y, groups)

    litter = [np.ones(size, np.int64) for size in range(200, 6000, 20)]  # 1 is 5e-324 as a float
    del litter[::2]
    libm.fegetenv(environment)
    environment[MXCSR] &= ~SUBNORMAL_OPERAND
    libm.fesetenv(environment)
    invgft.loglik_blocks(values, y, groups)
    libm.fegetenv(environment)
    assert not environment[MXCSR] & SUBNORMAL_OPERAND
