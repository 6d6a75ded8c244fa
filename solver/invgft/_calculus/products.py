"""The likelihood of a large matrix in matrix products, which all cores can share.

The kernel of `_kernels.compiled.equispaced` leaves a C that is near singular to the eigenbasis.
"""

from typing import Any

import numpy as np

from invgft._calculus.solved import Solved
from invgft._core import cost
from invgft._core.threads import over_rows
from invgft._kernels.availability import waiting
from invgft._kernels.eigenbasis import ALIGNED, Index
from invgft._kernels.lazy import Unavailable, squaring
from invgft._kernels.spectral.density import density_at, density_for
from invgft._kernels.spectral.state import PLACES

FROM_SIZE = 64  # below this n an eigendecomposition is about as fast, and more accurate


def score(solved: Solved, given: Any, results: Any) -> Index:
    """A shortcut for `Solved.derive`: fill in the value and gradient where it can."""
    (z, x, _, df, y), (value, grad) = given[:5], results[:2]
    m, n = x.shape
    q, wanted = np.full(m, np.nan), ~np.isnan(x[:, 0])
    sources = np.minimum(np.arange(m), len(y) - 1)
    grad, density = grad if grad.size else np.empty((m, 0)), density_for(n, df[0, 0])
    b = float(density.share)  # the weight is 1 / (a + b q)
    settings = float(density.excess * b) if b else 1.0, b, solved.order == "row"

    def work(rows: slice) -> None:
        items = z[rows], x[rows], wanted[rows], y, sources[rows], q[rows], grad[rows]
        with waiting(solved.kernel == "squaring"):
            squaring.score(n, *items, *settings)

    try:
        over_rows(work, m, cost.by_products(n), solved.threads)
    except Unavailable:
        return ALIGNED
    with np.errstate(all="ignore"):
        value[:, 0] = density_at(density, np.log(q), x.sum(axis=1)).value
    left = np.flatnonzero(~(np.isfinite(value[:, 0]) & np.isfinite(grad).all(axis=1)))
    return np.repeat(left[:, None], PLACES, axis=1)
