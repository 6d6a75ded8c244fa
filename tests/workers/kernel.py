"""A kernel that compiles in a moment."""

import numba

from invgft._kernels.compiled.jit import entry


@entry("a test", numba.float64)
def double(value):
    return 2 * value
