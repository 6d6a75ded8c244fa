"""What the array kernel asks of a library, and NumPy's answer. The others override parts of it."""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np

from invgft._core.arrays import Floats
from invgft._core.options import Options
from invgft._core.rules import EPS, SAFE_EIGENVALUE
from invgft._core.threads import check_interrupt
from invgft._core.vecl import Order, pairs
from invgft._kernels.polynomials import EXACT, F32_REACH, P8, V8, W8
from invgft._kernels.quadrature import fit, halving_nodes

Array: TypeAlias = Any
State = TypeVar("State")

# A matrix's grade is its norm in half octaves, and picks the rule for the Hessian. It takes a
# squaring for every two grades, and at least two, or that rule would be too coarse.
LEAST_GRADE = 3


class Precision(NamedTuple):
    """What follows from the floating type."""

    eps: float
    tiny: float  # far below anything that matters, and safe to divide by
    tol: float  # the default
    powers: tuple[int, ...]  # of B, of which the terms of the polynomial are sums
    reach: float  # the largest norm of B / 2^s that the polynomial and the Hessian's model allow
    most_levels: int  # of squaring, each of which doubles the rounding error
    refinements: int  # each gains about three digits, from that model towards the true Hessian
    safe_eigenvalue: float  # of log C: with none below it, a likelihood needs no check
    trusted_error: float  # the largest estimate of its relative error with which it is returned

    @property
    def norm(self) -> int:
        """The p of the p-norm of B's eigenvalues, which the highest power gives for free."""
        return 2 * self.powers[-1]

    def widest_gap(self, grade: int) -> float:
        """Between two eigenvalues of a matrix whose norm is at most 2^(grade / 2) reaches."""
        return float(2 ** (grade / 2 + 1 - 1 / self.norm) * self.reach)


DOUBLE = Precision(
    eps=EPS,
    tiny=1e-280,
    tol=Options.tol,
    powers=(0, 1, 2, 3, 6),
    reach=0.8,
    most_levels=18,
    refinements=5,
    safe_eigenvalue=SAFE_EIGENVALUE,
    trusted_error=1e-6,
)
SINGLE = Precision(
    eps=2.0**-23,
    tiny=1e-30,
    tol=1e-5,
    powers=(0, 1, 2),
    reach=F32_REACH,
    most_levels=10,
    refinements=2,
    safe_eigenvalue=SAFE_EIGENVALUE / 2,
    trusted_error=1e-2,
)


class Arrays:
    """The arrays of one library, floating type and device, for n x n matrices.

    `xp` is the library's module, of which the kernel uses only what all three spell alike.
    """

    xp: Any = np

    def __init__(self, n: int, order: Order, dtype: Any, device: Any = None) -> None:
        self.n, self.dtype, self.device = n, dtype, device
        self.precision = DOUBLE if dtype.itemsize == 8 else SINGLE
        # glibc gives freed memory back to the system until it has seen a block this large, and up
        # to a third of the kernel's time would go to page faults.
        np.empty(30 << 20, np.uint8)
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

    def eigh(self, M: Array) -> Any:
        return self.xp.linalg.eigh(M)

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
    """[s, j, k] multiplies power k of B in term j of the polynomial for exp(B / 2^s)."""
    scales = 0.5 ** np.arange(precision.most_levels + 1)[:, None, None]
    if precision is DOUBLE:
        terms, exponents = np.array([EXACT.V, EXACT.W, EXACT.P, EXACT.Q, EXACT.R]), np.zeros(1)
    else:  # P also takes the scale of the B^2 that it multiplies
        terms, exponents = np.array([V8, W8, P8]), np.array([[0], [0], [2]])
    return np.asarray(terms * scales ** (exponents + precision.powers))


@cache
def _weights(precision: Precision) -> Floats:
    """[grade, j] is the weight of the node 1 / 2^j, or for j = 0 of the node 0."""
    table = np.zeros((2 * precision.most_levels + 1, precision.most_levels + 1))
    for grade in range(LEAST_GRADE, len(table)):
        nodes = halving_nodes((grade + 1) // 2)
        table[grade, : len(nodes)] = fit(nodes, np.array([precision.widest_gap(grade)]))
    return table
