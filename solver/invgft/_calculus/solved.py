"""Solutions together with their z, and the operands that broadcast against them."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from invgft._calculus.spectrum import Spectrum
from invgft._core.arrays import Floats, as_vectors, fingerprint
from invgft._core.errors import InvalidInput
from invgft._core.options import OptionKeywords, Options, check_count
from invgft._core.solution import Solution
from invgft._core.threads import one_blas_thread, over_rows
from invgft._core.vecl import Order, unvecl, vecl
from invgft._inverse.inverse import as_start
from invgft._inverse.solve import solve

Indices: TypeAlias = NDArray[np.intp]

WORKING_SET = 2**18  # elements in one stack of temporaries: enough to hide Python's overhead


class SolveKeywords(OptionKeywords, total=False):
    """The keywords of `inverse`."""

    x0: ArrayLike | None
    threads: int | None


class Pairing(NamedTuple):
    """How m solutions meet the items of an operand, when each meets r of them."""

    batch: tuple[int, ...]  # the shape that the two broadcast to
    operands: Floats  # the operand's items, along one axis
    sources: Indices  # (m, r): which of the operands each solution meets
    targets: Indices  # (m, r): where in the flattened batch each result belongs


def source_of(solution: Solution, order: Order | None) -> tuple[Floats, Order]:
    """The z of a Solution, in `order` or else in the order that it came in, and that order."""
    if solution._source is None or solution.x is None:
        raise InvalidInput("This Solution does not hold its z and x. Pass z itself.")
    z, own, witness = solution._source
    if fingerprint(z) != witness:
        raise InvalidInput(
            "z was changed in place after this Solution was made. Pass z itself, or invert a copy."
        )
    if order is None or order == own:
        return z, own
    return vecl(unvecl(z, order=own), order=order), order


@dataclass(frozen=True)
class Solved:
    """A Solution, the z that it solves, and the order in which the caller lists pairs."""

    solution: Solution
    z: Floats
    order: Order
    threads: int | None

    @classmethod
    def at(
        cls, z: Floats, options: Options, x0: Floats | None = None, threads: int | None = 1
    ) -> Self:
        """Solve for arguments that are already checked."""
        solution = solve(z, x0, options, threads)
        solution._C = np.empty(0)  # nothing here reads it, and the results can have its memory
        return cls(solution, z, options.order, threads)

    @classmethod
    def parse(
        cls, z: ArrayLike | Solution, keywords: Mapping[str, Any], also: tuple[str, ...] = ()
    ) -> Self:
        """Check a caller's keywords, and solve unless `z` is a Solution already."""
        given = dict(keywords)
        x0, threads = given.pop("x0", None), given.pop("threads", None)
        options = Options.parse(given, also=("x0", "threads", *also))
        check_count("threads", threads, least=1)
        if options.history:
            raise InvalidInput("Only inverse records a history. Pass its Solution in place of z.")
        if not isinstance(z, Solution):
            z = as_vectors(z, "z")
            return cls.at(z, options, None if x0 is None else as_start(x0, z.shape), threads)

        if unused := [name for name in keywords if name not in ("order", "threads")]:
            raise InvalidInput(f"{unused[0]} has no effect on a Solution. Give it to inverse.")
        return cls(z, *source_of(z, given.get("order")), threads)

    @property
    def batch(self) -> tuple[int, ...]:
        return self.z.shape[:-1]

    @property
    def n(self) -> int:
        return int(self.solution.x.shape[-1])

    @property
    def d(self) -> int:
        return int(self.z.shape[-1])

    @cached_property
    def rows(self) -> tuple[Floats, Floats]:
        """z and x with one row for each item."""
        m = math.prod(self.batch)
        return self.z.reshape(m, self.d), self.solution.x.reshape(m, self.n)

    def pair(self, values: ArrayLike, name: str, shape: tuple[int, ...]) -> Pairing:
        """Broadcast against `values`, of which one item has the given `shape`."""
        values = as_vectors(values, name)
        own = values.shape[: values.ndim - len(shape)]
        if values.shape[-len(shape) :] != shape:
            raise InvalidInput(
                f"{name} has shape {values.shape}, but z has n = {self.n}. "
                f"Pass shape {shape}, after any batch axes."
            )
        operands, m = values.reshape(math.prod(own), *shape), math.prod(self.batch)
        if own == self.batch:
            places = np.arange(m)[:, None]
            return Pairing(own, operands, places, places)
        try:
            batch = np.broadcast_shapes(self.batch, own)
        except ValueError:
            raise InvalidInput(
                f"The batch axes of z, {self.batch}, and of {name}, {own}, do not broadcast. "
                "Make them equal, or give one of them length 1."
            ) from None

        # Move the axes along which z repeats to the back, so that each row has one solution.
        padded = (1,) * (len(batch) - len(self.batch)) + self.batch
        axes = sorted(range(len(batch)), key=lambda axis: padded[axis] == 1)
        layout = m, math.prod(batch) // max(m, 1)

        def numbered(shape: tuple[int, ...]) -> Indices:
            numbers = np.arange(math.prod(shape)).reshape(shape)
            numbers = numbers if shape == batch else np.broadcast_to(numbers, batch)
            return numbers.transpose(axes).reshape(layout)

        return Pairing(batch, operands, numbered(own), numbered(batch))

    def each_spectrum(
        self,
        work: Callable[[Spectrum, Indices, slice], None],
        operands_each: int = 1,
        only: NDArray[np.bool_] | None = None,
    ) -> None:
        """Call `work(spectrum, rows, operands)` in pieces that cover every converged item.

        Each item is decomposed once, however many operands it has.
        """
        (z, x), n = self.rows, self.n
        converged = np.ravel(self.solution.converged)
        wanted = np.flatnonzero(converged if only is None else converged & only)
        if not wanted.size or not operands_each:
            return

        def decompose(chunk: slice) -> None:
            rows = wanted[chunk]
            A = unvecl(z[rows], order=self.order)
            A[:, range(n), range(n)] = x[rows]
            spectrum, step = Spectrum(A[:, None]), max(1, WORKING_SET // A.size)
            with np.errstate(all="ignore"):  # results that are not finite are reported by item
                for start in range(0, operands_each, step):
                    work(spectrum, rows, slice(start, start + step))

        with one_blas_thread():
            over_rows(decompose, len(wanted), 1e-6 + 3e-7 * n**2 + 5e-10 * n**3, self.threads)
