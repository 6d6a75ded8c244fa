"""exp and log for vectors, to the precision of their lanes, and two small helpers."""

import math
from typing import Any

from numba.extending import overload

from invgft._kernels.compiled.jit import inline
from invgft._kernels.compiled.simd import (
    Vector,
    VectorType,
    epsilon,
    exponent,
    like,
    power_of_two,
    where,
)

LN2 = math.log(2)
LN2_HEAD = 0.693359375  # short, so that its product with an exponent is exact
LN2_TAIL = -2.1219444005469057e-4  # the rest of log 2
ROOT2 = math.sqrt(2)
TAYLOR = tuple(1 / math.factorial(k) for k in range(14))


@inline
def larger(a: Vector, b: Vector) -> Vector:
    """The maximum in each lane. A NaN in `a` stays."""
    return where(b > a, b, a)


@inline
def clip(v: Vector, low: float, high: float) -> Vector:
    return where(v < low, low, where(v > high, high, v))


@inline
def _exp(v: Vector) -> Vector:
    double = epsilon(v) < 1e-10
    limit = 708.0 if double else 87.0
    v = clip(v, -limit, limit)
    k: Vector = math.floor(v * (1 / LN2) + 0.5)
    r = v - k * LN2_HEAD - k * LN2_TAIL
    square, even, odd = r * r, like(v, 0.0), like(v, 0.0)  # two short chains beat one long one
    for term in range(12 if double else 6, 0, -2):
        even, odd = even * square + TAYLOR[term], odd * square + TAYLOR[term + 1]
    return (1.0 + (r + square * (even + r * odd))) * power_of_two(k)


@inline
def _log(v: Vector) -> Vector:
    """Finite nonsense for a `v` that is finite but not positive."""
    k = exponent(v * ROOT2)
    mantissa = v * power_of_two(-k)
    u = (mantissa - 1.0) / (mantissa + 1.0)  # log(mantissa) = 2 atanh(u), with |u| < 0.172
    series = like(v, 0.0)
    for term in range(10 if epsilon(v) < 1e-10 else 4, 0, -1):
        series = (series + 2 / (2 * term + 1)) * (u * u)
    return k * LN2_HEAD + (2.0 * u + (u * series + k * LN2_TAIL))


def _extend(function: Any, implementation: Any) -> None:
    overload(function, jit_options={"forceinline": True, "_nrt": False})(
        lambda v: (lambda v: implementation(v)) if isinstance(v, VectorType) else None
    )


_extend(math.exp, _exp)
_extend(math.log, _log)
