"""All that follows from one eigendecomposition of A[x], in the forms of the paper's section S2."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from invgft._arrays import Floats


def log_sum_exp(terms: Floats) -> Floats:
    """log(sum(exp(terms))) along the last axis, shifted by each row's own maximum."""
    top = terms.max(axis=-1, keepdims=True)
    return np.asarray(top[..., 0] + np.log(np.exp(terms - top).sum(axis=-1)))


@dataclass(frozen=True)
class Point:
    """x, with A[x] = Q diag(lam) Q' and ell = log diag(exp A[x])."""

    x: Floats
    lam: Floats
    Q: Floats
    ell: Floats

    @classmethod
    def normalized(cls, Z: Floats, x: Floats) -> "Point":
        """The point N(x), moved along the vector of ones so that exp A has trace n."""
        lam, Q = np.linalg.eigh(Z + np.diag(x))
        shift = log_sum_exp(lam) - np.log(len(x))
        with np.errstate(divide="ignore"):
            ell = log_sum_exp(lam - shift + 2 * np.log(np.abs(Q)))
        return cls(x - shift, lam - shift, Q, ell)

    @cached_property
    def g(self) -> Floats:
        """The gradient of f."""
        return np.expm1(self.ell)

    @cached_property
    def residual(self) -> float:
        return float(np.abs(self.g).max())

    @cached_property
    def f(self) -> float:
        return float(np.exp(self.lam).sum() - self.x.sum())

    @property
    def spread(self) -> float:
        return float(self.lam[-1] - self.lam[0])

    @cached_property
    def L(self) -> Floats:
        """The divided differences of exp at the eigenvalues."""
        gap = np.abs(self.lam[:, None] - self.lam)
        mean = np.divide(-np.expm1(-gap), gap, out=np.ones_like(gap), where=gap > 0)
        return np.asarray(np.exp(np.maximum(self.lam[:, None], self.lam)) * mean)

    def power(self, t: float) -> Floats:
        """exp(t A), in one product."""
        root = self.Q * np.exp(t / 2 * self.lam)
        return root @ root.T

    def diagonal_derivative(self, DQ: Floats) -> Floats:
        """The derivative of diag(exp A) in the direction D, given D Q, in two products."""
        Q = self.Q
        return np.asarray(np.einsum("ik,ik->i", Q @ (self.L * (Q.T @ DQ)), Q))
