"""The paper's algorithms, which evaluate each point by an eigendecomposition."""

from invgft._arrays import Floats
from invgft._eigen.fpn import fpn
from invgft._eigen.point import Point
from invgft._eigen.predictor import predict
from invgft._eigen.run import Run
from invgft._errors import InvalidInput

__all__ = ["Point", "Run", "predict", "solve"]


def solve(run: Run, x0: Floats) -> None:
    """Iterate from `x0` by the method of the run's options, until the run has a status."""
    if run.options.method != "fp+n":
        raise InvalidInput(f"The method {run.options.method} is not available.")
    fpn(run, x0)
