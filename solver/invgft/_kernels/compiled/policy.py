"""The choices of the squaring kernel that are not in the paper. Both layouts follow them.

Each function takes scalars or vectors alike.
"""

import math

from invgft._core import rules
from invgft._kernels.compiled.jit import inline
from invgft._kernels.compiled.simd import Vector

START_SWEEPS = 2  # of `start_for`; a third saves no evaluation on the paper's designs
TINY = 1e-36

rounding_floor = inline(rules.rounding_floor)
definite_margin = inline(rules.definite_margin)
record = inline(rules.record)
verdict = inline(rules.verdict)
descends = inline(rules.descends)
goes_untested = inline(rules.goes_untested)
accepts = inline(rules.accepts)


@inline
def start_for(x: Vector, coupling: Vector, rest: Vector) -> Vector:
    """One fixed-point step for x_i, in a model that merges all other variables into one.

    The model is [[x_i, b], [b, rest / b^2]], the first two Lanczos steps of A from the ith unit
    vector. So b^2 = `coupling` = (Z^2)_ii and `rest` = (Z A Z)_ii. It is exact for n = 2.
    """
    padded = coupling + TINY
    h = 0.5 * (x - rest / padded)
    r = math.sqrt(h * h + padded)
    share = 0.5 * ((r + h) + (r - h) * math.exp(-2.0 * r)) / r
    return (h - r - math.log(share + TINY)) * (coupling / padded)


@inline
def blend(error: Vector) -> Vector:
    """The share of D to mix into H, when max |ell| is `error`.

    It bends the Newton step towards the fixed-point step, and saves most of the line search: on
    z ~ N(0, 16) it takes the far phase from nine evaluations to under six. It is quadratic in a
    small error, so the local convergence stays Newton's.
    """
    return error * error / (20.0 + 20.0 * error + error * error)


@inline
def noise(epsilon: float, divisor: Vector) -> Vector:
    """About the rounding error in ell, which the squarings multiply by `divisor`."""
    return 2 * epsilon * divisor


@inline
def surely_definite(n: int) -> float:
    """A least eigenvalue of log C that leaves C definite whatever the rounding, with no test."""
    return math.log(1000 * definite_margin(n))
