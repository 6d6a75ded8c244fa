"""Solutions together with their z, and the one way in which anything is computed at them."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from invgft._calculus.pairing import Shape, common_batch, index_for
from invgft._core.arrays import Floats, as_vectors
from invgft._core.errors import InvalidInput
from invgft._core.options import Kernel, OptionKeywords, Options, check_count
from invgft._core.report import Status
from invgft._core.result import Result
from invgft._core.solution import Solution, source_of
from invgft._core.vecl import Order
from invgft._inverse.inverse import as_start
from invgft._inverse.solve import solve
from invgft._kernels import eigenbasis
from invgft._kernels.eigenbasis import ALIGNED, UNUSED, Codes, Formula, Index
from invgft._kernels.spectral.state import PLACES, SOLUTION, TARGET
from invgft._tables.arguments import read_z, unlabel
from invgft._tables.labelled import Names

Kind = TypeVar("Kind", bound=Result)

CLOSEST = 4e-15  # a residual that further steps would hardly lower

_NO_OPERANDS = (UNUSED,) * 4


class SolveKeywords(OptionKeywords, total=False):
    """The keywords of `inverse`."""

    x0: ArrayLike | None
    threads: int | None


class Operand(NamedTuple):
    """An array that broadcasts against z."""

    name: str
    batch: Shape
    rows: Floats  # each item flat, in a row of its own


class Solved(NamedTuple):
    """A Solution, the z that it solves, and the order in which the caller lists pairs."""

    solution: Solution
    z: Floats
    order: Order
    threads: int | None
    names: Names | None = None  # the labels that z came with, which operands must follow
    kernel: Kernel = "auto"  # as it was asked for

    @classmethod
    def at(
        cls,
        z: Floats,
        options: Options,
        x0: Floats | None = None,
        threads: int | None = 1,
        names: Names | None = None,
    ) -> Self:
        """Solve for arguments that are already checked."""
        solution = solve(z, x0, options, threads)
        solution._C = UNUSED  # nothing here reads it, and the results can have its memory
        return cls(solution, z, options.order, threads, names, options.kernel)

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
            if isinstance(z, Result):
                raise InvalidInput(
                    f"z is a {type(z).__name__}. Pass the z of the whole matrix, or its Solution. "
                    "For a block pattern, give the values of log C to loglik_blocks."
                )
            values, names = read_z(z, options.order)
            if x0 is not None:
                x0 = as_start(unlabel(x0, "x0", "n", names)[0], values.shape)
            return cls.at(values, options, x0, threads, names)

        if unused := [name for name in keywords if name not in ("order", "threads")]:
            raise InvalidInput(f"{unused[0]} has no effect on a Solution. Give it to inverse.")
        return cls(z, *source_of(z, given.get("order")), threads, z._names)

    @property
    def batch(self) -> Shape:
        return self.z.shape[:-1]

    @property
    def n(self) -> int:
        return int(self.solution.x.shape[-1])

    @property
    def d(self) -> int:
        return int(self.z.shape[-1])

    def vectors(self, values: ArrayLike, name: str) -> Operand:
        """An operand with n entries. The caller has settled the labels of this and the next two."""
        return self._operand(values, name, (self.n,))

    def directions(self, values: ArrayLike, name: str) -> Operand:
        """An operand that is shaped like z."""
        return self._operand(values, name, (self.d,))

    def matrices(self, values: ArrayLike, name: str) -> Operand:
        return self._operand(values, name, (self.n,) * 2)

    def _operand(self, values: ArrayLike, name: str, shape: Shape) -> Operand:
        """Check `values`, of which one item must have the given `shape`."""
        values = as_vectors(values, name)
        if values.shape[-len(shape) :] != shape:
            raise InvalidInput(
                f"{name} has shape {values.shape}, but z has n = {self.n}. "
                f"Pass shape {shape}, after any batch axes."
            )
        batch = values.shape[: -len(shape)]
        return Operand(name, batch, values.reshape(math.prod(batch), math.prod(shape)))

    def derive(
        self,
        kind: type[Kind],
        formula: Formula,
        operands: tuple[Operand, ...],
        shapes: Mapping[str, Shape | None],
        df: float | None = None,
        shortcut: Callable[..., Index] | None = None,
    ) -> Kind:
        """Apply `formula` to every item of the broadcast batch. A failed item only gets its status.

        Args:
            kind: The class of the result.
            formula: What to compute.
            operands: Its operands, in order.
            shapes: For each of its results in order, the name and the shape of one item. The shape
                is None for one that is not wanted.
            df: For a formula that has a density.
            shortcut: Where each z has one item, this gets the kernel's `given` and `results` first.
                It fills in what it can, and gives the index of the other items.
        """
        batch = own = self.z.shape[:-1]
        index = ALIGNED
        for operand in operands:
            if operand.batch != own:
                batch = common_batch({"z": own} | {each.name: each.batch for each in operands})
                index = index_for(batch, own, *(each.batch for each in operands))
                break
        items, fields, results = math.prod(batch), {}, [UNUSED] * 4
        for place, (name, shape) in enumerate(shapes.items()):
            if shape is not None:
                fields[name] = array = np.empty(batch + shape)
                results[place] = array.reshape(items, math.prod(shape))

        given = (*self._tables(df), *[each.rows for each in operands], *_NO_OPERANDS)[:8]
        marks, marked = np.zeros(items, np.uint8), False
        if shortcut and self.kernel != "array" and index is ALIGNED and items == len(given[0]):
            index = shortcut(self, given, results)
        if index is ALIGNED or len(index):
            settings = self.order == "row", not batch, self.threads, index, self.kernel
            marked = eigenbasis.derive(formula, given, tuple(results), marks, *settings)
        if marked and formula != Formula.LOGLIK_TERM:  # whose sum is taken again term by term
            self._try_closer(formula, given, tuple(results), marks, index)

        solution = self.solution
        if marked or not solution._surely_converged:
            result = kind._after(solution, batch, **fields)
            _record_failures(result, fields, marks.reshape(batch), operands)
            return result
        report = solution._report if batch == own else np.broadcast_to(solution._report, batch)
        return kind._of(report, _surely_converged=True, **fields)

    def _try_closer(
        self, formula: Formula, given: Any, results: Any, marks: Codes, index: Index
    ) -> None:
        """Redo the ill-conditioned items at an x whose residual is as small as rounding allows.

        Their error grows with the residual, which may lie anywhere below the default tolerance.
        """
        items = np.flatnonzero(marks == Status.ILL_CONDITIONED)
        if not len(items):
            return
        z, x, residuals = given[0], given[1].copy(), given[2].copy()
        if index is ALIGNED:
            index = np.repeat(items[:, None], PLACES, axis=1)
        index = index[np.isin(index[:, TARGET], items)]
        own = np.minimum(index[:, SOLUTION], len(z) - 1)
        rows = np.unique(own)
        rows = rows[(residuals[rows, 0] > CLOSEST) & (residuals[rows, 0] < Options.tol)]
        options = Options(tol=CLOSEST, order=self.order, kernel=self.kernel)
        closer = solve(z[rows], x[rows], options, self.threads)
        better = closer.residual < residuals[rows, 0]
        x[rows[better]], residuals[rows[better], 0] = closer.x[better], closer.residual[better]
        if len(index := index[np.isin(own, rows[better])]):
            marks[index[:, TARGET]], given = 0, (z, x, residuals, *given[3:])
            settings = self.order == "row", False, self.threads, index, self.kernel
            eigenbasis.derive(formula, given, results, marks, *settings)

    def _tables(self, df: float | None) -> tuple[Floats, Floats, Floats, Floats]:
        """z, x, the residual and df, with a row for each item. x is NaN for an unsolved one."""
        solution, m = self.solution, math.prod(self.z.shape[:-1])
        z, x = self.z.reshape(m, self.d), np.asarray(solution.x).reshape(m, self.n)
        if not solution._surely_converged:
            x = np.where(np.reshape(solution.converged, (m, 1)), np.ascontiguousarray(x), np.nan)
        if df is None:
            return z, x, UNUSED, UNUSED
        return z, x, solution._report["residual"].reshape(m, 1).copy(), np.array([[df]])


def _record_failures(
    result: Result, arrays: Mapping[str, Floats], marks: Codes, operands: tuple[Operand, ...]
) -> None:
    """Turn the kernel's marks into statuses. Items without a solution or valid operands are NaN."""
    for name, batch, rows in operands:
        gaps = np.broadcast_to(~np.isfinite(rows).all(axis=1).reshape(batch), marks.shape)
        result._fail(
            gaps, Status.INVALID_INPUT, f"{name} holds NaN or infinity. Pass finite numbers."
        )
    lost = result._report["status"] > Status.ROUNDING_FLOOR
    for array in arrays.values():
        array[lost] = np.nan
    smaller = " or ".join(["z", *(operand.name for operand in operands)])
    too_large = f"The result is beyond the range of float64. Pass a smaller {smaller}."
    result._fail(np.asarray(marks == Status.ILL_CONDITIONED), Status.ILL_CONDITIONED)
    result._fail(np.asarray(marks > 0), Status.OVERFLOW, too_large)
