"""Weights that turn the powers left by the squarings into a model of the Hessian.

H is the integral over [0, 1] of exp(tA) o exp((1 - t)A). With s squarings the nodes t = 0, 1/2,
1/4, ..., 1/2^s are at hand. By the argument of the paper's section S6, the model's relative error
is at most that of the rule for the integral of exp(-tu), over the gaps u between eigenvalues.
"""

import numpy as np

from invgft._core.arrays import Floats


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
