"""What the array kernel asks of a library, and NumPy's answer. The others override parts of it."""

from collections.abc import Callable
from functools import cache
from math import factorial
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np

from invgft._core.arrays import Floats
from invgft._core.options import Options
from invgft._core.rules import SAFE_EIGENVALUE
from invgft._core.threads import check_interrupt
from invgft._core.vecl import Order, pairs
from invgft._kernels.quadrature import fit, halving_nodes

Array: TypeAlias = Any
State = TypeVar("State")

POWERS = 4  # a polynomial is one in B^4, whose coefficients are sums of I, B, ..., B^4
REACH = 0.8  # the norm of B up to which the polynomials are good to a few units of rounding
SPREAD = 2 ** (7 / 8)  # two eigenvalues differ by at most this many times the 8-norm of all


class Precision(NamedTuple):
    """What follows from the floating type."""

    eps: float
    tiny: float  # far below anything that matters, and safe to divide by
    degree: int  # of the Taylor polynomial
    most_levels: int  # of squaring, each of which doubles the rounding error
    tol: float  # the default
    refinements: int  # each gains three digits, from the model of the Hessian towards the true one
    safe_eigenvalue: float  # of log C: with none below it, a likelihood needs no check
    trusted_error: float  # the largest estimate of its relative error with which it is returned


DOUBLE = Precision(2.0**-52, 1e-280, 16, 18, Options.tol, 5, SAFE_EIGENVALUE, 1e-6)
SINGLE = Precision(2.0**-23, 1e-30, 8, 10, 5e-6, 2, SAFE_EIGENVALUE / 2, 1e-2)


class Arrays:
    """The arrays of one library, floating type and device, for n x n matrices.

    `xp` is the library's module, of which the kernel uses only what all three spell alike.
    """

    xp: Any = np

    def __init__(self, n: int, order: Order, dtype: Any, device: Any = None) -> None:
        self.n, self.dtype, self.device = n, dtype, device
        self.precision = DOUBLE if dtype.itemsize == 8 else SINGLE
        i, j = pairs(n, order)
        places = np.zeros((n, n), np.int32)
        places[i, j] = places[j, i] = np.arange(1, len(i) + 1)
        self._places, self._below = self.integers(places.ravel()), self.integers(i * n + j)
        self.eye = self.floats(np.eye(n))
        self.coefficients = self.floats(_coefficients(self.precision))
        self.weights = self.floats(_weights(self.precision))

    def floats(self, values: Any) -> Array:
        return self.xp.asarray(values, dtype=self.dtype, device=self.device)

    def integers(self, values: Any) -> Array:
        return self.xp.asarray(values, dtype=self.xp.int32, device=self.device)

    # Matrices

    def symmetric(self, z: Array) -> Array:
        """The symmetric matrices with a zero diagonal and `z` below it."""
        zero = self.xp.zeros_like(z.sum(-1))[:, None]
        entries = self.take(self.xp.concatenate([zero, z], axis=-1), self._places)
        return entries.reshape(len(z), self.n, self.n)

    def vecl(self, M: Array) -> Array:
        return self.take(M.reshape(len(M), self.n**2), self._below)

    def take(self, rows: Array, columns: Array) -> Array:
        return rows.take(columns, axis=1, mode="clip")

    def diagonal(self, M: Array) -> Array:
        return M.diagonal(0, -2, -1)

    def diagonal_matrix(self, v: Array) -> Array:
        return self.eye * v[:, None]

    def dots(self, a: Array, b: Array) -> Array:
        """The sums of a * b along the last axis."""
        return np.vecdot(a, b)

    def inner(self, A: Array, B: Array) -> Array:
        """The sums of all entries of A * B."""
        return self.dots(A.reshape(len(A), self.n**2), B.reshape(len(B), self.n**2))

    def largest(self, v: Array) -> Array:
        """The largest absolute values along the last axis."""
        return abs(v).max(-1)

    def at_least(self, values: Array, least: float) -> Array:
        return self.xp.maximum(values, least)

    def solve(self, H: Array, b: Array) -> Array:
        """H^-1 b, for positive definite H. Any other gives what it may, and no error."""
        d = self.diagonal(H)[..., None]
        try:
            return np.linalg.solve(H / d, b[..., None] / d)[..., 0]
        except np.linalg.LinAlgError:
            return b * np.nan

    # Control, which in JAX cannot be left to Python

    @property
    def reads_cheaply(self) -> bool:
        """Whether Python can look at an array without waiting for a device."""
        return True

    def choose(self, items: Array, new: Any, old: Any) -> Any:
        """For the `items` that are true `new`, and else `old`: two arrays, or tuples of such."""
        if self.reads_cheaply and (count := int(self.xp.count_nonzero(items))) in (0, len(items)):
            return new if count else old
        where = self.xp.where
        return _each(lambda a, b: where(items[(...,) + (None,) * (a.ndim - 1)], a, b), new, old)

    def most(self, counts: Array) -> Any:
        """The largest of some whole numbers, as `repeat` takes it."""
        return int(counts.max())

    def if_any(self, items: Array, change: Callable[[], State], otherwise: State) -> State:
        """`change()`, which is not worth computing unless one of the `items` is true."""
        return change() if self.xp.count_nonzero(items) else otherwise

    def repeat(self, count: Any, step: Callable[[Any, State], State], state: State) -> State:
        for k in range(count):
            state = step(k, state)
        return state

    def iterates(self, count: Any, step: Callable[[Any, Array], Array], first: Array) -> Any:
        """`first`, and then all that `repeat` goes through. `count` is below the most levels."""
        found = [first]
        for k in range(count):
            found.append(step(k, found[-1]))
        return found

    def iterate(self, goes_on: Callable[[State], Array], step: Any, state: State) -> State:
        """Apply `step` to each item of a named tuple while it `goes_on`.

        Items that have ended are set aside, so a hard one does not hold up the work on a batch.
        """
        earlier: list[tuple[State, Array]] = []
        while left := int(self.xp.count_nonzero(going := goes_on(state))):
            check_interrupt()
            if left < len(going):
                rows = self.xp.argwhere(going)[:, 0]
                earlier.append((state, rows))
                state = _each(lambda array: array[rows], state)  # noqa: B023
            state = step(state)
        for whole, rows in reversed(earlier):
            state = _each(lambda old, new: self._replaced(old, rows, new), whole, state)  # noqa: B023
        return state

    def _replaced(self, array: Array, rows: Array, values: Array) -> Array:
        array = self.xp.asarray(array, copy=True, device=self.device)
        array[rows] = values
        return array


def _each(function: Callable[..., Array], *states: Any) -> Any:
    """`function` of the corresponding arrays in tuples, which may be named and nested."""
    if isinstance(states[0], tuple):
        make = getattr(states[0], "_make", tuple)
        return make(_each(function, *parts) for parts in zip(*states, strict=True))
    return function(*states)


@cache
def _coefficients(precision: Precision) -> Floats:
    """[s, j, k] multiplies B^(4j + k) in the Taylor polynomial of exp(B / 2^s)."""
    degree = precision.degree
    table = np.zeros((precision.most_levels + 1, degree // POWERS, POWERS + 1))
    for power in range(degree + 1):
        block = min(power, degree - 1) // POWERS
        scales = 0.5 ** np.arange(len(table))
        table[:, block, power - POWERS * block] = scales**power / factorial(power)
    return table


@cache
def _weights(precision: Precision) -> Floats:
    """[s, j] is the weight of the node 1 / 2^j after s squarings, or for j = 0 of the node 0."""
    table = np.zeros((precision.most_levels + 1,) * 2)
    for s in range(1, len(table)):
        table[s, : s + 1] = fit(halving_nodes(s), np.array([SPREAD * REACH * 2**s]))
    return table
