"""The exceptions and warnings of invgft."""


class Error(Exception):
    """The base of every exception that invgft raises on purpose."""


class InvalidInput(Error, ValueError):
    """A shape, value or option that cannot be used. The message names it and the remedy."""


class ConvergenceWarning(RuntimeWarning):
    """At least one item has no answer within the tolerance. See its `status` and `reason`."""
