"""Fast inversion of the generalized Fisher transformation of correlation matrices."""

import importlib
from types import ModuleType

from invgft import designs
from invgft._blocks.forward import forward_blocks
from invgft._blocks.inverse import BlockSolution, inverse_blocks
from invgft._blocks.likelihood import loglik_blocks
from invgft._calculus.derivatives import jacobian, jvp, log_det_jacobian, vjp
from invgft._calculus.likelihood import Likelihood, information, loglik, loglik_hvp
from invgft._core.errors import ConvergenceWarning, Error, InvalidInput, RepairWarning
from invgft._core.solution import Solution
from invgft._forward.estimate import Estimate, estimate
from invgft._forward.forward import forward
from invgft._inverse.inverse import inverse
from invgft._inverse.session import Session, inverse_path
from invgft._models.filter import FilterResult, score_filter
from invgft._tables.labelled import LabelledArray
from invgft._tables.reshaping import unvecl, vecl

__version__ = "0.2.0"

__all__ = [
    "BlockSolution",
    "ConvergenceWarning",
    "Error",
    "Estimate",
    "FilterResult",
    "InvalidInput",
    "LabelledArray",
    "Likelihood",
    "RepairWarning",
    "Session",
    "Solution",
    "designs",
    "estimate",
    "forward",
    "forward_blocks",
    "information",
    "inverse",
    "inverse_blocks",
    "inverse_path",
    "jacobian",
    "jvp",
    "log_det_jacobian",
    "loglik",
    "loglik_blocks",
    "loglik_hvp",
    "score_filter",
    "unvecl",
    "vecl",
    "vjp",
]


def __getattr__(name: str) -> ModuleType:
    """Import the module of an ecosystem on first use, as it loads that ecosystem."""
    if name in ("arrow", "jax", "models", "numba", "numpyro", "pandas", "sklearn", "torch"):
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
