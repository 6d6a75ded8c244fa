"""The kernels for your own `@numba.njit` functions, such as the recursion of a filter.

Your function is linked to the stored kernels, so they are not compiled again. Each call starts from
the solution of the one before, which the workspace holds. z lists the lower triangle by column.

An item that the kernels do not finish goes back to Python, so it gets the answer of the plain
function. A bad value never raises: it gives a status or NaN. A wrong shape raises `InvalidInput`.
The functions can be called from Python too, as they are when NUMBA_DISABLE_JIT is set.
"""

# mypy: allow-untyped-decorators
# ruff: noqa: RET504  (an objmode block must assign its result)

import math
from typing import Any

import numba
import numpy as np
from numba import types
from numba.extending import overload, register_jitable
from numpy.typing import NDArray

from invgft._core.arrays import Floats
from invgft._core.errors import InvalidInput
from invgft._core.options import Options, check_count
from invgft._core.report import Status
from invgft._inverse.solve import solve
from invgft._kernels.availability import Unavailable
from invgft._kernels.compiled import user_calls
from invgft._kernels.compiled.internals import compiler_lock
from invgft._kernels.compiled.jit import Entry
from invgft._kernels.compiled.memory import Bytes, aligned_zeros
from invgft._operations import OPERATIONS

__all__ = ["inverse", "loglik", "loglik_blocks", "workspace"]

_AXES = {"z": 1, "y": 1, "x": 1, "groups": 1, "C": 2, "values": 2}


def workspace(n: int) -> Bytes:
    """Scratch memory and the warm start for n x n matrices, or for n groups. It serves one thread.

    Raises:
        InvalidInput: If n is less than 1.
    """
    check_count("n", n, least=1)
    return aligned_zeros(user_calls.work_bytes(int(n)))


def inverse(z: Floats, C: Floats, x: Floats, work: Bytes) -> int:
    """Write the correlation matrix of `z` to `C`, and the diagonal of its logarithm to `x`.

    Args:
        z: Of shape (n(n-1)/2,).
        C: A float64 array of shape (n, n).
        x: A float64 array of shape (n,).
        work: From `workspace(n)`.

    Returns:
        0 if the inversion converged. Otherwise `C` and `x` are NaN, and the status is 2 for too
        many iterations, 3 for a breakdown, or 4 for a z that is not finite or beyond 1,000.

    Raises:
        InvalidInput: If the shapes or the types do not fit.
    """
    _check_inverse(*map(numba.typeof, (z, C, x, work)))
    z = np.asarray(z, np.float64)
    try:
        if not user_calls.inverse.run(z, C, x, work):
            return 0
    except Unavailable:
        user_calls.check_inverse(z, C, x, work)
    solution = solve(z, None, Options())
    C[:], x[:] = (solution.C, solution.x) if solution.converged else (np.nan, np.nan)
    return 0 if solution.converged else Status[solution.status.upper()].value


def loglik(z: Floats, y: Floats, df: float, grad: Floats, work: Bytes) -> float:
    """The log-density of `invgft.loglik`. Its gradient in z is written to `grad`.

    Args:
        z: Of shape (n(n-1)/2,).
        y: A standardized observation, of shape (n,). A missing one is all NaN.
        df: The degrees of freedom of a Student t, above 2. Infinity means the Gaussian.
        grad: A float64 array of the shape of `z`.
        work: From `workspace(n)`.

    Returns:
        The log-density. If there is no reliable one, it and `grad` are NaN. For a missing `y` both
        are 0, so that a filter skips the day.

    Raises:
        InvalidInput: If the shapes or the types do not fit.
    """
    _check_loglik(*map(numba.typeof, (z, y, df, grad, work)))
    z, y = np.asarray(z, np.float64), np.asarray(y, np.float64)
    try:
        if not math.isnan(value := user_calls.loglik.run(z, y, float(df), grad, work)):
            return float(value)
    except Unavailable:
        user_calls.check_loglik(z, y, grad, work)
    return _plain_likelihood("loglik", df, grad, z=z, y=y)


def loglik_blocks(
    values: Floats, y: Floats, groups: NDArray[np.integer], df: float, grad: Floats, work: Bytes
) -> float:
    """The log-density of `invgft.loglik_blocks`. Its gradient in `values` is written to `grad`.

    Args:
        values: The entries of log C between and within K groups, of shape (K, K).
        y: As for `loglik`.
        groups: The group of each variable, from 0 to K - 1, of shape (n,). None may be empty.
        df: As for `loglik`.
        grad: A float64 array of shape (K, K).
        work: From `workspace(K)`.

    Returns:
        The log-density. If there is no reliable one, it and `grad` are NaN. For a missing `y` both
        are 0, so that a filter skips the day.

    Raises:
        InvalidInput: If the shapes, the types or the numbers of the groups do not fit.
    """
    _check_blocks(*map(numba.typeof, (values, y, groups, df, grad, work)))
    values, y = np.asarray(values, np.float64), np.asarray(y, np.float64)
    groups = np.asarray(groups, np.int64)
    try:
        value = user_calls.loglik_blocks.run(values, y, groups, float(df), grad, work)
        if not math.isnan(value):
            return float(value)
    except Unavailable:
        user_calls.check_blocks(values, y, groups, grad, work)
    if len(set(groups)) < len(values):
        return _failure(grad)
    return _plain_likelihood("loglik_blocks", df, grad, values=values, y=y, groups=groups)


# The same four in compiled code. Where a kernel fails or cannot be had, they call the above.


@overload(workspace)
def _workspace(n: Any) -> Any:
    _require(isinstance(n, types.Integer), "n", n, "a whole number")

    def linked(n: Any) -> Any:
        return user_calls.workspace(n)

    def in_python(n: Any) -> Any:
        with numba.objmode(work="uint8[::1]"):
            work = workspace(n)
        return work

    return linked if _loads(user_calls.workspace) else in_python


@register_jitable
def _inverse_in_python(z: Any, C: Any, x: Any, work: Any) -> Any:
    with numba.objmode(status="int64"):
        status = inverse(z, C, x, work)
    return status


@register_jitable
def _loglik_in_python(z: Any, y: Any, df: Any, grad: Any, work: Any) -> Any:
    with numba.objmode(value="float64"):
        value = loglik(z, y, df, grad, work)
    return value


@register_jitable
def _blocks_in_python(values: Any, y: Any, groups: Any, df: Any, grad: Any, work: Any) -> Any:
    with numba.objmode(value="float64"):
        value = loglik_blocks(values, y, groups, df, grad, work)
    return value


@overload(inverse)
def _inverse(z: Any, C: Any, x: Any, work: Any) -> Any:
    _check_inverse(z, C, x, work)

    def linked(z: Any, C: Any, x: Any, work: Any) -> Any:
        status = user_calls.inverse(np.asarray(z, np.float64), C, x, work)
        return _inverse_in_python(z, C, x, work) if status else 0

    return linked if _loads(user_calls.inverse) else _inverse_in_python


@overload(loglik)
def _loglik(z: Any, y: Any, df: Any, grad: Any, work: Any) -> Any:
    _check_loglik(z, y, df, grad, work)

    def linked(z: Any, y: Any, df: Any, grad: Any, work: Any) -> Any:
        given = np.asarray(z, np.float64), np.asarray(y, np.float64)
        value = user_calls.loglik(*given, df, grad, work)
        return _loglik_in_python(z, y, df, grad, work) if math.isnan(value) else value

    return linked if _loads(user_calls.loglik) else _loglik_in_python


@overload(loglik_blocks)
def _loglik_blocks(values: Any, y: Any, groups: Any, df: Any, grad: Any, work: Any) -> Any:
    _check_blocks(values, y, groups, df, grad, work)

    def linked(values: Any, y: Any, groups: Any, df: Any, grad: Any, work: Any) -> Any:
        given = np.asarray(values, np.float64), np.asarray(y, np.float64)
        value = user_calls.loglik_blocks(*given, np.asarray(groups, np.int64), df, grad, work)
        return _blocks_in_python(values, y, groups, df, grad, work) if math.isnan(value) else value

    return linked if _loads(user_calls.loglik_blocks) else _blocks_in_python


# A function that names `invgft.numba` may have caused this import while Numba compiles it. Numba
# looks for new overloads only when a compilation starts, so start another.
if compiler_lock.is_locked():
    numba.njit("void()")(lambda: None)


def _loads(entry: Entry) -> bool:
    try:
        entry.load()
    except Unavailable:
        return False
    return True


def _plain_likelihood(name: str, df: float, grad: Floats, **arrays: Any) -> float:
    if not df > 2:
        return _failure(grad)
    if np.isnan(arrays["y"]).all():
        grad[...] = 0.0
        return 0.0
    operation = OPERATIONS[name]
    batch = {key: np.ascontiguousarray(array, np.float64)[None] for key, array in arrays.items()}
    found = operation.compute(batch, operation.options.parse({"df": df}))
    if not found["converged"][0]:
        return _failure(grad)
    grad[...] = found["grad"][0]
    return float(found["value"][0])


def _failure(grad: Floats) -> float:
    grad[...] = math.nan
    return math.nan


# These take Numba's types of the arguments.


def _check_inverse(z: Any, C: Any, x: Any, work: Any) -> None:
    _check_inputs(work, z=z)
    _check_output("C", C, 2)
    _check_output("x", x, 1)


def _check_loglik(z: Any, y: Any, df: Any, grad: Any, work: Any) -> None:
    _check_inputs(work, df, z=z, y=y)
    _check_output("grad", grad, 1)


def _check_blocks(values: Any, y: Any, groups: Any, df: Any, grad: Any, work: Any) -> None:
    _check_inputs(work, df, values=values, y=y, groups=groups)
    _require(isinstance(groups.dtype, types.Integer), "groups", groups, "whole numbers")
    _check_output("grad", grad, 2)


def _check_inputs(work: Any, df: Any = types.float64, **arrays: Any) -> None:
    real = types.Integer, types.Float
    for name, found in arrays.items():
        fits = isinstance(found, types.Array) and found.ndim == _AXES[name]
        _require(
            fits and isinstance(found.dtype, real), name, found, f"a real {_AXES[name]}-D array"
        )
    _require(isinstance(df, real), "df", df, "a number, or infinity for the Gaussian")
    _require(work == types.uint8[::1], "work", work, "the result of workspace")


def _check_output(name: str, found: Any, axes: int) -> None:
    fits = isinstance(found, types.Array) and (found.dtype, found.ndim) == (types.float64, axes)
    _require(fits and found.mutable, name, found, f"a writable {axes}-D array of float64")


def _require(holds: bool, name: str, found: Any, wanted: str) -> None:
    if not holds:
        raise InvalidInput(f"{name} has the type {found}. Pass {wanted}.")
