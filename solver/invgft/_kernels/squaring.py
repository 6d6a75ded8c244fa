"""Calling the compiled kernels, in whichever of the two layouts suits the items.

Importing this module imports Numba.
"""

from typing import Any

import numpy as np

from invgft._core.options import Options
from invgft._core.report import Move
from invgft._core.rows import Rows
from invgft._core.rules import LARGEST_IN_LANES
from invgft._core.solution import Iterate
from invgft._kernels.compiled.lanes import iteration as lanes
from invgft._kernels.compiled.memory import Bytes, Scratch
from invgft._kernels.compiled.panels import problem
from invgft._kernels.compiled.panels.iteration import solve_each
from invgft._kernels.compiled.panels.likelihood import score_each

LONGEST_HISTORY = 100_000

_NO_HISTORY = np.empty((0, 2))
_LANES = Scratch(lanes.scratch_bytes)
_PANELS, _FACTOR = Scratch(problem.scratch_bytes), Scratch(problem.factor_bytes)


def solve_batch(rows: Rows, options: Options) -> bool:
    """Solve the unsolved items, and tell whether all of them converged.

    The layout depends on n and the options alone, so no result depends on how a batch is cut.
    """
    (left, n), by_row = rows.x.shape, options.order == "row"
    if n <= LARGEST_IN_LANES and options.iteration_cap >= lanes.MOST_STEPS and not options.history:
        left = lanes.solve_together.run(*rows[:4], _LANES.take(n), options.tol, by_row)
    return not left or solve_singly(rows, options)


def solve_singly(
    rows: Rows, options: Options, factor: Bytes | None = None, repeated: bool = False
) -> bool:
    """`solve_batch`, one item at a time. See `solve_each` for `factor` and `repeated`."""
    z, C, x, reports, histories = rows
    n, cap = x.shape[1], options.iteration_cap
    memory, factor = _PANELS.take(n), _FACTOR.take(n) if factor is None else factor
    settings = (memory, factor, options.tol, cap, options.order == "row", repeated)
    if histories is None:
        return not solve_each.run(z, C, x, reports, _NO_HISTORY, *settings)

    failures, points = 0, np.empty((min(cap + 1, LONGEST_HISTORY), 2))
    for i, history in enumerate(histories):
        failures += solve_each.run(*rows.part(slice(i, i + 1))[:4], points, *settings)
        if reports[i]["evaluations"]:
            for residual, move in points[: reports[i]["iterations"] + 1].tolist():
                history.append(Iterate(residual, Move(int(move)).name.lower()))
    return not failures


def blank_factor(n: int) -> Bytes:
    """Room for the factor of a Hessian that is to be kept."""
    return np.zeros(problem.factor_bytes(n), np.uint8)


def score(n: int, *arguments: Any) -> None:
    """Write q and the gradient of likelihoods. See `equispaced.SIGNATURE` for the `arguments`."""
    score_each.run(*arguments, _PANELS.take(n))
