"""The algorithms of `_kernels.blocks`, compiled. That package documents the arguments."""

import math
from typing import Any

import numpy as np
from numba import types

from invgft._core.options import Options
from invgft._core.report import REPORT, Start
from invgft._kernels.blocks import algebra, iteration, likelihood, point
from invgft._kernels.compiled.jit import allocating, array, entry, inline, kernel
from invgft._kernels.compiled.simd import scalars, view
from invgft._kernels.compiled.spectral.algebra import (
    PIECE,
    WIDTH,
    new_spectrum,
    product,
    scratch_bytes,
)
from invgft._kernels.compiled.spectral.eigen import diagonalize
from invgft._kernels.compiled.spectral.scalar import log_density
from invgft._kernels.compiled.translate import translator

_LARGEST = algebra.LARGEST_WITHOUT_LAPACK
_TOL, _CAP = Options.tol, Options().iteration_cap


@inline
def _spectrum(K: int, memory: Any) -> Any:
    return new_spectrum(K, True, False, memory[:0], memory)


@inline
def _in_pieces(s: Any, A: Any) -> Any:
    return view(A, PIECE, (s.n, s.columns))


@kernel
def _decompose(memory: Any, A: Any, lam: Any, Q: Any, Qt: Any) -> None:
    K = len(A)
    if K > _LARGEST:
        _decompose_by_lapack(A, lam, Q, Qt)
        return
    s = _spectrum(K, memory)
    diagonalize(s, _in_pieces(s, A))
    columns, rows = _in_pieces(s, Q), _in_pieces(s, Qt)
    for k in range(K):
        lam[k] = scalars(s.lam)[k]
        for q in range(s.columns):
            columns[k, q], rows[k, q] = s.Q[k, q], s.Qt[k, q]


@allocating
def _decompose_by_lapack(A: Any, lam: Any, Q: Any, Qt: Any) -> None:
    values, vectors = np.linalg.eigh(A[:, : len(A)])
    for k in range(len(A)):
        lam[k] = values[k]
        for j in range(len(A)):
            Q[j, k] = Qt[k, j] = vectors[j, k]


@kernel
def _multiply(memory: Any, out: Any, A: Any, B: Any) -> None:
    if len(A) > _LARGEST:
        _multiply_by_blas(out, A, B)
    else:
        s = _spectrum(len(A), memory)
        product(s, _in_pieces(s, out), _in_pieces(s, A), _in_pieces(s, B), False)


@allocating
def _multiply_by_blas(out: Any, A: Any, B: Any) -> None:
    padded = np.dot(A.T, B)
    for k in range(len(out)):
        for j in range(len(out)):
            out[k, j] = padded[k, j]


@kernel
def _log_density(memory: Any, n: int, df: float, q: float, logdet: float) -> float:
    return log_density(_spectrum(1, memory), n, df, float(np.log(q)), logdet)[0]


_translated = translator(
    {algebra.decompose: _decompose, algebra.multiply: _multiply, algebra.log_density: _log_density}
)
_invert_each, _score_each = _translated(iteration.invert_each), _translated(likelihood.score_each)
_new_point = allocating(point.new_point)


@allocating
def _point(sizes: Any) -> Any:
    # The padding of the rows is computed with too. Whole numbers and addresses left on the heap are
    # subnormal as floats, and some processors take a hundred cycles for each operation on those.
    K = len(sizes)
    memory = np.zeros(scratch_bytes(min(K, _LARGEST), True), np.uint8)
    return _new_point(sizes, K + -K % WIDTH, memory)


_GIVEN = [array(np.float64, ndim, readonly=True) for ndim in range(4)]
_WRITTEN = [array(np.float64, ndim) for ndim in range(4)]
_GROUPS, _REPORTS = array(np.int64, 1, readonly=True), array(REPORT, 1)
_STOPPING = types.float64, types.int64


@entry(
    "block matrices",
    *(_GIVEN[1], _GIVEN[3], *_STOPPING, _WRITTEN[3], _WRITTEN[2], _REPORTS, _WRITTEN[3]),
    allocates=True,
)
def invert_each(
    sizes: Any, values: Any, tol: float, cap: int, C: Any, x: Any, reports: Any, trails: Any
) -> Any:
    return _invert_each(_point(sizes), values, tol, cap, C, x, reports, trails)


@entry(
    "block likelihoods",
    *(_GIVEN[1], _GIVEN[3], _GIVEN[2], array(np.intp, 2, readonly=True), _GROUPS, types.float64),
    *(*_STOPPING, _WRITTEN[2], _WRITTEN[1], _WRITTEN[3], _REPORTS),
    allocates=True,
)
def score_each(
    sizes: Any,
    values: Any,
    y: Any,
    pairs: Any,
    groups: Any,
    df: float,
    tol: float,
    cap: int,
    x: Any,
    value: Any,
    grad: Any,
    reports: Any,
) -> Any:
    point = _point(sizes)
    return _score_each(point, values, y, pairs, groups, df, tol, cap, x, value, grad, reports)


@entry(
    "one block likelihood",
    *(_GIVEN[2], _GIVEN[1], _GROUPS, types.float64, _WRITTEN[2], _WRITTEN[1], types.boolean),
    allocates=True,
)
def loglik_one(values: Any, y: Any, groups: Any, df: float, grad: Any, x: Any, warm: bool) -> Any:
    """The log-density for compiled callers. On any failure it and `grad` are NaN.

    It starts from `x` if that is `warm`, and leaves the solution there. The shapes must agree, and
    `groups` must lie in range(K).
    """
    K = len(x)
    sizes, value, reports = np.zeros(K), np.empty(1), np.zeros(1, REPORT)
    for k in groups:
        sizes[k] += 1
    reports[0]["warm_start"] = Start.GIVEN.value if warm else Start.COLD.value
    if df > 2 and sizes.min() > 0:
        pairs, one_x, one_grad = np.zeros((1, 2), np.intp), x.reshape(1, K), grad.reshape(1, K, K)
        tables, rows = values.reshape(1, K, K), y.reshape(1, len(y))
        if not score_each(
            sizes, tables, rows, pairs, groups, df, _TOL, _CAP, one_x, value, one_grad, reports
        ):
            return value[0]
    grad[:] = math.nan
    return math.nan
