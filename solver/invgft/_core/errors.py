"""The exceptions and warnings of invgft."""

from typing import Any


class Error(Exception):
    """The base of every exception that invgft raises on purpose."""


class InvalidInput(Error, ValueError):
    """A shape, value or option that cannot be used. The message names it and the remedy."""


class ConvergenceWarning(RuntimeWarning):
    """At least one item has no answer within the tolerance. See its `status` and `reason`."""


class RepairWarning(UserWarning):
    """`forward` repaired a matrix, as asked."""

    distance: Any
    """How far each matrix moved, in the Frobenius norm: a number, or an array over the batch."""
