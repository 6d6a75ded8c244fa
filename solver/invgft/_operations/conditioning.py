"""How hard a problem is, as the paper's tables give it."""

import math

import numpy as np

from invgft._core.arrays import Floats
from invgft._core.vecl import unvecl

HESSIAN_ERROR = 1e-4  # the relative error allowed in lambda_min(H*)


def conditioning(z: Floats, x: Floats) -> dict[str, float]:
    """log10 cond(C) and 1 - lambda_min(H*) at a solution. Quadrature gives H* in O(n^3)."""
    from invgft._kernels.eigen import Point, quadrature  # loads SciPy

    point = Point.at(unvecl(z), x)
    figures = {"log10_condition": point.spread / math.log(10)}
    if nodes := quadrature.fewest_nodes(point.spread, 1 + HESSIAN_ERROR):
        smallest = np.linalg.eigvalsh(quadrature.model(point, nodes))[0] * point.unit
        figures["local_factor"] = max(0.0, 1 - float(smallest))
    return figures
