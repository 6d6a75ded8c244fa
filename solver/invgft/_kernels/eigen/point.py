"""All that follows from one eigendecomposition of A[x], in the forms of the paper's section S2."""

from dataclasses import dataclass

import numpy as np

from invgft._core.arrays import Floats
from invgft._core.result import lazy
from invgft._core.threads import check_interrupt

EXP_RANGE = 700.0  # exp of more than this, or of less than its negative, nears float64's limits


def log_sum_exp(terms: Floats) -> Floats:
    """log(sum(exp(terms))) along the last axis, shifted by each row's own maximum."""
    top = terms.max(axis=-1, keepdims=True)
    return np.asarray(top[..., 0] + np.log(np.exp(terms - top).sum(axis=-1)))


@dataclass(frozen=True)
class Point:
    """x, with A[x] = Q diag(lam) Q' and ell = log diag(exp A[x]).

    `d`, `L` and all that is built from them, the Hessian included, are in units of the largest
    eigenvalue of exp A, so that none of them can overflow.
    """

    x: Floats
    lam: Floats
    Q: Floats
    ell: Floats

    @classmethod
    def at(cls, Z: Floats, x: Floats) -> "Point":
        """The point for the off-diagonal matrix `Z` and the diagonal `x`."""
        lam, Q = np.linalg.eigh(Z + np.diag(x))
        with np.errstate(divide="ignore"):
            return cls(x, lam, Q, log_sum_exp(lam + 2 * np.log(np.abs(Q))))

    def normalized(self) -> "Point":
        """N(x): the point moved along the vector of ones until exp A has trace n."""
        s = log_sum_exp(self.lam) - np.log(len(self.x))
        return Point(self.x - s, self.lam - s, self.Q, self.ell - s)

    @lazy
    def g(self) -> Floats:
        """The gradient of f."""
        return np.expm1(self.ell)

    @lazy
    def residual(self) -> float:
        return float(np.abs(self.g).max())

    @lazy
    def f(self) -> float:
        return float(np.exp(self.lam).sum() - self.x.sum())

    @property
    def spread(self) -> float:
        return float(self.lam[-1] - self.lam[0])

    @property
    def norm(self) -> float:
        """The 2-norm of A."""
        return float(max(self.lam[-1], -self.lam[0]))

    @property
    def unit(self) -> float:
        """The largest eigenvalue of exp A."""
        return float(np.exp(self.lam[-1]))

    @lazy
    def d(self) -> Floats:
        """diag(exp A)."""
        return np.asarray(np.exp(self.ell - self.lam[-1]))

    @lazy
    def L(self) -> Floats:
        """The divided differences of exp at the eigenvalues."""
        lam = self.lam - self.lam[-1]
        gap = np.abs(lam[:, None] - lam)
        mean = np.divide(-np.expm1(-gap), gap, out=np.ones_like(gap), where=gap > 0)
        return np.asarray(np.exp(np.maximum(lam[:, None], lam)) * mean)

    def power(self, t: float) -> Floats:
        """(exp A)^t, in one product."""
        root: Floats = self.Q * np.exp(t / 2 * (self.lam - self.lam[-1]))
        return root @ root.T

    def diagonal_derivative(self, DQ: Floats) -> Floats:
        """The derivative of `d` in the direction of a symmetric D, given D Q, in two products."""
        Q = self.Q
        return np.asarray(np.einsum("ik,ik->i", Q @ (self.L * (Q.T @ DQ)), Q))

    def hessian(self) -> Floats:
        """H itself, in O(n^4) operations: as many as n / 2 products take."""
        H = np.empty_like(self.Q)
        for i, row in enumerate(self.Q):
            check_interrupt()
            pairs = self.Q[i:] * row
            H[i, i:] = H[i:, i] = np.einsum("jk,jk->j", pairs @ self.L, pairs)
        return H

    def correlation(self) -> Floats:
        """exp A scaled to a unit diagonal, in one product. It is finite at every point."""
        root: Floats = self.Q * np.exp(np.minimum((self.lam - self.ell[:, None]) / 2, EXP_RANGE))
        return root @ root.T
