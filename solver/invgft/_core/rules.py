"""The limits, safeguards and stopping rules that all kernels share.

The functions are plain arithmetic, so that the compiled kernels can compile these very lines.
The constants of the line search and the stall rule are those of the paper's section S2.
"""

import math
from typing import NamedTuple

from invgft._core.report import Status

EPS = 2.0**-52

MAX_Z = 1000.0  # the limit on |z|; that on |x0| is n times this
SAFE_EIGENVALUE = -10.0  # with no eigenvalue of log C below it, a likelihood keeps ten digits

LARGEST_IN_LANES = 32  # beyond this n, a matrix in each SIMD lane crowds the cache

ARMIJO = 1e-4  # the share of the predicted decrease of f that a step must achieve
SHORTEST_STEP = 1e-8  # below it the line search gives way to a fixed-point step
NEAR = 1e-3  # a step may go untested only while max |ell| is below this
UNCERTIFIABLE = 1e-12  # a relative change of f too small to be told from rounding
STALL_BELOW = 1e-9  # a residual under this that fails to halve counts as a stall
STALLS = 3  # stalls in a row before only fixed-point steps are taken


def rounding_floor(n: int, norm: float) -> float:
    """The most residual that is put down to rounding, when A is n x n with the given 2-norm."""
    return 32 * EPS * (n + norm)


def definite_margin(n: int) -> float:
    """A smallest eigenvalue of C above which no Cholesky factorization breaks down.

    It is twice Demmel's bound for a unit diagonal. So if C minus this much of the identity
    factorizes in one implementation, then C factorizes in all.
    """
    return n * (n + 1) * EPS


class Progress(NamedTuple):
    """What the stopping rule remembers of the residuals so far."""

    best: float  # the least of them
    is_best: bool  # whether that is the latest
    last_halving: float  # the residual when it last halved
    stalls: int  # iterations since then, once the residual is small
    usual_stalls: int  # the most that a halving above the rounding floor has taken
    terminal: bool  # whether only fixed-point steps are to be taken from now on


NO_PROGRESS = Progress(math.inf, False, math.inf, 0, 0, False)


def record(progress: Progress, residual: float, floor: float) -> Progress:
    """The progress after one more iterate. `floor` is the `rounding_floor` of the problem."""
    best, _, last_halving, stalls, usual_stalls, terminal = progress
    is_best = residual < best
    if residual < last_halving / 2:
        if residual > floor:
            usual_stalls = max(usual_stalls, stalls)
        last_halving, stalls = residual, 0
    elif residual < max(STALL_BELOW, floor):
        stalls += 1
    terminal = terminal or stalls >= STALLS
    return Progress(
        residual if is_best else best, is_best, last_halving, stalls, usual_stalls, terminal
    )


def verdict(
    progress: Progress, residual: float, floor: float, tol: float, iterations: int, cap: int
) -> int:
    """The value of the status at the iterate recorded last. UNSOLVED means that it goes on."""
    # A linearly convergent method halves its residual only now and then, so it gets the more
    # patience the slower it has been.
    stuck = not progress.is_best and progress.stalls >= STALLS * (2 + progress.usual_stalls)
    if residual < tol:
        return Status.CONVERGED.value
    if stuck and progress.best <= floor:
        return Status.ROUNDING_FLOOR.value
    if iterations >= cap:
        return Status.MAX_ITERATIONS.value
    return Status.UNSOLVED.value


def descends(f: float, slope: float) -> bool:
    """Whether a finite f falls along a finite direction, in which its derivative is `slope`."""
    return math.isfinite(f) and -math.inf < slope < 0


def goes_untested(f: float, slope: float, error: float) -> bool:
    """Whether the full step is taken with no test. `error` is max |ell|.

    Near the solution f is so flat that rounding could hide its decrease.
    """
    return -slope <= UNCERTIFIABLE * (1 + abs(f)) and error < NEAR


def accepts(f: float, trial_f: float, t: float, slope: float, noise: float) -> bool:
    """Armijo's test of a step of length `t`, which forgives `noise` in the values of f."""
    return trial_f <= f + ARMIJO * t * slope + noise
