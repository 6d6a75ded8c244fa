"""The NumPy side of the PyTorch and JAX functions.

Both see the inverse as the map z -> vecl C. Its Jacobian is symmetric, so forward and reverse mode
need only one product. Neither raises for a bad value, which compiled code could not handle.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from invgft._calculus.derivatives import push_forward
from invgft._calculus.solved import Solved
from invgft._core.arrays import Floats, as_floats
from invgft._core.options import Options, check_count
from invgft._core.report import REPORT, Status
from invgft._core.solution import Solution
from invgft._core.vecl import unvecl, vecl
from invgft._inverse.inverse import announce_failures
from invgft._inverse.solve import solve

FIRST_ORDER_ONLY = "invgft has first derivatives only. Difference the gradient for second ones."


@dataclass(frozen=True)
class Host:
    """The options of one call. It is hashable, as JAX needs of a static argument."""

    options: Options
    threads: int | None

    @classmethod
    def parse(cls, keywords: Mapping[str, Any], threads: int | None) -> Self:
        check_count("threads", threads, least=1)
        return cls(Options.parse(keywords, also=("threads",)), threads)

    def places(self, d: int) -> NDArray[np.intp]:
        """For each cell of C, its place in the vector (1, vecl C)."""
        return unvecl(np.arange(1, d + 1), order=self.options.order).astype(np.intp)

    def invert(self, z: ArrayLike) -> tuple[Floats, Floats]:
        """vecl C and x*. Both are NaN, with a warning, for an item that did not converge."""
        z = as_floats(z, "z")
        batch = z.shape[:-1]
        solution = solve(z.reshape(math.prod(batch), z.shape[-1]), None, self.options, self.threads)
        announce_failures(solution)
        c, x = vecl(solution.C, order=self.options.order), solution.x
        c[~solution.converged] = x[~solution.converged] = np.nan
        return c.reshape(z.shape), x.reshape(*batch, x.shape[-1])

    def jacobian_times(self, z: ArrayLike, x: ArrayLike, v: ArrayLike) -> Floats:
        """The Jacobian at `z` times `v`, given the `x` that `invert` found."""
        z, x, order = as_floats(z, "z"), as_floats(x, "x"), self.options.order
        report = np.zeros(x.shape[:-1], REPORT)
        report["status"] = np.where(np.isnan(x[..., 0]), Status.DIVERGED, Status.CONVERGED)
        solved = Solved(Solution(np.empty(0), x, report), z, order, self.threads)
        return vecl(push_forward(solved, v).array, order=order)
