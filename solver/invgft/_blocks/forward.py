"""From the blocks of C to those of log C."""

import numpy as np
from numpy.typing import ArrayLike

from invgft._blocks.pattern import (
    as_sizes,
    as_tables,
    explain_table,
    read_blocks,
    usable,
    without_lone_values,
)
from invgft._core.arrays import Floats
from invgft._core.errors import InvalidInput
from invgft._core.rules import EPS
from invgft._tables.labelled import with_labels


def forward_blocks(values: ArrayLike, sizes: ArrayLike) -> Floats:
    """The off-diagonal values of log C, for a correlation matrix C with a block pattern.

    Args:
        values: Shape (..., K, K). `values[..., k, l]` is the correlation between a member of group
            k and another of group l. For a group of one, `values[k, k]` is ignored.
        sizes: The number of variables in each of the K groups.

    Returns:
        The elements of log C, with the shape and the labels of `values`. Within a group of one
        it is 0.

    Raises:
        InvalidInput: For a wrong shape, or naming the first table that is not symmetric or that
            describes no positive definite matrix.
    """
    values, sizes, names = read_blocks(values, sizes)
    sizes = as_sizes(sizes)
    values, K = as_tables(values, sizes), len(sizes)
    tables = without_lone_values(values.reshape(-1, K, K), sizes)
    fit = usable(tables, limit=1)
    rho = np.where(fit[:, None, None], tables, 0)
    rho = (rho + rho.mT) / 2
    within, scale = rho.diagonal(0, 1, 2), np.sqrt(np.outer(sizes, sizes))

    lam, Q = np.linalg.eigh(rho * scale + np.eye(K) * (1 - within)[:, None])
    smallest = np.minimum(lam[:, 0], np.where(sizes > 1, 1 - within, np.inf).min(axis=1))
    # The eigenvalues 1 - rho_kk are exact. Those of the K x K part have the usual error.
    if (bad := ~fit | (lam[:, 0] <= K * EPS * lam[:, -1]) | (smallest <= 0)).any():
        first, batch = int(bad.argmax()), values.shape[:-2]
        fault = explain_table(tables[first], sizes, limit=1) or (
            f"The blocks describe a matrix whose smallest eigenvalue is {smallest[first]:.3g}, so "
            "it is not positive definite within rounding. Move the correlations towards zero."
        )
        index = ", ".join(map(str, np.unravel_index(first, batch)))
        raise InvalidInput(f"Item {index}: {fault}" if batch else fault)

    log_B = (Q * np.log(lam)[:, None]) @ Q.mT
    logs = ((log_B + log_B.mT) / 2 - np.eye(K) * np.log1p(-within)[:, None]) / scale
    return with_labels(without_lone_values(logs, sizes).reshape(values.shape), "nn", names)
