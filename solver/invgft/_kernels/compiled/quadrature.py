"""The rules of `_kernels.quadrature` for each number of squarings, as a table for kernels."""

import numpy as np

from invgft._core.arrays import Floats
from invgft._kernels.compiled.jit import inline
from invgft._kernels.compiled.simd import Vector
from invgft._kernels.quadrature import fit, halving_nodes

MOST_LEVELS = 16  # of squaring: enough for eigenvalues that spread over 250,000

# Rules are fitted for spreads of these multiples of 2^s. The worst errors at 1, 2 and 4 are about
# 1e-4, 2e-3 and 3e-2.
RATIOS = 2 ** np.linspace(-1, 2, 13)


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
