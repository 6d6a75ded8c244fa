"""Inverting a sequence of slowly moving z, each from the solution before it."""

from dataclasses import asdict
from typing import Self, Unpack

import numpy as np
from numpy.typing import ArrayLike

from invgft._arrays import Floats, as_floats
from invgft._errors import InvalidInput
from invgft._inverse import announce_failures, solve
from invgft._options import OptionKeywords, Options
from invgft._report import Start
from invgft._solution import Solution, concatenate
from invgft._vecl import matrix_size


class Session:
    """Inverts consecutive z, and carries the state from each step to the next."""

    def __init__(
        self,
        *,
        predictor: bool = True,
        x0: ArrayLike | None = None,
        **options: Unpack[OptionKeywords],
    ) -> None:
        self._options = Options.parse(options, also=("predictor", "x0"))
        self._x = None if x0 is None else as_floats(x0, "x0").copy()
        self._start = Start.COLD if x0 is None else Start.GIVEN

    @classmethod
    def _resume(cls, x: Floats, options: Options, predictor: bool) -> Self:
        """A session that goes on from the solution `x`, and has lost the rest of its state."""
        session = cls(predictor=predictor, x0=x, **asdict(options))
        session._start = Start.PREVIOUS
        return session

    @property
    def nbytes(self) -> int:
        """The size of the state that is carried between steps."""
        return 0 if self._x is None else self._x.nbytes

    def step(self, z: ArrayLike) -> Solution:
        """Invert the next z, or the rows of a 2-D array in turn."""
        solution = self._advance(np.atleast_1d(as_floats(z, "z")))
        announce_failures(solution)
        return solution

    def _advance(self, z: Floats) -> Solution:
        """`step` for a float64 array. A failed item only gets its status."""
        n = matrix_size(z.shape[-1])
        if self._x is not None and len(self._x) != n:
            raise InvalidInput(f"This session has n = {len(self._x)}, but z has n = {n}.")
        parts = []
        for row in np.atleast_2d(z):
            part = solve(row[None], self._x, self._options)
            part._report["warm_start"] = self._start
            if part.converged[0]:
                self._x, self._start = part.x[0].copy(), Start.PREVIOUS
            parts.append(part)
        if z.ndim == 1:
            return Solution(part._C[0], part._x[0], part._report.reshape(()))
        return concatenate(parts)


def inverse_path(
    zs: ArrayLike, *, threads: int | None = None, **options: Unpack[OptionKeywords]
) -> Solution:
    """Invert the rows of `zs`, which are consecutive time points."""
    return Session(**options).step(zs)
