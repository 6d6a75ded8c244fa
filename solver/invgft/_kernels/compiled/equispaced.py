"""The gradient of a likelihood in matrix products: the rules of `panels.likelihood`.

With B = log C - centre I and P_j = exp(j B / m), the three integrals of `spectral.likelihood`
become sums over the nodes t = j / m. For a rule whose weights W_j go to the pairs t and 1 - t,

    K    = exp(-centre) sum W_j (u_j u_(m-j)' + u_(m-j) u_j') / 2,     with u_j = P_j^-1 y,
    H    = sum W_j P_j o P_(m-j),
    F(v) = sum W_j (P_j diag(v) P_(m-j) + P_(m-j) diag(v) P_j) / 2.

The gradient is M - F(v), for M = w K - I and H v = diag M. The kernels store symmetric matrices
only, so they write a term of F as S P_(m-j) + P_(m-j) S - V o P_m, with V_ik = v_i + v_k and
S = V o P_j.
"""

import numpy as np
from numba import types

from invgft._core.arrays import Floats
from invgft._kernels.compiled.jit import array
from invgft._kernels.quadrature import fit

# Each m, and the spread of the eigenvalues up to which its rule is good to 1e-11.
PARTS = np.array([10, 12, 14, 16, 20])
REACH = np.array([4.2, 6.7, 9.9, 13.4, 21.0])
MOST_PARTS = int(PARTS[-1])

# Solutions z and x, which of them are wanted, the observations, and the one that each solution
# meets. Then the results q and grad, which may have no columns. Then a and b of the weight
# w = 1 / (a + b q), whether z goes by row, and scratch. An item that is left keeps its q.
SIGNATURE = (
    array(np.float64, 2, readonly=True),
    array(np.float64, 2, readonly=True),
    array(np.bool_, 1, readonly=True),
    array(np.float64, 2, readonly=True),
    array(np.intp, 1, readonly=True),
    array(np.float64, 1),
    array(np.float64, 2),
    types.float64,
    types.float64,
    types.boolean,
    array(np.uint8, 1),
)


def even_nodes(m: int) -> Floats:
    return np.arange(m // 2 + 1) / m


def _table() -> Floats:
    table = np.zeros((len(PARTS), MOST_PARTS // 2 + 1))
    for rule, m in enumerate(PARTS.tolist()):
        table[rule, : m // 2 + 1] = fit(even_nodes(m), REACH[rule : rule + 1])
    return table


PAIR_WEIGHTS = _table()
