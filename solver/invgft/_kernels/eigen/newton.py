"""The paper's full Newton, which differs from GFT-FP+N in the linear solver alone."""

from invgft._core.arrays import Floats
from invgft._kernels.eigen.fpn import fpn
from invgft._kernels.eigen.linear import exactly
from invgft._kernels.eigen.run import Iterates, Run


def newton(run: Run, x0: Floats) -> Iterates:
    """GFT-FP+N with the Hessian formed and factorized at every step."""
    return fpn(run, x0, solve=exactly)
