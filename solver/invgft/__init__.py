"""Fast inversion of the generalized Fisher transformation of correlation matrices."""

from invgft._errors import ConvergenceWarning, Error, InvalidInput, RepairWarning
from invgft._forward import forward
from invgft._inverse import inverse
from invgft._session import Session, inverse_path
from invgft._solution import Solution
from invgft._vecl import unvecl, vecl

__version__ = "0.1.0"

__all__ = [
    "ConvergenceWarning",
    "Error",
    "InvalidInput",
    "RepairWarning",
    "Session",
    "Solution",
    "forward",
    "inverse",
    "inverse_path",
    "unvecl",
    "vecl",
]
