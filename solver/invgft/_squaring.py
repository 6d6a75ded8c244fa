"""Calling the squaring kernel, in whichever of its two layouts suits the items.

Importing this module imports Numba.
"""

import numpy as np

from invgft._compiled.lanes import iteration as lanes
from invgft._compiled.memory import Bytes, scratch
from invgft._compiled.panels import problem
from invgft._compiled.panels.iteration import solve_each
from invgft._options import Options
from invgft._report import Move
from invgft._rows import Rows
from invgft._solution import Iterate

LARGEST_IN_LANES = 20  # beyond it a group's matrices crowd the cache, and panels are as fast
LONGEST_HISTORY = 100_000

_NO_HISTORY = np.empty((0, 2))


def solve_batch(rows: Rows, options: Options) -> bool:
    """Solve the unsolved items, and tell whether all of them converged.

    The layout depends on n and the options alone, so no result depends on how a batch is cut.
    """
    n, by_row = rows.x.shape[1], options.order == "row"
    if n <= LARGEST_IN_LANES and options.iteration_cap >= lanes.MOST_STEPS and not options.history:
        memory = scratch("lanes", lanes.scratch_bytes(n))
        if not lanes.solve_together.run(*rows[:4], memory, options.tol, by_row):
            return True
    return solve_singly(rows, options)


def solve_singly(
    rows: Rows, options: Options, factor: Bytes | None = None, repeated: bool = False
) -> bool:
    """`solve_batch`, one item at a time. See `solve_each` for `factor` and `repeated`."""
    n, cap = rows.x.shape[1], options.iteration_cap
    memory = scratch("panels", problem.scratch_bytes(n))
    if factor is None:
        factor = scratch("factor", problem.factor_bytes(n))
    settings = (memory, factor, options.tol, cap, options.order == "row", repeated)
    if rows.histories is None:
        return not solve_each.run(*rows[:4], _NO_HISTORY, *settings)

    failures, points = 0, np.empty((min(cap + 1, LONGEST_HISTORY), 2))
    for i, history in enumerate(rows.histories):
        failures += solve_each.run(*rows.part(slice(i, i + 1))[:4], points, *settings)
        if rows.reports[i]["evaluations"]:
            for residual, move in points[: rows.reports[i]["iterations"] + 1].tolist():
                history.append(Iterate(residual, Move(int(move)).name.lower()))
    return not failures


def blank_factor(n: int) -> Bytes:
    """Room for the factor of a Hessian that is to be kept."""
    return np.zeros(problem.factor_bytes(n), np.uint8)
