"""From the blocks of C to those of log C."""

import numpy as np
from numpy.typing import ArrayLike

from invgft._blocks.pattern import as_sizes, as_tables, symmetrize
from invgft._core.arrays import Floats
from invgft._core.errors import InvalidInput
from invgft._core.rules import EPS


def forward_blocks(values: ArrayLike, sizes: ArrayLike) -> Floats:
    """The off-diagonal values of log C, for a correlation matrix C with a block pattern.

    `values[..., k, l]` is the correlation between a member of group k and another of group l, and
    `sizes[k]` is the size of group k. The result has the shape of `values`. For a group of one,
    `values[k, k]` is ignored and the result is 0. A table that describes no positive definite
    matrix raises InvalidInput.
    """
    sizes = as_sizes(sizes)
    values, K = as_tables(values, sizes), len(sizes)
    rho, faults = symmetrize(values.reshape(-1, K, K), sizes, limit=1)
    within, scale = rho.diagonal(0, 1, 2), np.sqrt(np.outer(sizes, sizes))

    lam, Q = np.linalg.eigh(rho * scale + np.eye(K) * (1 - within)[:, None])
    smallest = np.minimum(lam[:, 0], np.where(sizes > 1, 1 - within, np.inf).min(axis=1))
    # The eigenvalues 1 - rho_kk are exact. Those of the K x K part have the usual error.
    for i in np.flatnonzero((lam[:, 0] <= K * EPS * lam[:, -1]) | (smallest <= 0)).tolist():
        faults[i] = (
            f"The blocks describe a matrix whose smallest eigenvalue is {smallest[i]:.3g}, so it "
            "is not positive definite within rounding. Move the correlations towards zero."
        )
    if faults:
        first, batch = min(faults), values.shape[:-2]
        index = ", ".join(map(str, np.unravel_index(first, batch)))
        raise InvalidInput(f"Item {index}: {faults[first]}" if batch else faults[first])

    log_B = (Q * np.log(lam)[:, None]) @ Q.mT
    logs = ((log_B + log_B.mT) / 2 - np.eye(K) * np.log1p(-within)[:, None]) / scale
    return np.where(np.diag(sizes == 1), 0.0, logs).reshape(values.shape)
