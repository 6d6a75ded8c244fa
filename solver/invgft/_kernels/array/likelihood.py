"""The log-density of y under C, with two derivatives, from the exponential of -A.

The mathematics and the estimates of the error are those of `spectral.likelihood`.
"""

import math
from functools import cached_property

from invgft._kernels.array.arrays import Array, Arrays
from invgft._kernels.array.calculus import Tangents
from invgft._kernels.array.exponential import Exponential
from invgft._kernels.array.scalars import scalars


class ArrayLikelihood:
    """For the solution `x` of `z`. A result that cannot be trusted is NaN.

    `residual` and `df` have one number for each item.
    """

    def __init__(
        self, arrays: Arrays, z: Array, x: Array, residual: Array, y: Array, df: Array
    ) -> None:
        xp, formulas = arrays.xp, scalars(arrays.xp)
        self._arrays, self._solution, self._residual = arrays, (z, x), residual
        self._inverse = inverse = Exponential(arrays, -arrays.symmetric(z), -x)
        scale = arrays.at_least(arrays.largest(y), arrays.precision.tiny)
        self._y, self._log_scale = y / scale[:, None], xp.log(scale)
        self._root = self._times(inverse.half, self._y)
        log_q = 2 * self._log_scale + inverse.log_unit + xp.log(arrays.dots(self._root, self._root))
        self._log_q, self._density = log_q, formulas.density_for(arrays.n, df)
        self._at = formulas.density_at(self._density, log_q, x.sum(-1))
        self._in_df = formulas.in_df(self._density, log_q, self._at)

        # Rounding and the residual move a share of y, the blur, to where C^-1 stretches most.
        self._stretch = inverse.log_unit + xp.log(inverse.sums.sum(-1))
        self._log_blur = xp.log(arrays.n * arrays.precision.eps + residual)
        self._log_norm = self._log_scale + 0.5 * xp.log(arrays.dots(self._y, self._y))

    def value(self) -> Array:
        blurred = self._log_blur + self._log_norm + 0.5 * self._stretch
        log_error = self._at.log_w + blurred + self._arrays.xp.logaddexp(blurred, self._log_q / 2)
        return self._if_trusted(self._at.value[:, None], log_error)

    def gradients(self) -> tuple[Array, Array, Array]:
        """In z, y and df."""
        in_z = self._tangents.in_z(self._moment - self._arrays.eye)
        in_y = -self._weight(1)[:, None] * self._times(self._inverse.half, self._root)
        return self._if_trusted(in_z, self._gradient_error()), in_y, self._in_df[0][:, None]

    def changes(self, dz: Array, dy: Array, ddf: Array) -> tuple[Array, Array, Array]:
        """Those of the three `gradients` along a change of z, y and df."""
        arrays, inverse, tangents, y = self._arrays, self._inverse, self._tangents, self._y
        w0, w1, w2 = (self._weight(power)[:, None] for power in range(3))
        U, share = tangents.lift(dz), self._density.share
        solved_y = self._times(inverse.half, self._root)
        solved_dy = self._times(inverse.half, self._times(inverse.half, dy))
        w_dq = 2 * arrays.dots(w1 * dy, solved_y) - arrays.inner(self._moment, U)
        log_w_in_df = share * (1 - arrays.xp.exp(self._at.log_w))
        dlog_w = (log_w_in_df * ddf - share * w_dq)[:, None]
        in_y = w1 * (self._times(inverse.derivative(U), y) - dlog_w * solved_y) - w0 * solved_dy

        # The gradient is G - F(D) for the correction D, and F changes with A too.
        D, cross = tangents.balance(self._moment - arrays.eye)[1], _outer(w1 * dy, y)
        dG = dlog_w[..., None] * self._moment + inverse.derivative(cross + cross.mT)
        dG = dG - inverse.derivative(U, _outer(w2 * y, y)) - tangents.frechet(U, D)
        log_error = self._gradient_error() + arrays.xp.log(arrays.largest(U.reshape(len(U), -1)))
        in_df = self._in_df[1] * ddf - 0.5 * log_w_in_df * w_dq
        return self._if_trusted(tangents.in_z(dG), log_error), in_y, in_df[:, None]

    @cached_property
    def _tangents(self) -> Tangents:
        return Tangents(self._arrays, *self._solution)

    @cached_property
    def _moment(self) -> Array:
        """w K, where K is the derivative of exp at -A along y y'."""
        return self._weight(2)[:, None, None] * self._inverse.derivative(_outer(self._y, self._y))

    def _weight(self, power: int) -> Array:
        """w with the factors that were taken out of exp(-A), and of y to the given power."""
        log_weight = self._at.log_w + self._inverse.log_unit + power * self._log_scale
        return self._arrays.xp.exp(log_weight)

    def _times(self, M: Array, v: Array) -> Array:
        return self._arrays.dots(M, v[:, None])

    def _gradient_error(self) -> Array:
        growth = self._stretch - self._arrays.xp.log(self._stretch)
        return self._log_blur + self._at.log_w + 2 * self._log_norm + growth

    def _if_trusted(self, result: Array, log_error: Array) -> Array:
        """An error counts against 1 where the result is smaller, and a loose `tol` excuses it."""
        arrays, xp, precision = self._arrays, self._arrays.xp, self._arrays.precision
        size = arrays.largest(xp.concatenate([xp.ones_like(log_error)[:, None], result], axis=-1))
        error = xp.exp(log_error - xp.log(size))
        doubtful = (error > precision.trusted_error) & (error > xp.sqrt(self._residual))
        near_singular = self._stretch > math.log(arrays.n) - precision.safe_eigenvalue
        return xp.where((doubtful & near_singular)[:, None], math.nan, result)


def _outer(a: Array, b: Array) -> Array:
    return a[:, :, None] * b[:, None]
