"""What needs the eigenvalues themselves: the logarithm with its derivative, and log det J.

The mathematics is that of `spectral.calculus`.
"""

import math
from collections.abc import Callable
from typing import Any

from invgft._kernels.array.arrays import Array, Arrays
from invgft._kernels.array.scalars import scalars
from invgft._kernels.spectral import nodes


class Eigenbasis:
    """M = Q diag(lam) Q'. The `lam` of a matrix that is not finite are NaN."""

    def __init__(self, arrays: Arrays, M: Array) -> None:
        self._arrays, xp = arrays, arrays.xp
        finite = xp.isfinite(M).all(-1).all(-1)
        lam, self.Q = arrays.eigh(xp.where(finite[:, None, None], M, arrays.eye))
        self.lam = xp.where(finite[:, None], lam, math.nan)
        self.gaps = self.lam[:, :, None] - self.lam[:, None]

    def with_eigenvalues(self, values: Array) -> Array:
        return (self.Q * values[:, None]) @ self.Q.mT

    def power(self, t: Array) -> Array:
        """exp(tM), for a t of shape (m, 1)."""
        return self.with_eigenvalues(self._arrays.xp.exp(t * self.lam))

    def rotated(self, M: Array) -> Array:
        return self.Q.mT @ M @ self.Q

    def rotated_back(self, M: Array) -> Array:
        return self.Q @ M @ self.Q.mT

    def differences(self, t: Any = 1.0) -> Array:
        """(exp(t lam_k) - exp(t lam_l)) / (lam_k - lam_l), for a t of shape (m, 1, 1)."""
        xp = self._arrays.xp
        gap = abs(self.gaps) + self._arrays.precision.tiny
        larger = xp.maximum(self.lam[:, :, None], self.lam[:, None])
        return xp.exp(t * larger) * -xp.expm1(-t * gap) / gap

    def integral(self, half: Callable[[Array], Array]) -> Array:
        """That of `half` over t from 0 to 1/2, by the rule that suits each item's spread."""
        arrays, xp = self._arrays, self._arrays.xp
        starts, table = arrays.integers(nodes.START), arrays.floats(nodes.TABLE)
        rule = (self.gaps[:, -1, :1] > arrays.floats(nodes.REACH[:-1])).sum(-1)
        first, count = starts[rule], starts[rule + 1] - starts[rule]

        def add_node(k: Any, total: Array) -> Array:
            t, weight = table[:, xp.where(k < count, first + k, first)]
            return total + xp.where(k < count, weight, 0.0)[:, None, None] * half(t[:, None])

        return arrays.repeat(arrays.most(count), add_node, xp.zeros_like(self.Q))


def _at_solution(arrays: Arrays, z: Array, x: Array) -> Eigenbasis:
    return Eigenbasis(arrays, arrays.symmetric(z) + arrays.diagonal_matrix(x))


def jacobian_solve(arrays: Arrays, z: Array, x: Array, u: Array) -> Array:
    """J^-1 u, the change of z when vecl C changes by `u`."""
    A = _at_solution(arrays, z, x)
    return arrays.vecl(A.rotated_back(A.rotated(arrays.symmetric(u)) / A.differences()))


def log_det_jacobian(arrays: Arrays, z: Array, x: Array, gradient: bool) -> tuple[Array, ...]:
    """log det J, of shape (m, 1), and if asked its gradient in z."""
    xp, n, formulas, A = arrays.xp, arrays.n, scalars(arrays.xp), _at_solution(arrays, z, x)
    H = 2 * A.integral(lambda t: A.power(t) * A.power(1 - t))
    H = xp.where(xp.isfinite(H), H, arrays.eye)
    in_exp = formulas.log_sinhc(A.gaps / 2).sum(-1).sum(-1) + (n + 1) * A.lam.sum(-1)
    value = (in_exp / 2 - xp.linalg.slogdet(H)[1])[:, None]
    if not gradient:
        return (value,)

    H_inverse = xp.linalg.inv(H)

    def in_hessian(t: Array) -> Array:
        return A.differences(t[..., None]) * A.rotated(A.power(1 - t) * H_inverse)

    G = arrays.diagonal_matrix(formulas._langevin(A.gaps / 2).sum(-1) + (n + 1))
    G = G - 4 * A.integral(lambda t: in_hessian(t) + in_hessian(1 - t))
    D = arrays.diagonal_matrix(arrays.dots(H_inverse, arrays.diagonal(A.rotated_back(G))[:, None]))
    return value, arrays.vecl(A.rotated_back(G - A.differences() * A.rotated(D)))
