"""One series, with what the passes find of it."""

from typing import Any, NamedTuple

import numpy as np

from invgft._kernels import eigenbasis
from invgft._kernels.recursion.algebra import Codes, Indices, Output, Table, derive
from invgft._kernels.spectral.density import density_for


class Days(NamedTuple):
    """The tables down to `statuses` have a row for each day."""

    y: Table
    z: Output  # has one more row, for the day after the last
    x: Output
    residuals: Output
    values: Output  # the log-density
    scores: Output  # its gradient in z
    slopes: Output  # after the backward pass, what the day adds to the gradient in df
    grad_y: Output  # after the backward pass, the gradient in y. Without columns it is skipped
    statuses: Codes

    df: Table  # (1, 1)
    constants: Table  # row m: the log-density of m variables at zero, and its slope in df
    rows: Indices  # of each element of z
    columns: Indices
    none: Output  # (1, 0), for an operand or a result that is not used

    # The backward pass's gradients, of one row each.
    later: Output  # of all later days in z. In the end, of all days in the first z
    direction: Output  # of all later days in this day's score
    change: Output  # what that gives in z, through the score
    change_in_y: Output
    change_in_df: Output

    C: Output  # of the last inversion
    matrices: Output  # scratch: three of n x n, one below the other
    vectors: Output  # three of n
    elements: Output  # two as long as z


def density_constants(counts: Any, df: float) -> Any:
    """The log-density of so many variables at zero, and its slope in df."""
    with np.errstate(invalid="ignore"):  # no variables give 0 / 0 in a branch that is not taken
        density = density_for(counts, df)
    return np.array([density.constant, density.slope])


def new_days(y: Any, z: Any, df: float, grad_y: bool = False) -> Days:
    """Days for the observations `y`. The path goes into `z`, whose first row is the start."""
    (count, n), d = y.shape, z.shape[1]
    columns, rows = np.triu_indices(n, 1)
    return Days(
        y=np.ascontiguousarray(y, np.float64),
        z=z,
        x=np.zeros((count, n)),
        residuals=np.zeros((count, 1)),
        values=np.zeros((count, 1)),
        scores=np.zeros((count, d)),
        slopes=np.zeros((count, 1)),
        grad_y=np.zeros((count, n * grad_y)),
        statuses=np.zeros(count, np.uint8),
        df=np.array([[df]], np.float64),
        constants=density_constants(np.arange(n + 1), df).T.copy(),
        rows=np.ascontiguousarray(rows),
        columns=np.ascontiguousarray(columns),
        none=eigenbasis.UNUSED,
        later=np.zeros((1, d)),
        direction=np.zeros((1, d)),
        change=np.zeros((1, d)),
        change_in_y=np.zeros((1, n * grad_y)),
        change_in_df=np.zeros((1, 1)),
        C=np.zeros((n, n)),
        matrices=np.zeros((3 * n, n)),
        vectors=np.zeros((3, n)),
        elements=np.zeros((2, d)),
    )


def derive_on(
    days: Days, t: int, formula: int, first: Table, second: Table, results: Any, work: Any
) -> bool:
    """Apply `formula` to two operands at the z of day t. If it fails, the day's status says why."""
    day, none, solved = slice(t, t + 1), days.none, days.statuses[t]
    given = days.z[day], days.x[day], days.residuals[day], days.df, first, second, none, none
    days.statuses[t] = 0
    if derive(formula, given, results, days.statuses[day], work):
        return True
    days.statuses[t] = solved
    return False
