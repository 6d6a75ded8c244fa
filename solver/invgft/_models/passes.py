"""Running the passes of a recursion: compiled where that is possible, and else in NumPy."""

from contextlib import suppress
from typing import TYPE_CHECKING, Any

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

if TYPE_CHECKING:
    from invgft._kernels.compiled import recursion as compiled
else:
    compiled = LazyKernels("invgft._kernels.compiled.recursion")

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
        if day is None:
            day = in_numpy(*arguments, _invert)
        if day >= 0:
            return int(day)
    return None


def _cleared_work(n: int) -> Any:
    work = _WORK.take(n)
    work[:] = 0  # so that no series starts from the one before it
    return work


def _invert(z: Floats, C: Floats, x: Floats, residual: Floats) -> int:
    solution = solve(z, None, Options.parse({}))
    C[:], x[:], residual[:] = solution.C, solution.x, solution.residual
    return int(solution._report["status"])
