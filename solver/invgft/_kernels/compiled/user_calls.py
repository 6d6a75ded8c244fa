"""The entries behind `invgft.numba`.

Numba may cache a user's function that is linked to them, and load it under a later invgft. So their
names and signatures must stay, and whatever may change, such as a size, belongs inside them.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import types

from invgft._core.errors import InvalidInput
from invgft._kernels.compiled import stepping
from invgft._kernels.compiled.blocks import loglik_one
from invgft._kernels.compiled.cpu import CACHE_LINE
from invgft._kernels.compiled.jit import arithmetic, entry, inline
from invgft._kernels.compiled.spectral import entries as spectral
from invgft._kernels.compiled.stepping import split, whole_lines
from invgft._kernels.spectral.formulas import Formula

LOGLIK = Formula.LOGLIK.value

_BYTES = types.uint8[::1]
_VECTOR, _MATRIX = types.float64[:], types.float64[:, :]
_GIVEN_VECTOR, _GIVEN_MATRIX = _VECTOR.copy(readonly=True), _MATRIX.copy(readonly=True)


class Workspace(NamedTuple):
    """The parts of a workspace."""

    inversion: Any  # the `work` of `stepping`
    derivatives: Any  # scratch memory
    blocks: Any  # 1 if the last block likelihood succeeded, and then its x


@arithmetic
def work_bytes(n: int) -> int:
    return stepping.work_bytes(n) + whole_lines(spectral.scratch_bytes(n, True)) + 8 * (1 + n)


@arithmetic
def check_size(n: int) -> None:
    if n < 1:
        raise InvalidInput("n must be at least 1.")


@arithmetic
def _check_work(work: Any, n: int) -> None:
    if n < 1 or len(work) != work_bytes(n):
        raise InvalidInput(
            "work is for another size. Pass workspace(n), or workspace(K) for blocks."
        )


@arithmetic
def check_inverse(z: Any, C: Any, x: Any, work: Any) -> None:
    n = len(x)
    if len(z) != n * (n - 1) // 2 or C.shape != (n, n):
        raise InvalidInput("z, C and x must have the shapes (n(n-1)/2,), (n, n) and (n,).")
    _check_work(work, n)


@arithmetic
def check_loglik(z: Any, y: Any, grad: Any, work: Any) -> None:
    n = len(y)
    if len(z) != n * (n - 1) // 2 or len(grad) != len(z):
        raise InvalidInput("z, y and grad must have the lengths n(n-1)/2, n and n(n-1)/2.")
    _check_work(work, n)


@arithmetic
def check_blocks(values: Any, y: Any, groups: Any, grad: Any, work: Any) -> None:
    K = len(values)
    if values.shape != (K, K) or grad.shape != (K, K) or len(groups) != len(y):
        raise InvalidInput("values and grad must be K x K, and groups as long as y.")
    for group in groups:
        if not 0 <= group < K:
            raise InvalidInput("groups must hold numbers from 0 to K - 1, where values is K x K.")
    _check_work(work, K)


@inline
def _parts(work: Any, n: int) -> Workspace:
    inversion, rest = split(work, stepping.work_bytes(n))
    derivatives, rest = split(rest, spectral.scratch_bytes(n, True))
    return Workspace(inversion, derivatives, rest)


@inline
def _fill(target: Any, source: Any) -> None:
    """Copy into an array of the caller's, which may have any layout."""
    for index in np.ndindex(target.shape):
        target[index] = source[index]


@entry("workspaces", types.int64, allocates=True)
def workspace(n: int) -> Any:
    check_size(n)
    whole = np.zeros(work_bytes(n) + CACHE_LINE, np.uint8)
    return whole[-np.intp(whole.ctypes.data) % CACHE_LINE :][: work_bytes(n)]


@entry("inversions in Numba", _GIVEN_VECTOR, _MATRIX, _VECTOR, _BYTES, allocates=True)
def inverse(z: Any, C: Any, x: Any, work: Any) -> int:
    check_inverse(z, C, x, work)
    own_C, own_x = np.empty(C.shape), np.empty(x.shape)
    status: int = stepping.invert(np.ascontiguousarray(z), own_C, own_x, work)
    _fill(C, own_C)
    _fill(x, own_x)
    return status


@entry(
    "likelihoods in Numba",
    _GIVEN_VECTOR,
    _GIVEN_VECTOR,
    types.float64,
    _VECTOR,
    _BYTES,
    allocates=True,
)
def loglik(z: Any, y: Any, df: float, grad: Any, work: Any) -> float:
    check_loglik(z, y, grad, work)
    n, rows = len(y), np.ascontiguousarray(z)[None]
    parts, x, numbers = _parts(work, n), np.empty((1, n)), np.empty((3, 1, 1))
    stepping.invert(rows[0], np.empty((n, n)), x[0], parts.inversion)

    residual, degrees, value, none = numbers[0], numbers[1], numbers[2], np.empty((1, 0))
    residual[0, 0], degrees[0, 0] = stepping.last_report(parts.inversion).residual, df
    given = rows, x, residual, degrees, np.ascontiguousarray(y)[None], none, none, none
    own_grad, status, index = np.empty(rows.shape), np.zeros(1, np.uint8), np.empty((0, 4), np.intp)
    results = value, own_grad, none, none
    if spectral.derive(LOGLIK, given, results, status, index, False, True, parts.derivatives):
        value[0, 0] = own_grad[:] = np.nan
    _fill(grad, own_grad[0])
    return float(value[0, 0])


@entry(
    "block likelihoods in Numba",
    _GIVEN_MATRIX,
    _GIVEN_VECTOR,
    types.int64[:].copy(readonly=True),
    types.float64,
    _MATRIX,
    _BYTES,
    allocates=True,
)
def loglik_blocks(values: Any, y: Any, groups: Any, df: float, grad: Any, work: Any) -> float:
    check_blocks(values, y, groups, grad, work)
    last, own_grad = _parts(work, len(values)).blocks.view(np.float64), np.empty(grad.shape)
    values, y, groups = (
        np.ascontiguousarray(values),
        np.ascontiguousarray(y),
        np.ascontiguousarray(groups),
    )
    value: float = loglik_one(values, y, groups, df, own_grad, last[1:], last[0] != 0)
    last[0] = not math.isnan(value)
    _fill(grad, own_grad)
    return value
