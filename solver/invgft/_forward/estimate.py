"""z from observations, with the asymptotic covariance of that estimate."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from invgft._core.arrays import Floats, as_floats
from invgft._core.errors import InvalidInput
from invgft._core.options import check_flag
from invgft._core.vecl import Order, pairs
from invgft._forward.forward import warn_of_statuses
from invgft._forward.options import ForwardOptions
from invgft._forward.transform import transform
from invgft._tables.arguments import unlabel
from invgft._tables.labelled import Names, with_labels
from invgft._tables.table import Labels

_CHUNK_ENTRIES = 2**20  # of the influences of observations that are held at once


@dataclass(frozen=True, eq=False)
class Estimate:
    """What `estimate` returns."""

    z: Floats
    """The z of the sample correlation matrix, of shape (..., d)."""
    covariance: Floats
    """The asymptotic covariance of that z, already divided by T, of shape (..., d, d)."""


def estimate(y: ArrayLike, *, robust: bool = True, order: Order = "column") -> Estimate:
    """Estimate z from independent observations, for intervals and tests on a whole matrix.

    z is nearly Gaussian in large samples, so `z +- 1.96 * sqrt(diag(covariance))` are 95%
    intervals. For two variables this is Fisher's transformation, whose variance is 1 / T for
    Gaussian data.

    Args:
        y: Shape (..., T, n): T observations of n variables, with any means and variances. The
            dates and other keys of a DataFrame are left out.
        robust: Take the fourth moments from the sample, which holds for heavy tails too, and gives
            a covariance of rank below T. False takes those of the Gaussian distribution.
        order: "column" for (2,1), (3,1), ..., or "row" for (2,1), (3,1), (3,2), ...

    Returns:
        An Estimate: `z` of shape (..., d) with d = n(n-1)/2, and `covariance` of shape (..., d, d).
        Both keep the labels of `y`.

    Raises:
        InvalidInput: If T is not above n, a value is not finite, a variable is constant, or the
            sample correlation matrix is singular. Also for a column that may or may not be a
            variable, and for a long table.
    """
    check_flag("robust", robust)
    options = ForwardOptions(order=order)
    given, names = unlabel(y, "y", "n")
    labels = names and names.variables
    scores = _standardized(as_floats(given, "y"), labels)
    T = scores.shape[-2]
    C = scores.mT @ scores / T
    transformed = transform(C, options, labels, None)
    warn_of_statuses(transformed, "raise", stacklevel=3)

    lam, Q = np.linalg.eigh(C)
    N = _sensitivity(lam, Q, order)
    if robust:
        covariance = _spread_of_influences(scores @ (Q / np.sqrt(lam)[..., None, :]), N)
    else:  # the coordinates that N acts on are then uncorrelated, with the variance 2
        covariance = N @ N.mT * (2 / T)
    return Estimate(
        with_labels(transformed.z, "d", Names(labels), order),
        with_labels(covariance, "dd", Names(labels), order),
    )


def _spread_of_influences(u: Floats, N: Floats) -> Floats:
    """The sum of the outer products of what each whitened observation in `u` adds to z."""
    *batch, T, n = u.shape
    k, m, weight = _coordinates(n)
    total = np.zeros((*batch, N.shape[-2], N.shape[-2]))
    step = max(len(k), _CHUNK_ENTRIES // max(1, math.prod(batch) * len(k)))
    for first in range(0, T, step):
        part = u[..., first : first + step, :]
        influence = (weight * part[..., k] * part[..., m] - (k == m)) @ N.mT / T
        total += influence.mT @ influence
    return total


def _standardized(y: Floats, labels: Labels) -> Floats:
    """`y` with mean 0 and variance 1 in each column."""
    if y.ndim < 2 or not 0 < y.shape[-1] < y.shape[-2]:
        raise InvalidInput(
            f"y has shape {y.shape}. Pass shape (T, n), with more observations T than variables n."
        )

    def variable(index: int) -> str:
        return f"{labels[index]!r:.60}" if labels else f"{index} (counting from 0)"

    if not (finite := np.isfinite(y)).all():
        *_, row, column = np.unravel_index(finite.argmin(), y.shape)
        raise InvalidInput(
            f"Variable {variable(int(column))} is NaN or infinite in row {row} of y. Drop that row."
        )
    if (constant := (y == y[..., :1, :]).all(axis=-2)).any():
        column = np.argwhere(constant)[0, -1]
        raise InvalidInput(f"Variable {variable(column)} of y is constant. Drop it.")
    y = y / np.abs(y).max(axis=-2, keepdims=True)  # so that no square overflows
    y -= y.mean(axis=-2, keepdims=True)
    return np.asarray(y / y.std(axis=-2, keepdims=True))


def _coordinates(n: int) -> tuple[np.ndarray, np.ndarray, Floats]:
    """Orthonormal coordinates of a symmetric matrix: the row, column and weight of each."""
    k, m = np.triu_indices(n)
    return k, m, np.where(k == m, 1, np.sqrt(2))


def _sensitivity(lam: Floats, Q: Floats, order: Order) -> Floats:
    """N, of shape (..., d, n(n+1)/2), by which one observation moves z, for C = Q diag(lam) Q'.

    With E = yy' - C and e its diagonal, C moves by E - (diag(e) C + C diag(e)) / 2, and log C by
    the derivative of log in that direction. N acts on the coordinates of uu' - I, where
    u = diag(lam)^(-1/2) Q'y is the whitened observation.
    """
    n = lam.shape[-1]
    k, m, weight = _coordinates(n)

    def rotated(i: np.ndarray, j: np.ndarray) -> Floats:
        """For each (i, j), the coordinates in the eigenbasis that pick that element of a matrix."""
        first, second = Q[..., i, :], Q[..., j, :]
        picked = first[..., k] * second[..., m]
        picked += second[..., k] * first[..., m]
        return np.asarray(picked * (weight / 2))

    low, high = lam[..., None, k], lam[..., None, m]
    gap = (high - low) / low
    log_slope = np.divide(np.log1p(gap), gap, out=np.ones_like(gap), where=gap > 0) / low
    N = rotated(*pairs(n, order)) * log_slope
    diagonal = rotated(np.arange(n), np.arange(n))
    N -= (N @ (diagonal * (low + high) / 2).mT) @ diagonal
    N *= np.sqrt(low * high)
    return N
