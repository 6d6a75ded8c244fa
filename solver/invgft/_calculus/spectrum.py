"""The derivative of z -> C in the eigenbasis of A = log C.

F is the Frechet derivative of exp at A, and H v = diag F(diag v) is the paper's Hessian. When z
moves, x* moves with it so that diag C stays 1, which takes one linear solve with H. Eigenvalues
enter only through the divided differences of exp, which are smooth where eigenvalues meet.

Nothing here is ill-conditioned, however near singular C is. With s the spread of the eigenvalues
of A, those of H lie between tanh(s/2) / (s/2) and 1.
"""

import math
from functools import cached_property

import numpy as np

from invgft._core.arrays import Floats
from invgft._kernels.lazy import eigen


def exact_nodes(spread: float) -> int:
    """An even number of Gauss-Legendre nodes that integrates exp(-t spread) to rounding error.

    r nodes are exact to degree 2r - 1, and the Chebyshev coefficients of the integrand fall
    like exp(-degree^2 / spread).
    """
    return 2 * math.ceil(1.5 * math.sqrt(spread) + 1.5)


class Spectrum:
    """A = Q diag(lam) Q' for a stack of solutions, shape (m, 1, n, n).

    The axis of length 1 broadcasts over the several operands that may share one solution.
    """

    def __init__(self, A: Floats) -> None:
        self.lam, self.Q = np.linalg.eigh(A)

    @cached_property
    def mean_decay(self) -> Floats:
        """The mean of exp(-t |lam_k - lam_l|) over t in [0, 1]."""
        gap = np.abs(self.lam[..., :, None] - self.lam[..., None, :])
        return np.asarray(np.divide(-np.expm1(-gap), gap, out=np.ones_like(gap), where=gap > 0))

    @cached_property
    def log_peak(self) -> Floats:
        """max(lam_k, lam_l)."""
        return np.asarray(np.maximum(self.lam[..., :, None], self.lam[..., None, :]))

    @cached_property
    def L(self) -> Floats:
        """The divided differences of exp at the eigenvalues."""
        return np.exp(self.log_peak) * self.mean_decay

    @cached_property
    def H(self) -> Floats:
        """The integral of exp(tA) o exp((1 - t)A), by a quadrature that is exact to rounding."""
        counts = np.vectorize(exact_nodes, otypes=[int])(np.ptp(self.lam, axis=-1))
        H = np.empty_like(self.Q)
        for count in np.unique(counts).tolist():
            alike = counts == count
            lam, Q = self.lam[alike][:, None, :], self.Q[alike]
            nodes, weights = eigen.rule(count)
            H[alike] = sum(
                2 * weight * _power(lam, Q, t) * _power(lam, Q, 1 - t)
                for t, weight in zip(nodes[: count // 2], weights, strict=False)
            )
        return H

    @cached_property
    def H_inverse(self) -> Floats:
        return np.asarray(np.linalg.inv(self.H), np.float64)

    def derivative(self, E: Floats) -> Floats:
        """The change of C, off its diagonal, for the symmetric change `E` of A off its diagonal."""
        return self.balance(self.L * (self.Q.mT @ E @ self.Q))

    def balance(self, rotated: Floats) -> Floats:
        """M - F(diag v) for M = Q `rotated` Q', with the v that makes the diagonal zero."""
        Q = self.Q
        v = self.H_inverse @ np.vecdot(Q @ rotated, Q)[..., None]
        return np.asarray(Q @ (rotated - self.L * (Q.mT @ (v * Q))) @ Q.mT)

    def log_det_derivative(self) -> Floats:
        """log det(d vecl C / dz').

        That matrix is the Schur complement of H in F, whose eigenvalues are L_kl for k >= l.
        """
        log_L = self.log_peak + np.log(self.mean_decay)
        return np.asarray(np.tril(log_L).sum(axis=(-2, -1)) - np.linalg.slogdet(self.H).logabsdet)


def _power(lam: Floats, Q: Floats, t: float) -> Floats:
    return np.asarray((Q * np.exp(t * lam)) @ Q.mT)
