"""Fast inversion of the generalized Fisher transformation of correlation matrices."""

from invgft._errors import ConvergenceWarning, Error, InvalidInput
from invgft._solution import Solution
from invgft._vecl import unvecl, vecl

__version__ = "0.1.0"

__all__ = [
    "ConvergenceWarning",
    "Error",
    "InvalidInput",
    "Solution",
    "unvecl",
    "vecl",
]
