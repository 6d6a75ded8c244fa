"""Quadrature rules on [0, 1] that integrate exp(-t gap) to rounding, for gaps up to a reach.

Each rule is symmetric, so the tables hold its nodes below 1/2. r Gauss-Legendre nodes are exact to
degree 2r - 1, and the Chebyshev coefficients of the integrand fall like exp(-degree^2 / gap). So
they reach a gap of about (r / 3 - 1)^2. Wider gaps get a rule on each of several intervals, which
halve towards the ends.
"""

from itertools import pairwise
from typing import Any

import numpy as np

from invgft._kernels.spectral.algebra import any_item, number, where
from invgft._kernels.spectral.state import SPREAD, Number, Spectrum

GAUSS_NODES = range(4, 34, 2)
INTERVAL_NODES = 12  # in each interval of a composite rule
INTERVALS = (5, 9, 21)  # of each composite rule, in [0, 1/2]. The last reaches any z within MAX_Z


def _gauss(count: int, low: float = 0, high: float = 1) -> Any:
    t, weights = np.polynomial.legendre.leggauss(count)
    return np.array([low + (high - low) * (t + 1) / 2, (high - low) * weights / 2])


def _reach(count: int) -> float:
    return (count / 3 - 1) ** 2


def _tables() -> tuple[Any, Any, Any]:
    rules = [(_reach(count), _gauss(count)[:, : count // 2]) for count in GAUSS_NODES]
    for count in INTERVALS:
        ends = [0, *0.5 ** np.arange(count, 0, -1)]
        parts = [_gauss(INTERVAL_NODES, *interval) for interval in pairwise(ends)]
        rules.append((_reach(INTERVAL_NODES) / ends[1], np.hstack(parts)))
    reaches, halves = zip(*rules, strict=True)
    return np.array(reaches), np.cumsum([0, *(len(h.T) for h in halves)]), np.hstack(halves)


# Rule k has the columns from START[k] to START[k + 1] of TABLE, whose rows are nodes and weights.
REACH, START, TABLE = _tables()
RULES = len(REACH)


def widest_rule(s: Spectrum) -> int:
    """The first rule that reaches the spread of every item."""
    rule = 0
    while rule < RULES - 1 and any_item(s.facts[SPREAD] > REACH[rule]):
        rule += 1
    return rule


def node_pairs(s: Spectrum) -> int:
    """The number of pairs t and 1 - t that the group needs."""
    rule = widest_rule(s)
    pairs: int = START[rule + 1] - START[rule]
    return pairs


def node(s: Spectrum, k: int) -> tuple[Number, Number]:
    """Node k and its weight. An item has the rule of its own spread, and then weights of zero.

    Nodes 2j and 2j + 1 are a pair.
    """
    t, weight = number(s, 0.5), number(s, 0.0)
    for rule in range(widest_rule(s), -1, -1):
        own = s.facts[SPREAD] <= (REACH[rule] if rule < RULES - 1 else np.inf)
        if not any_item(own):
            break
        column = START[rule] + k // 2
        exists = column < START[rule + 1]
        t = where(own, TABLE[0, column] if exists else 0.5, t)
        weight = where(own, TABLE[1, column] if exists else 0.0, weight)
    return 1.0 - t if k % 2 else t, weight
