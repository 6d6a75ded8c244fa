"""The result of an inversion."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from invgft._core.arrays import Floats, fingerprint
from invgft._core.errors import InvalidInput
from invgft._core.report import COUNTS, KernelUsed, Reports, Start, Status
from invgft._core.result import Result, lazy
from invgft._core.vecl import Order, unvecl, vecl


class Iterate(NamedTuple):
    """One point of a history: its residual, and the kind of step that led to it."""

    residual: float
    step: str


class Inversion(Result):
    """The diagnostics of an inversion, whether of whole matrices or of blocks."""

    @lazy
    def logdet(self) -> Any:
        """log det C, the sum of x."""
        return self._column("logdet")

    @lazy
    def status(self) -> Any:
        """converged, rounding_floor, max_iterations, diverged or invalid_input."""
        return self._spell("status", Status)

    @lazy
    def positive_definite(self) -> Any:
        """True promises that a Cholesky factorization of C succeeds."""
        return self._column("positive_definite")

    @lazy
    def iterations(self) -> Any:
        """Outer steps taken."""
        return self._column("iterations")

    @lazy
    def evaluations(self) -> Any:
        """Points evaluated, line-search trials included."""
        return self._column("evaluations")

    @lazy
    def eigendecompositions(self) -> Any:
        """Eigendecompositions computed."""
        return self._column("eigendecompositions")

    @lazy
    def hessian_products(self) -> Any:
        """Hessian-vector products computed."""
        return self._column("hessian_products")

    @lazy
    def matrix_products(self) -> Any:
        """Products of two n x n matrices computed, in either precision."""
        return self._column("matrix_products")

    @lazy
    def kernel(self) -> Any:
        """The kernel that finished the item: squaring or eigen, or none for invalid input."""
        return self._spell("kernel", KernelUsed)

    @lazy
    def warm_start(self) -> Any:
        """Where the first point came from: cold, given, previous or predictor."""
        return self._spell("warm_start", Start)


class Solution(Inversion):
    """The correlation matrices for some z, with the status and the work of each.

    For one item the diagnostics are Python scalars. For a batch they are arrays over the batch
    axes, in the order of the input. The library makes Solutions; callers only read them.
    """

    # For the derivatives: the caller's own z, which is not copied, its order and its fingerprint.
    _source: tuple[Floats, Order, object] | None = None
    _x_witness: object = None
    _names: Any = None  # the labels of that z, if it had any

    def __init__(
        self, C: Floats, x: Floats, report: Reports, history: list[Any] | None = None
    ) -> None:
        self._C, self._x, self._report, self._history = C, x, report, history

    @lazy
    def C(self) -> Floats:
        """The correlation matrix: exactly symmetric, with a unit diagonal."""
        return self._C

    @lazy
    def x(self) -> Floats:
        """x*, the diagonal of log C."""
        return self._x

    @lazy
    def history(self) -> list[Any] | None:
        """If asked for: the (residual, step) of each point, in lists nested like the batch."""
        return self._history

    def __repr__(self) -> str:
        if np.ndim(self.status) == 0:
            return f"Solution(status={self.status!r}, residual={self.residual:.1e})"
        done = np.count_nonzero(self.converged)
        return f"Solution(batch={np.shape(self.status)}, converged={done})"

    @classmethod
    def _field_names(cls) -> Iterable[str]:
        return FIELDS

    def _tie(self, z: Floats, order: Order) -> None:
        """Remember the z that this solves, without copying it."""
        self._source = z, order, fingerprint(z)
        if self.x is not None:  # a client may have asked for C alone
            self._x_witness = fingerprint(self.x)


_MEMBERS = {**vars(Result), **vars(Inversion), **vars(Solution)}
FIELDS: dict[str, str] = {
    name: _MEMBERS[name].__doc__ or ""
    for name in (
        *("C", "x", "logdet", "status", "converged", "reason", "residual", "positive_definite"),
        *COUNTS,
        *("kernel", "warm_start", "history"),
    )
}
"""The name and description of each field of a Solution, in order."""


def source_of(solution: Solution, order: Order | None) -> tuple[Floats, Order]:
    """The z of a Solution, in `order` or else in the order that it came in, and that order."""
    if solution._source is None or solution.x is None:
        raise InvalidInput("This Solution does not hold its z and x. Pass z itself.")
    z, own, witness = solution._source
    if fingerprint(z) != witness:
        raise InvalidInput(
            "z was changed in place after this Solution was made. Pass z itself, or invert a copy."
        )
    if fingerprint(np.ascontiguousarray(solution.x)) != solution._x_witness:
        raise InvalidInput("The x of this Solution was changed. Pass z itself, or change a copy.")
    if order is None or order == own:
        return z, own
    return vecl(unvecl(z, order=own), order=order), order


def concatenate(parts: Sequence[Solution]) -> Solution:
    """One batch from the consecutive chunks of it."""
    histories = [row for part in parts for row in part._history or ()]
    return Solution(
        np.concatenate([part._C for part in parts]),
        np.concatenate([part._x for part in parts]),
        np.concatenate([part._report for part in parts]),
        None if parts[0]._history is None else histories,
    )
