"""The density of standardized returns under a given C, on days that may be partly missing."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
from scipy import special

from invgft._core.arrays import Floats
from invgft._kernels.recursion.days import density_constants


def log_density(q: Any, logdet: Any, count: Any, df: float) -> Floats:
    """Of `count` variables with the covariance C, from q = y' C^-1 y and log det C."""
    fall = q if np.isinf(df) else (df + count) * np.log1p(q / (df - 2))
    return np.asarray(density_constants(count, df)[0] - 0.5 * (logdet + fall))


def quantile(level: float, df: float) -> float:
    """Of one variable with the variance 1."""
    return float(special.stdtrit(df, level) * np.sqrt(1 - 2 / df))


def tail_mean(level: float, df: float) -> float:
    """The mean of that variable below its quantile."""
    edge = quantile(level, df)
    density_at = np.exp(log_density(edge**2, 0, 1, df))
    return float(-density_at * (1 + (edge**2 - 1) / (df - 1)) / level)


class Patterns:
    """Days in groups that have the same assets observed, so that each needs one factorization."""

    def __init__(self, y: Floats) -> None:
        masks, pattern = np.unique(~np.isnan(y), axis=0, return_inverse=True)
        by_pattern = np.split(np.argsort(pattern, kind="stable"), np.bincount(pattern).cumsum())
        self._groups = [
            (days, np.ix_(seen, seen), y[days][:, seen])
            for seen, days in zip(masks, by_pattern, strict=False)
            if seen.any()
        ]

    def __iter__(self) -> Iterator[tuple[Any, Any, Floats]]:
        """For each group: its days, the index of its part of a matrix, and its observed values."""
        return iter(self._groups)

    def log_likelihood(self, C: Floats, df: float) -> float:
        """Of all days under a constant C."""
        terms = []
        for _, part, y in self:
            q = ((y @ np.linalg.inv(C[part])) * y).sum(axis=1)
            terms.append(np.broadcast_arrays(q, np.linalg.slogdet(C[part])[1], y.shape[1]))
        return float(log_density(*np.hstack(terms), df).sum()) if terms else 0.0  # type: ignore[call-arg]


def observed_part(C: Floats, y: Floats) -> Floats:
    """Each day's C, with the identity in the rows and columns where its y is missing."""
    seen = ~np.isnan(y)
    return np.where(seen[:, :, None] & seen[:, None, :], C, np.eye(y.shape[1]))


def distances(C: Floats, y: Floats) -> tuple[Floats, Floats]:
    """q and log det C for the observed part of each day.

    They are NaN where C is, and everywhere if any C is singular.
    """
    known, root = ~np.isnan(C[:, 0, 0]), np.full(C.shape, np.nan)
    with suppress(np.linalg.LinAlgError):
        root[known] = np.linalg.cholesky(observed_part(C, y)[known])
    u = np.nan_to_num(y)
    for i in range(y.shape[1]):  # NumPy has no triangular solve for a batch
        u[:, i] = (u[:, i] - np.vecdot(root[:, i, :i], u[:, :i])) / root[:, i, i]
    return np.vecdot(u, u), 2 * np.log(root.diagonal(axis1=1, axis2=2)).sum(axis=1)
