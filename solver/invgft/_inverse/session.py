"""Inverting a sequence of slowly moving z, each from the solution before it.

The eigen kernel starts from the paper's tangent predictor. The squaring kernel has its own, which
takes no products: x moves as far as the cold start has moved. While z stays close to where the
Hessian was last factorized, that factor serves again.
"""

from dataclasses import asdict
from functools import partial
from typing import TYPE_CHECKING, NamedTuple, Self, Unpack

import numpy as np
from numpy.linalg import norm
from numpy.typing import ArrayLike, NDArray

from invgft._core import cost
from invgft._core.arrays import Floats, as_vectors
from invgft._core.errors import InvalidInput
from invgft._core.options import OptionKeywords, Options, check_count, check_flag
from invgft._core.report import Start, Status
from invgft._core.rows import Rows
from invgft._core.rules import MAX_Z
from invgft._core.solution import Solution
from invgft._core.threads import check_interrupt, over_rows
from invgft._core.vecl import matrix_size, unvecl
from invgft._inverse.inverse import as_start, finalize
from invgft._inverse.solve import LANES, KernelHints, solve, solve_rows
from invgft._kernels.lazy import eigen
from invgft._tables.arguments import read_z, unlabel
from invgft._tables.labelled import Names

if TYPE_CHECKING:
    from invgft._kernels.eigen import Point, Run


class _State(NamedTuple):
    """What is known of the last solution."""

    x: Floats
    start: Start = Start.PREVIOUS  # what to call a start from x
    z: bytes | None = None  # as bytes, which are the quickest to copy and to compare
    factor: NDArray[np.uint8] | None = None  # if the squaring kernel found it
    point: "Point | None" = None  # if the eigen kernel did


class Session:
    """Inverts consecutive z of one size, and carries the state from each step to the next.

    A session serves one thread at a time.

    Args:
        predictor: Predict each x from the move of z. With False a step starts from the last x.
        x0: The start of the first step, of shape (n,).
        threads: The most cores to use for a large matrix. None means all that are useful.
        **options: Those of `inverse`.

    Raises:
        InvalidInput: For a wrong option, or an `x0` that is not one finite start.
    """

    def __init__(
        self,
        *,
        predictor: bool = True,
        x0: ArrayLike | None = None,
        threads: int | None = None,
        **options: Unpack[OptionKeywords],
    ) -> None:
        check_flag("predictor", predictor)
        check_count("threads", threads, least=1)
        self._options = Options.parse(options, ("predictor", "x0", "threads"))
        self._predictor, self._threads = predictor, threads
        self._names: Names | None = None  # of the variables, once a labelled z has come
        self._state = None if x0 is None else _State(_first_start(x0), Start.GIVEN)

    @classmethod
    def _resume(cls, x: Floats, options: Options, predictor: bool) -> Self:
        """A session that goes on from the solution `x`, and has lost the rest of its state."""
        session = cls(predictor=predictor, **asdict(options))
        session._state = _State(x.copy())
        return session

    @property
    def nbytes(self) -> int:
        """The size of the state that is carried between steps."""
        parts = [*(self._state or ())]
        if self._state and self._state.point:
            parts += vars(self._state.point).values()
        arrays = (np.frombuffer(part) if isinstance(part, bytes) else part for part in parts)
        return sum(part.nbytes for part in arrays if isinstance(part, np.ndarray))

    def step(self, z: ArrayLike) -> Solution:
        """Invert the next z, or the rows of a 2-D array in turn.

        After a step that is invalid or does not converge, the next starts from the one before it.

        Args:
            z: Shape (n(n-1)/2,), or (T, n(n-1)/2) for T consecutive steps.

        Returns:
            A Solution, as from `inverse`.

        Raises:
            InvalidInput: For a wrong shape, another n than before, or a bad value in a single z.
        """
        z, names = read_z(z, self._options.order, "z", self._names)
        solution = self._advance(z, self._threads)
        if names:
            self._names, solution._names = Names(names.variables), names
        return finalize(solution, z, self._options)

    def _advance(self, z: Floats, threads: int | None = 1) -> Solution:
        """`step` for a float64 array. A failed item only gets its status."""
        if z.ndim > 2:
            raise InvalidInput(f"z has shape {z.shape}. Pass one z, or consecutive ones as rows.")
        rows = Rows.of(z, self._options.history)
        (m, n), last = rows.x.shape, self._state
        if last is not None and len(last.x) != n:
            raise InvalidInput(f"This session has n = {len(last.x)}, but z has n = {n}.")
        if m == 1 and n < cost.SMALLEST_IN_TEAM:  # too quick to think of threads
            converged = self._take(rows)
        else:
            seconds = m * cost.seconds(n, self._options)
            (converged,) = over_rows(lambda _: self._walk(rows), 1, seconds, threads)
        solution = rows.solution(z.shape[:-1])
        solution._surely_converged = converged
        return solution

    def _walk(self, rows: Rows) -> bool:
        """Solve the rows in turn, and tell whether all converged."""
        converged = True
        for i in range(len(rows.z)):
            check_interrupt()
            converged &= self._take(rows.part(slice(i, i + 1)))
        return converged

    def _take(self, row: Rows) -> bool:
        last, z = self._state, row.z.tobytes()
        repeated = last is not None and last.z == z
        eigen_start = partial(self._eigen_start, row, repeated)
        hints = KernelHints(False, eigen_start, repeated, keeps_factor=True)
        if last is not None:
            start = last.start if repeated or last.factor is None else Start.PREDICTOR
            row.x[0], row.reports["warm_start"], hints.factor = last.x, start, last.factor
        solved = solve_rows(row, self._options, hints)
        if not solved and row.reports["status"][0] > Status.ROUNDING_FLOOR:
            if last is not None and row.reports["status"][0] != Status.INVALID_INPUT:
                self._state = last._replace(factor=None)  # it has been overwritten
            return False
        kept = (hints.factor, hints.point) if self._predictor else ()
        self._state = _State(row.x[0].copy(), Start.PREVIOUS, z, *kept)
        return True

    def _eigen_start(self, row: Rows, repeated: bool, run: "Run", _: int) -> Floats:
        last, z, reports = self._state, row.z[0], row.reports
        move = None if last is None or last.z is None else z - np.frombuffer(last.z)
        # x = 0 solves z = 0, so after a jump that is the nearer of the two known solutions.
        if last is None or (move is not None and norm(move) > norm(z)):
            reports["warm_start"] = Start.COLD
            return np.zeros(len(run.Z))
        if repeated or move is None or last.point is None:
            reports["warm_start"] = last.start
            return last.x
        reports["warm_start"] = Start.PREDICTOR
        return eigen.predict(run, last.point, unvecl(move, order=self._options.order))


def _first_start(x0: ArrayLike) -> Floats:
    x0 = as_vectors(x0, "x0")
    if x0.ndim != 1 or not x0.size:
        raise InvalidInput(f"x0 has shape {x0.shape}. Pass the n diagonal elements of one start.")
    if not np.abs(x0).max() <= MAX_Z * len(x0):
        raise InvalidInput(f"x0 must be finite, and within {MAX_Z:,.0f} n in absolute value.")
    return x0.copy()


def inverse_path(
    zs: ArrayLike,
    *,
    predictor: bool = True,
    x0: ArrayLike | None = None,
    threads: int | None = None,
    **options: Unpack[OptionKeywords],
) -> Solution:
    """Invert the rows of `zs`, shape (..., T, n(n-1)/2), which are consecutive time points.

    Each row starts from the one before, as in a `Session`, and any further leading axes hold
    separate paths. For n <= 32 the default kernel is faster on all rows at once, so it starts each
    one cold, unless `x0` is given.

    Args:
        zs: The paths.
        predictor: As for a `Session`.
        x0: The start of each path's first step: shape (..., n), or (n,) for all paths.
        threads: The most cores to use. None means all that are useful.
        **options: Those of `inverse`.

    Returns:
        A Solution whose batch axes are (..., T).

    Raises:
        InvalidInput: For a wrong shape or option. A bad row gets its status, as in `inverse`.
    """
    settings = Options.parse(options, ("predictor", "x0", "threads"))
    check_flag("predictor", predictor)
    check_count("threads", threads, least=1)
    zs, names = read_z(zs, settings.order, "zs")
    x0, _ = unlabel(x0, "x0", "n", names and Names(names.variables))
    n = matrix_size(zs.shape[-1])
    if x0 is None and LANES.suits(n, settings, True):
        solution = solve(zs, None, settings, threads)
    else:
        starts = None if x0 is None else as_start(x0, (*zs.shape[:-2], zs.shape[-1])).reshape(-1, n)
        solution = _walk_paths(zs, starts, predictor, settings, threads)
    solution._names = names
    return finalize(solution, zs, settings)


def _walk_paths(
    zs: Floats, starts: Floats | None, predictor: bool, options: Options, threads: int | None
) -> Solution:
    rows, length = Rows.of(zs, options.history), zs.shape[-2] if zs.ndim > 1 else 1

    def walk(paths: slice) -> None:
        for k in range(paths.start, paths.stop):
            start = None if starts is None else starts[k]
            session = Session(predictor=predictor, x0=start, **asdict(options))
            session._walk(rows.part(slice(k * length, (k + 1) * length)))

    if length:
        seconds = length * cost.seconds(rows.x.shape[1], options)
        over_rows(walk, len(rows.z) // length, seconds, threads)
    return rows.solution(zs.shape[:-1])
