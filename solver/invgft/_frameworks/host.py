"""The primitives on NumPy arrays.

An item without an answer is NaN. It warns, and never raises, which compiled code could not handle.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from invgft._core.arrays import Floats
from invgft._core.report import REPORT, Status
from invgft._core.result import Result, warn_failed
from invgft._core.solution import Solution
from invgft._core.vecl import matrix_size, vecl
from invgft._forward.options import ForwardOptions
from invgft._forward.transform import transform
from invgft._frameworks.primitives import FORWARD, INVERSE, STATUS, CallOptions, Primitive
from invgft._inverse.solve import solve
from invgft._kernels import eigenbasis

# The names that may stand in each of the places that `eigenbasis.derive` reads, and that it writes.
_GIVEN = {"z"}, {"x"}, {"residual"}, {"df"}, {"u", "y"}, {"v", "dz"}, {"dy"}, {"ddf"}
_RESULTS = {"product", "value"}, {"grad"}, {"grad_y"}, {"grad_df"}

_BAD_OBSERVATION = "y is not finite, or df is not above 2."


def compute(primitive: Primitive, settings: CallOptions, operands: Sequence[Any]) -> list[Floats]:
    """The results of `primitive` in float64, for arrays of any floating type and layout."""
    shapes = primitive.result_shapes(operands[0].shape)
    m = math.prod(shapes[0][:-1])
    rows = [
        np.ascontiguousarray(each, np.float64).reshape(m, np.shape(each)[-1]) for each in operands
    ]
    if primitive is INVERSE:
        results = _invert(rows[0], settings)
    elif primitive is STATUS:
        results = [_solve(rows[0], settings)._report["status"].astype(np.float64)]
    elif primitive is FORWARD:
        results = _transform(rows[1], settings)
    else:
        results = [np.empty((m, shape[-1])) for shape in shapes]
        _derive(primitive, rows, results, settings)
    return [result.reshape(shape) for result, shape in zip(results, shapes, strict=True)]


def places(primitive: Primitive) -> tuple[list[int], list[int]]:
    """Which operand and which result goes to each place of `eigenbasis.derive`, or -1 for none."""

    def among(names: tuple[str, ...], choices: set[str]) -> int:
        return next((index for index, name in enumerate(names) if name in choices), -1)

    given = [among(primitive.operands, choices) for choices in _GIVEN]
    return given, [among(primitive.results, choices) for choices in _RESULTS]


def _solve(z: Floats, settings: CallOptions) -> Solution:
    return solve(z[0] if len(z) == 1 else z, None, *settings)


def _invert(z: Floats, settings: CallOptions) -> list[Floats]:
    (m, d), solution = z.shape, _solve(z, settings)
    result = Result._after(solution, (m,))
    warn_failed(result)
    c = vecl(solution.C, order=settings.options.order).reshape(m, d)
    return _erased([c, solution.x.reshape(m, matrix_size(d)), result.residual], ~result.converged)


def _transform(entries: Floats, settings: CallOptions) -> list[Floats]:
    m, n = len(entries), math.isqrt(entries.shape[1])
    options = ForwardOptions.parse({"order": settings.options.order})
    result = transform(entries.reshape(m, n, n), options, threads=settings.threads)
    warn_failed(result)
    return _erased([result.z, result.x, np.zeros(m)], ~result.converged)


def _erased(results: list[Floats], failed: Any) -> list[Floats]:
    for result in results:
        result[failed] = np.nan
    return results


def _derive(
    primitive: Primitive, operands: list[Floats], results: list[Floats], settings: CallOptions
) -> None:
    given_places, result_places = places(primitive)
    z, x, residual, df, *rest = (eigenbasis.UNUSED if k < 0 else operands[k] for k in given_places)
    m, solved = len(z), ~np.isnan(x[:, 0])
    if _all_equal(z):  # it was broadcast, and is decomposed once
        z, x, residual = z[:1], x[:1], residual[:1]
    given = z, x, residual, df[:1] if _all_equal(df) else df, *rest
    wanted = tuple(eigenbasis.UNUSED if k < 0 else results[k] for k in result_places)
    status, by_row = np.zeros(m, np.uint8), settings.options.order == "row"
    assert primitive.formula is not None
    how = by_row, m == 1, settings.threads, eigenbasis.ALIGNED, settings.options.kernel
    if not eigenbasis.derive(primitive.formula, given, wanted, status, *how):
        return
    _erased(results, status > 0)
    # An item that was not solved has been announced already. A change that is not finite comes
    # from the caller's own program, as it would for any other function.
    if "value" not in primitive.results:
        solved &= status != Status.INVALID_INPUT
    report = np.zeros(m, REPORT)
    report["status"] = status * solved
    result = Result._of(report)
    result._reasons = np.where(status == Status.INVALID_INPUT, _BAD_OBSERVATION, "").astype(object)
    warn_failed(result)


def _all_equal(rows: Floats) -> bool:
    return len(rows) > 1 and np.array_equal(rows[0], rows[-1]) and bool((rows == rows[0]).all())
