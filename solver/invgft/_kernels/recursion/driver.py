"""Running any step forwards over the days, and its adjoint backwards.

The driver does all that is hard: it inverts each z, and finds the day's log-density, its score and
the products with its Hessian. Both passes take a range of days, so that a long series can be
interrupted. They give the day that failed, or else -1.
"""

from typing import Any, Protocol

from invgft._core.report import Status
from invgft._kernels.recursion.algebra import Vector, count_missing, elements, invert, is_finite
from invgft._kernels.recursion.days import Days, derive_on
from invgft._kernels.recursion.marginal import marginal_changes, marginal_score
from invgft._kernels.spectral.formulas import Formula


class Recursion(Protocol):
    """A NamedTuple of arrays: the parameters, and room for their gradients."""

    def step(self, t: int, z: Vector, score: Vector, following: Vector) -> None:
        """Set the z of the following day, from the z and the score of day t."""

    def adjoint(self, t: int, z: Vector, score: Vector, later: Vector, direction: Vector) -> None:
        """Take a gradient back through `step`.

        `later` comes as the gradient in the following z. Add what that gives to the gradients of
        the parameters. Then set `direction` to the gradient in the score, and `later` to that in z.
        """


def step(recursion: Recursion, t: int, z: Vector, score: Vector, following: Vector) -> None:
    """Compiled code has no methods. There the method itself takes the place of this function."""
    recursion.step(t, z, score, following)


def adjoint(
    recursion: Recursion, t: int, z: Vector, score: Vector, later: Vector, direction: Vector
) -> None:
    """Likewise."""
    recursion.adjoint(t, z, score, later, direction)


def forward_pass(recursion: Recursion, days: Days, first: int, last: int, work: Any) -> int:
    """Filter the days from `first` to before `last`."""
    for t in range(first, last):
        if find_score(days, t, work):
            return t
        step(recursion, t, days.z[t], days.scores[t], days.z[t + 1])
        if not is_finite(days.z[t + 1]):
            days.statuses[t] = Status.OVERFLOW.value
            return t
    return -1


def backward_pass(recursion: Recursion, days: Days, first: int, last: int, work: Any) -> int:
    """Carry the gradient of the log-likelihood back through the same days."""
    for t in range(last - 1, first - 1, -1):
        adjoint(recursion, t, days.z[t], days.scores[t], days.later[0], days.direction[0])
        if pull_back(days, t, work):
            return t
    return -1


def _solve(days: Days, t: int, work: Any) -> bool:
    """Invert the z of day t, and tell whether that failed."""
    status = invert(days.z[t], days.C, days.x[t], days.residuals[t], work)
    days.statuses[t] = status
    return status > Status.ROUNDING_FLOOR.value


def find_score(days: Days, t: int, work: Any) -> bool:
    """Set the log-density of day t and its gradients, and tell whether that failed."""
    day, missing = slice(t, t + 1), count_missing(days.y[t])
    if missing == days.y.shape[1]:
        return False
    if _solve(days, t, work):
        return True
    if missing:
        return marginal_score(days, t, work)
    results = days.values[day], days.scores[day], days.grad_y[day], days.slopes[day]
    return derive_on(days, t, Formula.LOGLIK.value, days.y[day], days.none, results, work)


def pull_back(days: Days, t: int, work: Any) -> bool:
    """Add what day t gives to the gradients, by its own value and through its score."""
    missing = count_missing(days.y[t])
    if missing == days.y.shape[1]:
        return False
    if missing:
        failed = _solve(days, t, work) or marginal_changes(days, t, work)
    else:
        y, results = (
            days.y[t : t + 1],
            (days.none, days.change, days.change_in_y, days.change_in_df),
        )
        failed = derive_on(days, t, Formula.LOGLIK_HVP.value, y, days.direction, results, work)
    for k in elements(days.z.shape[1]):
        days.later[0, k] += days.scores[t, k] + days.change[0, k]
    for i in elements(days.grad_y.shape[1]):
        days.grad_y[t, i] += days.change_in_y[0, i]
    days.slopes[t, 0] += days.change_in_df[0, 0]
    return failed
