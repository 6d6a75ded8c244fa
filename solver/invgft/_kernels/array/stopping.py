"""`record` and `verdict` of `_core.rules` for many items at once. A test holds them equal."""

from typing import NamedTuple

from invgft._core.report import Status
from invgft._core.rules import NO_PROGRESS, STALL_BELOW, STALLS
from invgft._kernels.array.arrays import Array, Arrays


class Progress(NamedTuple):
    """As `rules.Progress`."""

    best: Array
    is_best: Array
    last_halving: Array
    stalls: Array
    usual_stalls: Array
    terminal: Array


def no_progress(zeros: Array) -> Progress:
    return Progress(*(zeros != 0 if each is False else zeros + each for each in NO_PROGRESS))


def record(arrays: Arrays, old: Progress, residual: Array, floor: Array) -> Progress:
    where, maximum = arrays.xp.where, arrays.xp.maximum
    is_best, halved = residual < old.best, residual < old.last_halving / 2
    small = (residual < STALL_BELOW) | (residual < floor)
    stalls = where(halved, 0.0, where(small, old.stalls + 1, old.stalls))
    return Progress(
        where(is_best, residual, old.best),
        is_best,
        where(halved, residual, old.last_halving),
        stalls,
        where(halved & (residual > floor), maximum(old.usual_stalls, old.stalls), old.usual_stalls),
        old.terminal | (stalls >= STALLS),
    )


def verdict(
    arrays: Arrays,
    progress: Progress,
    residual: Array,
    floor: Array,
    tol: float,
    iterations: Array,
    cap: int,
) -> Array:
    """The values of the statuses, as floats."""
    where, status = arrays.xp.where, arrays.xp.full_like(residual, Status.UNSOLVED.value)
    stuck = ~progress.is_best & (progress.stalls >= STALLS * (2 + progress.usual_stalls))
    status = where(iterations >= cap, Status.MAX_ITERATIONS.value, status)
    status = where(stuck & (progress.best <= floor), Status.ROUNDING_FLOOR.value, status)
    return where(residual < tol, Status.CONVERGED.value, status)
