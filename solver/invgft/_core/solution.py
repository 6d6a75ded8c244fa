"""The result of an inversion."""

from collections.abc import Callable, Mapping, Sequence
from enum import IntEnum
from functools import cache
from typing import Any, Generic, NamedTuple, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

from invgft._core.arrays import Floats
from invgft._core.report import Fault, KernelUsed, Reports, Start, Status
from invgft._core.rules import MAX_Z
from invgft._core.vecl import Order

Value = TypeVar("Value")

_REASONS = {
    Status.MAX_ITERATIONS: "The residual was still {residual:.1e} after {iterations} iterations. "
    "Raise max_iter or tol.",
    Status.DIVERGED: "The iteration broke down after {iterations} iterations. "
    "Use the default method and kernel.",
}
_FAULTS = {
    Fault.Z_NOT_FINITE: "z[{place}] is NaN or infinite. Pass finite numbers.",
    Fault.Z_TOO_LARGE: f"z[{{place}}] is beyond the limit of {MAX_Z:,.0f} in absolute value. "
    "Matrices that float64 can tell from singular stay below about 40.",
    Fault.X0_NOT_FINITE: "x0[{place}] is NaN or infinite. Pass finite numbers, or no x0.",
    Fault.X0_TOO_LARGE: f"x0[{{place}}] is beyond the limit of {MAX_Z:,.0f} n in absolute value. "
    "Pass a nearer start, or no x0.",
}


class Iterate(NamedTuple):
    """One point of a history: its residual, and the kind of step that led to it."""

    residual: float
    step: str


class _field(Generic[Value]):
    """`functools.cached_property` without the lock that makes it slow in Python 3.11."""

    def __init__(self, read: Callable[[Any], Value]) -> None:
        self._read, self.__doc__ = read, read.__doc__

    def __get__(self, solution: Any, owner: type) -> Value:
        if solution is None:
            return self  # type: ignore[return-value]
        value = vars(solution)[self._read.__name__] = self._read(solution)
        return value


class Solution:
    """The correlation matrices for some z, with the status and the work of each.

    For one item the diagnostics are Python scalars. For a batch they are arrays over the batch
    axes, in the order of the input. The library makes Solutions; callers only read them.
    """

    # For the derivatives: the caller's own z, which is not copied, its order and its fingerprint.
    _source: tuple[Floats, Order, object] | None = None
    _surely_converged = False  # spares a look at the statuses

    # The diagnostics stay packed until they are read: a small inversion takes less time than
    # building a dozen Python objects, and less memory than three strings.
    def __init__(
        self, C: Floats, x: Floats, report: Reports, history: list[Any] | None = None
    ) -> None:
        self._C, self._x, self._report, self._history = C, x, report, history

    @_field
    def C(self) -> Floats:
        """The correlation matrix: exactly symmetric, with a unit diagonal."""
        return self._C

    @_field
    def x(self) -> Floats:
        """x*, the diagonal of log C."""
        return self._x

    @_field
    def logdet(self) -> Any:
        """log det C, the sum of x."""
        return self._column("logdet")

    @_field
    def status(self) -> Any:
        """converged, rounding_floor, max_iterations, diverged or invalid_input."""
        return self._names("status", Status)

    @_field
    def converged(self) -> Any:
        """Whether the status is converged or rounding_floor."""
        return self._column("status") <= Status.ROUNDING_FLOOR.value

    @_field
    def reason(self) -> Any:
        """Why the item did not converge, with a remedy. Empty if it did."""
        if self.converged is True:
            return ""
        if self._surely_converged:
            return np.zeros(self._report.shape, str)
        reports = self._report.reshape(-1)
        failed = np.flatnonzero(reports["status"] > Status.ROUNDING_FLOOR)
        sentences = np.array([explain(reports[index]) for index in failed], dtype=str)
        reasons = np.zeros(len(reports), sentences.dtype)
        reasons[failed] = sentences
        return _plain(reasons.reshape(self._report.shape))

    @_field
    def residual(self) -> Any:
        """max |diag(exp A[x]) - 1| at the returned x, before the diagonal of C is set to 1."""
        return self._column("residual")

    @_field
    def positive_definite(self) -> Any:
        """True promises that a Cholesky factorization of C succeeds."""
        return self._column("positive_definite")

    @_field
    def iterations(self) -> Any:
        """Outer steps taken."""
        return self._column("iterations")

    @_field
    def evaluations(self) -> Any:
        """Points evaluated, line-search trials included."""
        return self._column("evaluations")

    @_field
    def eigendecompositions(self) -> Any:
        """Eigendecompositions computed."""
        return self._column("eigendecompositions")

    @_field
    def hessian_products(self) -> Any:
        """Hessian-vector products computed."""
        return self._column("hessian_products")

    @_field
    def matrix_products(self) -> Any:
        """Products of two n x n matrices computed, in either precision."""
        return self._column("matrix_products")

    @_field
    def kernel(self) -> Any:
        """The kernel that finished the item: squaring or eigen, or none for invalid input."""
        return self._names("kernel", KernelUsed)

    @_field
    def warm_start(self) -> Any:
        """Where the first point came from: cold, given, previous or predictor."""
        return self._names("warm_start", Start)

    @_field
    def history(self) -> list[Any] | None:
        """If asked for: the (residual, step) of each point, in lists nested like the batch."""
        return self._history

    def __repr__(self) -> str:
        if np.ndim(self.status) == 0:
            return f"Solution(status={self.status!r}, residual={self.residual:.1e})"
        done = np.count_nonzero(self.converged)
        return f"Solution(batch={np.shape(self.status)}, converged={done})"

    @classmethod
    def _from_fields(cls, fields: Mapping[str, Any]) -> Self:
        """A Solution whose fields were unpacked elsewhere. Those left out are None."""
        solution = cls.__new__(cls)
        vars(solution).update({name: fields.get(name) for name in FIELDS})
        return solution

    def _column(self, name: str) -> Any:
        values = self._report[name]
        return values.copy() if values.ndim else values.item()

    def _names(self, column: str, codes: type[IntEnum]) -> Any:
        values = self._report[column]
        if values.ndim == 0:
            return codes(values.item()).name.lower()
        if not np.count_nonzero(values):
            return _spelled(codes, 0).repeat(values.size).reshape(values.shape)
        return _spelled(codes, int(values.max())).take(values)


FIELDS = {
    name: member.__doc__ or ""
    for name, member in vars(Solution).items()
    if isinstance(member, _field)
}
"""The name and description of each field of a Solution, in order."""


def explain(report: np.void) -> str:
    """The cause and the remedy for an item that did not converge."""
    template = _FAULTS.get(report["fault"]) or _REASONS[report["status"]]
    return template.format_map(report)


def concatenate(parts: Sequence[Solution]) -> Solution:
    """One batch from the consecutive chunks of it."""
    histories = [row for part in parts for row in part._history or ()]
    return Solution(
        np.concatenate([part._C for part in parts]),
        np.concatenate([part._x for part in parts]),
        np.concatenate([part._report for part in parts]),
        None if parts[0]._history is None else histories,
    )


@cache
def _spelled(codes: type[IntEnum], last: int) -> NDArray[np.str_]:
    """The names up to `last`, in strings no wider than those need."""
    return np.array([code.name.lower() for code in codes if code <= last])


def _plain(values: Any) -> Any:
    return values.item() if values.ndim == 0 else values
