"""Calling the compiled kernels, in whichever of the two layouts suits the items.

Importing this module imports Numba.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np

from invgft._core import cost
from invgft._core.options import Options
from invgft._core.report import Move, Status
from invgft._core.rows import Rows
from invgft._core.solution import Iterate
from invgft._core.threads import check_interrupt
from invgft._kernels.compiled.lanes import iteration as lanes
from invgft._kernels.compiled.memory import Bytes, Scratch, aligned_zeros
from invgft._kernels.compiled.panels import problem
from invgft._kernels.compiled.panels.likelihood import score_each
from invgft._kernels.compiled.panels.solve import LONG_PATIENCE, PATIENCE, solve_in_team
from invgft._kernels.teamwork import in_team

LONGEST_HISTORY = 100_000

# A hard item can take 200 times as long as an ordinary one, and Ctrl-C waits for a compiled call.
# So one call gets the items of this many seconds, were they all ordinary.
CALL_SECONDS, LEAST_ITEM_SECONDS = 0.005, 5e-6

_NO_HISTORY = np.empty((0, 2))
_LANES = Scratch(lanes.scratch_bytes)
_PANELS, _FACTOR = Scratch(problem.scratch_bytes), Scratch(problem.factor_bytes)


def solve_in_lanes(rows: Rows, options: Options) -> bool:
    """Solve those items of a batch of small matrices that converge briskly. True means all."""
    (m, n), histories = rows.x.shape, rows.histories
    if options.iteration_cap < lanes.MOST_STEPS:
        return False
    residuals = _NO_HISTORY if histories is None else np.empty((m, lanes.MOST_STEPS + 1))
    by_row = options.order == "row"
    left = lanes.solve_together.run(*rows[:4], _LANES.take(n), options.tol, by_row, residuals)
    for history, report, trail in zip(histories or (), rows.reports, residuals, strict=False):
        if report["status"] == Status.CONVERGED:
            moves = [Move.START, *[Move.NEWTON] * report["iterations"]]
            history += _iterates(zip(trail.tolist(), moves, strict=False))
    return not left


def solve_in_panels(
    rows: Rows, options: Options, factor: Bytes | None = None, repeated: bool = False
) -> bool:
    """Solve the unsolved items one at a time, and tell whether all of them converged.

    See `solve_in_team` for `factor` and `repeated`.
    """
    z, C, x, reports, histories = rows
    (m, n), cap, by_row = x.shape, options.iteration_cap, options.order == "row"
    memory, factor = _PANELS.take(n), _FACTOR.take(n) if factor is None else factor
    patience = PATIENCE if options.kernel == "auto" else LONG_PATIENCE
    settings = (memory, factor, options.tol, cap, by_row, repeated, patience)
    if histories is None and m == 1:
        return not in_team(n, solve_in_team, (z, C, x, reports, _NO_HISTORY, *settings))

    size, failures, points = 1, 0, _NO_HISTORY
    if histories is None:
        size += int(CALL_SECONDS / (LEAST_ITEM_SECONDS + cost.by_products(n)))
    else:
        points = np.empty((min(cap + 1, LONGEST_HISTORY), 2))
    for first in dict.fromkeys((rows.unsolved() // size * size).tolist()):
        check_interrupt()
        part = rows.part(slice(first, first + size))
        failures += in_team(n, solve_in_team, (*part[:4], points, *settings))
        if histories is not None and part.reports["status"][0] != Status.UNSOLVED:
            histories[first] += _iterates(points[: part.reports["iterations"][0] + 1].tolist())
    return not failures


def _iterates(points: Iterable[Any]) -> list[Iterate]:
    return [Iterate(residual, Move(int(move)).name.lower()) for residual, move in points]


def blank_factor(n: int) -> Bytes:
    """Memory for the factor of a Hessian that is to be kept."""
    return aligned_zeros(problem.factor_bytes(n))


def score(n: int, *arguments: Any) -> None:
    """Write q and the gradient of likelihoods. See `equispaced.SIGNATURE` for the `arguments`."""
    in_team(n, score_each, (*arguments, _PANELS.take(n)))
