"""The Gauss-Legendre model M_r of the Hessian, and the rule that selects it (section S6)."""

import math
from functools import cache

import numpy as np

from invgft._core.arrays import Floats
from invgft._core.options import Preconditioner
from invgft._kernels.eigen.point import Point

CERTIFIED_CONDITION = 2.0
RULE_NODES = range(2, 9)  # where one node would do, so does the diagonal
MOST_NODES = 40  # they certify spreads of over 2,500


@cache
def rule(nodes: int) -> tuple[Floats, Floats]:
    """The nodes and weights on [0, 1]."""
    t, a = np.polynomial.legendre.leggauss(nodes)
    return (t + 1) / 2, a / 2


def certificate(nodes: int, spread: float) -> float:
    """phi_r, for which M_r <= H <= phi_r M_r."""
    if spread == 0:
        return 1.0
    t, a = rule(nodes)
    approximation = float(a @ np.exp(-t * spread))
    return -math.expm1(-spread) / spread / approximation if approximation else math.inf


def fewest_nodes(spread: float, condition: float) -> int:
    """The smallest r whose certificate is at most `condition`, or zero if none is in reach."""
    return next((r for r in range(1, MOST_NODES + 1) if certificate(r, spread) <= condition), 0)


def select_nodes(preconditioner: Preconditioner, spread: float) -> int:
    """The number of nodes to use. Zero selects the diagonal preconditioner."""
    if preconditioner == "diagonal":
        return 0
    nodes = fewest_nodes(spread, CERTIFIED_CONDITION)
    return nodes if preconditioner == "quadrature" or nodes in RULE_NODES else 0


def model(point: Point, nodes: int) -> Floats:
    """M_r, in r products. The rule is symmetric, so its first half counts twice."""
    t, a = rule(nodes)
    half = nodes // 2
    M = a[half] * point.power(0.5) ** 2 if nodes % 2 else np.zeros_like(point.Q)
    for node, weight in zip(t[:half], a[:half], strict=True):
        M += 2 * weight * point.power(node) * point.power(1 - node)
    return np.asarray(M)
