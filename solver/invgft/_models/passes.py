"""Running the passes of a recursion: compiled where that is possible, and else in NumPy."""

from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np

from invgft._core import cost
from invgft._core.arrays import Floats
from invgft._core.options import Options
from invgft._core.threads import CHUNK_SECONDS, check_interrupt
from invgft._inverse.solve import solve
from invgft._kernels import eigenbasis
from invgft._kernels.compiled.memory import Scratch
from invgft._kernels.lazy import LazyKernels, Unavailable
from invgft._kernels.recursion import driver
from invgft._kernels.recursion.days import Days
from invgft._kernels.recursion.driver import Recursion
from invgft._kernels.spectral.formulas import Formula
from invgft._kernels.spectral.state import FIRST, PLACES, SECOND, SOLUTION, TARGET

if TYPE_CHECKING:
    from invgft._kernels.compiled import recursion as compiled
else:
    compiled = LazyKernels("invgft._kernels.compiled.recursion")

MOST_DIRECTIONS = 21  # up to here a whole Hessian in a batch costs NumPy less than one call

_WORK = Scratch(lambda n: compiled.work_bytes(n))


def day_seconds(n: int) -> float:
    """The time for a day of the forward pass, within a factor of about three."""
    return 3e-6 + cost.by_products(n) + 2 * eigenbasis.decomposition_seconds(n)


def run_pass(recursion: Recursion, days: Days, backward: bool = False) -> int | None:
    """Run one pass over all days, in stretches. Gives the day that failed, if any."""
    count, n = days.y.shape
    stretch = max(1, int(CHUNK_SECONDS / day_seconds(n)))
    in_numpy, work = driver.backward_pass if backward else driver.forward_pass, None
    for first in range(0, count, stretch)[:: -1 if backward else 1]:
        check_interrupt()
        arguments, day = (recursion, days, first, min(first + stretch, count)), None
        with suppress(Unavailable):  # ask for each stretch, as the kernel may be ready by now
            if n <= eigenbasis.LARGEST_COMPILED and type(recursion) in compiled.PASSES:
                work = _cleared_work(n) if work is None else work
                day = compiled.PASSES[type(recursion)][backward].run(*arguments, work)
        if day is None and backward and _pull_back_together(*arguments):
            continue
        if day is None:
            day = in_numpy(*arguments, _invert)
        if day >= 0:
            return int(day)
    return None


def _pull_back_together(recursion: Recursion, days: Days, first: int, last: int) -> bool:
    """`backward_pass` in NumPy, from the whole Hessian of each day, which one call finds for all.

    It gives False, and has changed nothing, if n is too large or any day has a gap or a failure.
    """
    d = days.z.shape[1]
    if not 0 < d <= MOST_DIRECTIONS or np.isnan(days.y[first:last]).any():
        return False
    index = np.empty(((last - first) * d, PLACES), np.intp)
    index[:, TARGET] = items = np.arange(len(index))
    index[:, SOLUTION] = index[:, FIRST] = first + items // d
    index[:, SECOND] = items % d
    given = days.z, days.x, days.residuals, days.df, days.y, np.eye(d), days.none, days.none
    changes = [np.empty((len(index), width)) for width in (d, days.grad_y.shape[1], 1)]
    results, marks = (days.none, *changes), np.zeros(len(index), np.uint8)
    if eigenbasis.derive(Formula.LOGLIK_HVP, given, results, marks, False, False, index=index):
        return False
    for t in reversed(range(first, last)):
        recursion.adjoint(t, days.z[t], days.scores[t], days.later[0], days.direction[0])
        own = slice((t - first) * d, (t - first + 1) * d)
        in_z, in_y, in_df = (days.direction[0] @ each[own] for each in changes)
        days.later[0] += days.scores[t] + in_z
        days.grad_y[t] += in_y
        days.slopes[t] += in_df
    return True


def _cleared_work(n: int) -> Any:
    work = _WORK.take(n)
    work[:] = 0  # so that no series starts from the one before it
    return work


def _invert(z: Floats, C: Floats, x: Floats, residual: Floats) -> int:
    solution = solve(z, None, Options.parse({}))
    C[:], x[:], residual[:] = solution.C, solution.x, solution.residual
    return int(solution._report["status"])
