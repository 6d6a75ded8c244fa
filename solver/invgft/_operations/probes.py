"""Parts of the kernels by themselves, for the benchmarks. Importing this module imports Numba."""

from typing import Any

import numpy as np
from numba import types

from invgft._core.arrays import Floats
from invgft._core.options import Options
from invgft._core.report import Start
from invgft._core.rows import Rows
from invgft._core.vecl import unvecl
from invgft._kernels import eigen, squaring
from invgft._kernels.compiled.cpu import family
from invgft._kernels.compiled.jit import array, entry
from invgft._kernels.compiled.panels.algebra import DOUBLE, DOUBLES, multiply, panels_for
from invgft._kernels.compiled.simd import lane_sum, view

__all__ = ["exponential", "family", "multiply_adds", "product", "unconfined_eigen"]


@entry("the benchmark of the peak", array(np.float64, 1), types.int64)
def multiply_adds(memory: Any, count: int) -> int:
    """Twelve independent chains, which fill any processor's pipelines. Gives the flops done."""
    v = view(memory, DOUBLE, (13,))
    a, b, c, d, e, f, g, h = v[0], v[1], v[2], v[3], v[4], v[5], v[6], v[7]
    i, j, k, m, s = v[8], v[9], v[10], v[11], v[12]
    for _ in range(count):
        a, b, c, d, e, f = a * s + s, b * s + s, c * s + s, d * s + s, e * s + s, f * s + s
        g, h, i, j, k, m = g * s + s, h * s + s, i * s + s, j * s + s, k * s + s, m * s + s
    memory[13 * DOUBLES] = lane_sum(a + b + c + d + e + f + g + h + i + j + k + m)
    return 24 * DOUBLES * count


@entry("the benchmark of a product", array(np.float64, 1), types.int64)
def product(memory: Any, n: int) -> None:
    """One symmetric product in float64, of the second and third matrix in `memory`."""
    panels = panels_for(n, DOUBLES)
    M = view(memory, DOUBLE, (3, panels, DOUBLES * panels))
    multiply(M[0], M[1], M[2], n, 1.0, False, view(memory, types.int64, (0,)))


def exponential(z: Floats, x: Floats) -> Floats:
    """exp A[x] in float64 by the squaring kernel, on one core, for the solution `x` of `z`."""
    rows = Rows.of(z, history=False)
    rows.start_from(x[None], Start.GIVEN)
    squaring.solve_in_panels(rows, Options(), repeated=True)
    return np.asarray(rows.C[0])


def unconfined_eigen(z: Floats) -> Floats:
    """C by the eigen kernel, on as many threads as BLAS is set to."""
    run = eigen.Run(unvecl(z), Options(kernel="eigen"))
    eigen.solve(run, np.zeros(len(run.Z)))
    return run.best.correlation()
