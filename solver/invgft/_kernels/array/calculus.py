"""The derivatives of z -> C in matrix products: those of the polynomial and the squarings.

F is the Frechet derivative of exp at A, and H v = diag F(diag v). When z moves, x* moves with it so
that diag C stays 1, which takes a solve with H.
"""

from typing import Any

from invgft._kernels.array.arrays import Array, Arrays
from invgft._kernels.array.exponential import Exponential


class Tangents:
    """How C changes at the solution `x` of `z`."""

    def __init__(self, arrays: Arrays, z: Array, x: Array) -> None:
        self._arrays, self._exp = arrays, Exponential(arrays, arrays.symmetric(z), x)
        self._unit = arrays.xp.exp(self._exp.log_unit)[:, None, None]
        self._model = self._unit * self._exp.hessian()

    def frechet(self, U: Array, V: Array | None = None) -> Array:
        """F(U), or the second derivative of exp along U and V."""
        return self._unit * self._exp.derivative(U, V)

    def balance(self, R: Array) -> tuple[Array, Array]:
        """R - F(D), and the diagonal D for which that has a zero diagonal.

        The model of H is only close, so each solve is refined by what it leaves on the diagonal.
        """
        arrays = self._arrays

        def refine(_: Any, state: tuple[Array, Array]) -> tuple[Array, Array]:
            R, D = state
            step = arrays.diagonal_matrix(arrays.solve(self._model, arrays.diagonal(R)))
            return R - self.frechet(step), D + step

        return arrays.repeat(arrays.precision.refinements, refine, (R, arrays.xp.zeros_like(R)))

    def in_z(self, R: Array) -> Array:
        """The change of vecl C from one of exp A at a fixed x. Also the adjoint of `lift`."""
        return self._arrays.vecl(self.balance(R)[0])

    def lift(self, u: Array) -> Array:
        """The whole change of A when z changes by `u`."""
        U = self._arrays.symmetric(u)
        return U - self.balance(self.frechet(U))[1]


def jacobian_product(arrays: Arrays, z: Array, x: Array, u: Array) -> Array:
    """J u, for the symmetric J = d vecl C / dz'."""
    at = Tangents(arrays, z, x)
    return at.in_z(at.frechet(arrays.symmetric(u)))


def second_derivative(arrays: Arrays, z: Array, x: Array, u: Array, v: Array) -> Array:
    """That of vecl C along `u` and `v`."""
    at = Tangents(arrays, z, x)
    return at.in_z(at.frechet(at.lift(u), at.lift(v)))
