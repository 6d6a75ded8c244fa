"""Weights that turn the powers left by the squarings into a model of the Hessian.

H is the integral over [0, 1] of exp(tA) o exp((1 - t)A). With s squarings the nodes t = 0, 1/2,
1/4, ..., 1/2^s are at hand. By the argument of the paper's section S6, the model's relative error
is at most that of the rule for the integral of exp(-tu), over the gaps u between eigenvalues.
"""

import numpy as np

from invgft._core.arrays import Floats
from invgft._kernels.compiled.jit import inline
from invgft._kernels.compiled.simd import Vector

MOST_LEVELS = 16  # of squaring: enough for eigenvalues that spread over 250,000

# Rules are fitted for spreads of these multiples of 2^s. The worst errors at 1, 2 and 4 are about
# 1e-4, 2e-3 and 3e-2.
RATIOS = 2 ** np.linspace(-1, 2, 13)


def relative_integrals(nodes: Floats, gaps: Floats) -> Floats:
    """For each gap, what each node and its mirror image give, over the true integral."""
    u = gaps[..., None]
    return np.asarray((np.exp(-u * nodes) + np.exp(-u * (1 - nodes))) / 2 * u / -np.expm1(-u))


def halving_nodes(levels: int) -> Floats:
    return np.append(0, 0.5 ** np.arange(1, levels + 1))


def fit(nodes: Floats, spreads: Floats) -> Floats:
    """Weights that sum to 1, so that H 1 = d holds, with the least squares of relative error.

    The gaps crowd towards the spread like Chebyshev points, which keeps the worst error small too.
    """
    gaps = np.expm1(np.outer(np.log1p(spreads), np.sin(np.linspace(0.02, 1, 40) * np.pi / 2)))
    M = relative_integrals(nodes, gaps)
    Q, R = np.linalg.qr(M[..., 1:] - M[..., :1])
    weights = np.linalg.solve(R, Q.mT @ (1 - M[..., :1]))[..., 0]
    return np.column_stack([1 - weights.sum(axis=1), weights])


def _table() -> Floats:
    table = np.zeros((MOST_LEVELS + 1, len(RATIOS), MOST_LEVELS + 1))
    for levels in range(1, MOST_LEVELS + 1):
        table[levels, :, : levels + 1] = fit(halving_nodes(levels), RATIOS * 2**levels)
    return table


WEIGHTS = _table()  # by the number of squarings, the rule, and j for the node 1/2^j (0 for t = 0)


@inline
def rule_for(spread: float, levels: int) -> int:
    ratio, rule = spread / (1 << levels), 0
    for k in range(len(RATIOS) - 1):
        rule += ratio > RATIOS[k]
    return rule


@inline
def sharp_divisor(spread: Vector) -> Vector:
    """The least 2^s for a model good to about 1e-4, which takes 1e-6 to 1e-14 in two steps."""
    return 0.85 * spread + 1.5
