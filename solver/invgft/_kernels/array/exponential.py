"""exp A by a polynomial and squarings, with the paper's Hessian and the derivatives of exp."""

import math
import operator
from functools import reduce
from typing import Any, TypeAlias

from invgft._kernels.array.arrays import DOUBLE, LEAST_GRADE, Array, Arrays

# A matrix and its derivatives: (M,), or (M, dM) along one direction, or (M, dM1, dM2, d2M) along
# two. The bits of an index tell the directions.
Jet: TypeAlias = tuple[Array, ...]

SAFE_RADIUS = 20.0  # up to this norm of B, float32 holds exp B with room to spare


class Exponential:
    """exp A for a batch of symmetric matrices, as `half` @ `half` times exp(`log_unit`).

    With B = A - centre I, a polynomial gives exp(B / 2^levels), and squarings climb from there.
    Items that need fewer levels wait out the first, so that all reach the top together.

    Attributes:
        radius: A bound on the norm of B.
        noise: About the relative rounding error of exp A.
        sums: diag exp A, in units of exp(`log_unit`). NaN for an A that is too large.
    """

    def __init__(self, arrays: Arrays, Z: Array, x: Array) -> None:
        """A has the symmetric `Z` off its diagonal, and `x` on it."""
        self._arrays, xp, precision = arrays, arrays.xp, arrays.precision
        self.centre = x.sum(-1) / arrays.n
        self._B = Z + arrays.diagonal_matrix(x - self.centre[:, None])
        powers = self._powers((self._B,))
        self.radius = arrays.inner(powers[-1][0], powers[-1][0]) ** (1 / precision.norm)
        grade = xp.ceil(2 * xp.log2(self.radius / precision.reach))
        fits = grade <= 2 * precision.most_levels
        self._grade = xp.where(fits & (grade > LEAST_GRADE), grade, LEAST_GRADE)
        self.levels = xp.ceil(self._grade / 2)
        self._most, self._rows = arrays.most(self.levels), arrays.integers(self.levels)
        divisor = xp.exp2(self.levels)
        self.noise = 2 * precision.eps * divisor

        (bottom,), wide = self._polynomial(powers), fits & (self.radius > SAFE_RADIUS)

        def shrink() -> tuple[Array, Array]:
            excess = xp.where(wide, self._log_trace(bottom), 0.0)
            return self.centre + excess, bottom * xp.exp(-excess / divisor)[:, None, None]

        self.log_unit, bottom = arrays.if_any(wide, shrink, (self.centre, bottom))
        self._rungs = arrays.iterates(self._most - 1, lambda k, E: self._square(k, (E,))[0], bottom)
        self.half = self._rungs[self._most - 1]
        sums = arrays.at_least(arrays.dots(self.half, self.half), precision.tiny)
        self.sums = xp.where(fits[:, None], sums, math.nan)

    def hessian(self, blend: Any = 0.0) -> Array:
        """(1 - blend) H + blend diag(sums), in the units of `sums`. H is good to three digits.

        H is the integral of exp(tA) o exp((1 - t)A), here from the nodes t = 0, 1/2, 1/4, ...
        """
        arrays = self._arrays
        weights = arrays.weights[arrays.integers(self._grade)] * (1 - blend)

        def add_node(k: Any, state: tuple[Array, Array]) -> tuple[Array, Array]:
            (H, partner), rung = state, self._rungs[self._most - 2 - k]
            partner = partner @ rung
            return H + weights[:, k + 2, None, None] * rung * partner, partner

        H = arrays.diagonal_matrix((weights[:, :1] + blend) * self.sums)
        H = H + weights[:, 1, None, None] * self.half * self.half
        return arrays.repeat(self._most - 1, add_node, (H, self.half))[0]

    def derivative(self, U: Array, V: Array | None = None) -> Array:
        """That of exp along the symmetric U, or the second along U and V, in the same units."""
        B = (self._B, U) if V is None else (self._B, U, V, 0 * U)
        xp = self._arrays.xp
        factor = xp.exp((self.centre - self.log_unit) / xp.exp2(self.levels))[:, None, None]
        bottom = tuple(part * factor for part in self._polynomial(self._powers(B)))
        return self._arrays.repeat(self._most, self._square, bottom)[-1]

    def _powers(self, B: Jet) -> list[Jet]:
        B2 = _times(B, B)
        if self._arrays.precision is not DOUBLE:
            return [B, B2]
        B3 = _times(B2, B)
        return [B, B2, B3, _times(B3, B3)]

    def _polynomial(self, powers: list[Jet]) -> Jet:
        """(Y + V) Y + W, as in `_kernels.polynomials`. One product forms all sums of the powers."""
        arrays, xp, terms = self._arrays, self._arrays.xp, []
        (m, n, _), coefficients = self._B.shape, arrays.coefficients[self._rows]
        for part, own in enumerate(zip(*powers, strict=True)):
            constant = xp.broadcast_to(0 * arrays.eye if part else arrays.eye, (m, n, n))
            stacked = xp.concatenate([constant, *own], axis=1).reshape(m, -1, n * n)
            terms.append((coefficients @ stacked).reshape(m, -1, n, n).swapaxes(0, 1))
        V, W, P, *more = zip(*terms, strict=True)
        Y = _plus(_times(P, more[0]), more[1]) if more else _times(P, powers[-1])
        return _plus(_times(_plus(Y, V), Y), W)

    def _square(self, k: Any, E: Jet) -> Jet:
        """Squaring number k, from 0. Number `_most` - 1 gives the whole exponential."""
        return tuple(self._arrays.choose(self.levels < self._most - k, E, _times(E, E)))

    def _log_trace(self, bottom: Array) -> Array:
        """log(tr exp B / n), by squarings that are scaled so that nothing overflows."""
        arrays = self._arrays

        def climb(k: Any, state: tuple[Array, Array]) -> tuple[Array, Array]:
            (E,), logarithm = self._square(k, state[:1]), state[1]
            mean = arrays.diagonal(E).sum(-1) / arrays.n
            logarithm = arrays.xp.where(self.levels < self._most - k, logarithm, 2 * logarithm)
            return E / mean[:, None, None], logarithm + arrays.xp.log(mean)

        return arrays.repeat(self._most, climb, (bottom, 0 * self.levels))[1]


def _plus(X: Jet, Y: Jet) -> Jet:
    return tuple(map(operator.add, X, Y))


def _times(X: Jet, Y: Jet) -> Jet:
    """The product, by Leibniz's rule."""
    if len(X) == 1:
        return (X[0] @ Y[0],)
    return tuple(
        reduce(operator.add, [X[i] @ Y[k - i] for i in range(k + 1) if i & k == i])
        for k in range(len(X))
    )
