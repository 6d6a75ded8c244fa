"""The Gauss-Legendre model M_r of the Hessian, and the rule that selects it (section S6)."""

from functools import cache

import numpy as np

from invgft._arrays import Floats
from invgft._eigen.point import Point
from invgft._options import Preconditioner

MOST_NODES = 8
CERTIFIED_CONDITION = 2.0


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
    return float(-np.expm1(-spread) / spread / (a @ np.exp(-t * spread)))


def select_nodes(preconditioner: Preconditioner, spread: float) -> int:
    """The number of nodes to use. Zero selects the diagonal preconditioner."""
    if preconditioner == "diagonal":
        return 0
    orders = range(1, MOST_NODES + 1)
    fewest = next((r for r in orders if certificate(r, spread) <= CERTIFIED_CONDITION), 0)
    if preconditioner == "quadrature":
        return fewest or MOST_NODES
    return fewest if fewest > 1 else 0


def model(point: Point, nodes: int) -> Floats:
    """M_r. The rule is symmetric, so each power serves twice."""
    t, a = rule(nodes)
    powers = np.array([point.power(node) for node in t])
    return np.asarray(np.einsum("j,jkl,jkl->kl", a, powers, powers[::-1]))
