"""What all results share: a status for each item, and the warning that announces a failure."""

import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from enum import IntEnum
from functools import cache
from typing import Any, Generic, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

from invgft._core.errors import ConvergenceWarning, InvalidInput
from invgft._core.report import REPORT, Fault, Reports, Status
from invgft._core.rules import MAX_Z

Value = TypeVar("Value")

_FAULTS = {
    Fault.Z_NOT_FINITE: "z[{place}] is NaN or infinite. Pass finite numbers.",
    Fault.Z_TOO_LARGE: f"z[{{place}}] is beyond the limit of {MAX_Z:,.0f} in absolute value. "
    "Matrices that float64 can tell from singular stay below about 40.",
    Fault.X0_NOT_FINITE: "x0[{place}] is NaN or infinite. Pass finite numbers, or no x0.",
    Fault.X0_TOO_LARGE: f"x0[{{place}}] is beyond the limit of {MAX_Z:,.0f} n in absolute value. "
    "Pass a nearer start, or no x0.",
}
_LAST_SUCCESS = Status.ROUNDING_FLOOR.value


class lazy(Generic[Value]):
    """A field that is computed when it is first read, unless it was set before.

    Unlike `functools.cached_property` in Python 3.11 it takes no lock, which is slow and which a
    forked child could inherit. And it has no value on the class, so a subclass can list it as a
    field of a dataclass.
    """

    def __init__(self, read: Callable[[Any], Value]) -> None:
        self._read, self.__doc__ = read, read.__doc__

    def __get__(self, result: Any, owner: type) -> Value:
        if result is None:
            raise AttributeError(f"Only an instance of {owner.__name__} has {self._read.__name__}.")
        value = vars(result)[self._read.__name__] = self._read(result)
        return value


class Result:
    """Something computed for each item of a batch, with how that item ended.

    For one item the diagnostics are Python scalars. For a batch they are arrays over the batch
    axes. They stay packed in the kernels' reports until they are read, since a small inversion
    takes less time than building a dozen Python objects, and less memory than three strings.
    """

    _surely_converged = False  # spares a look at the statuses
    _reasons: NDArray[np.object_] | None = None  # where not empty, these replace the usual ones

    @lazy
    def status(self) -> Any:
        """How the item ended."""
        return self._spell("status", Status)

    @lazy
    def converged(self) -> Any:
        """Whether the status is converged or rounding_floor."""
        return self._succeeded(self._column("status"))

    @lazy
    def reason(self) -> Any:
        """Why the item has no reliable answer, with a remedy. Empty if it has one."""
        if self.converged is True:
            return ""
        if self._surely_converged:
            return np.zeros(self._report.shape, str)
        failed = np.flatnonzero(~self._succeeded(self._report["status"]))
        sentences = np.array([self._explain(index) for index in failed.tolist()], np.str_)
        reasons = np.zeros(self._report.size, sentences.dtype)
        reasons[failed] = sentences
        return plain(reasons.reshape(self._report.shape))

    @lazy
    def residual(self) -> Any:
        """max |diag(exp A[x]) - 1| at the returned x, before the diagonal of C is set to 1."""
        return self._column("residual")

    @lazy
    def _report(self) -> Reports:
        """The kernels' report of each item. A result that came as fields packs them again."""
        report = np.zeros(np.shape(self.status), REPORT)
        for status in Status:
            report["status"][np.equal(self.status, status.name.lower())] = status
        for name in ("residual", "logdet"):
            report[name] = vars(self).get(name, np.nan)
        vars(self)["_reasons"] = np.array(self.reason, object)
        return report

    @classmethod
    def _of(cls, report: Reports, **fields: Any) -> Self:
        """A result with the diagnostics in `report`, which has the shape of the batch."""
        result = cls.__new__(cls)
        vars(result).update(fields, _report=report)
        return result

    @classmethod
    def _after(cls, earlier: "Result", batch: tuple[int, ...], **fields: Any) -> Self:
        """A result whose items start with the statuses of `earlier`, broadcast to `batch`."""
        report = np.empty(batch, REPORT)
        report[...] = earlier._report
        if earlier._reasons is not None:
            fields["_reasons"] = np.broadcast_to(earlier._reasons, batch).copy()
        return cls._of(report, _surely_converged=earlier._surely_converged, **fields)

    @classmethod
    def _from_fields(cls, fields: Mapping[str, Any]) -> Self:
        """A result whose fields were unpacked elsewhere. Those that are left out are None."""
        result = cls.__new__(cls)
        vars(result).update(dict.fromkeys(cls._field_names()))
        vars(result).update({name: plain(value) for name, value in fields.items()})
        return result

    @classmethod
    def _field_names(cls) -> Iterable[str]:
        return list(getattr(cls, "__dataclass_fields__", ()))

    def _fields(self, names: Iterable[str]) -> dict[str, Any]:
        """The named fields."""
        return {name: getattr(self, name) for name in names}

    def _fail(
        self, where: NDArray[np.bool_], status: Status, reason: str | Sequence[str] = ""
    ) -> None:
        """Give `status` to the items `where`, except those that have failed already.

        `reason` replaces the status's own sentence. It is one text, or one for each item `where`.
        """
        if not np.count_nonzero(where):
            return
        report = self._report
        where, given = where.reshape(report.shape), np.full(report.shape, "", object)
        given[where] = reason
        where = where & self._succeeded(report["status"])
        report["status"][where] = status
        reasons = np.where(where, given, "" if self._reasons is None else self._reasons)
        vars(self).update(_reasons=reasons, _surely_converged=False)
        for stale in ("status", "converged", "reason"):
            vars(self).pop(stale, None)

    @staticmethod
    def _succeeded(codes: Any) -> Any:
        return codes <= _LAST_SUCCESS

    def _explain(self, index: int) -> str:
        if self._reasons is not None and self._reasons.flat[index]:
            return str(self._reasons.flat[index])
        report: Any = self._report.flat[index]
        template = _FAULTS.get(report["fault"]) or Status(report["status"]).sentence
        return template.format_map(report)

    def _column(self, name: str) -> Any:
        values = self._report[name]
        return values.copy() if values.ndim else values.item()

    def _spell(self, column: str, codes: type[IntEnum]) -> Any:
        values = self._report[column]
        if values.ndim == 0:
            return codes(values.item()).name.lower()
        first, last = (int(values.min()), int(values.max())) if np.count_nonzero(values) else (0, 0)
        if first == last:
            return _spelled(codes, first, last).repeat(values.size).reshape(values.shape)
        return _spelled(codes, first, last).take(values - first)


@cache
def _spelled(codes: type[IntEnum], first: int, last: int) -> NDArray[np.str_]:
    """The names of a range of codes, in strings no wider than those need."""
    return np.array([code.name.lower() for code in codes if first <= code <= last])


def plain(value: Any) -> Any:
    """`value`, or the Python scalar in it if it is an array without axes."""
    return value.item() if getattr(value, "ndim", None) == 0 else value


def warn_failed(result: Result, stacklevel: int = 3) -> None:
    """Raise for a single invalid item, and warn of any other item without a reliable answer."""
    if getattr(result, "_surely_converged", False) or result.converged is True:
        return
    if not (failed := ~np.asarray(result.converged)).any():
        return
    unconverged = np.isin(np.asarray(result.status)[failed], ("max_iterations", "diverged")).all()
    if failed.ndim == 0:
        if result.status == "invalid_input":
            raise InvalidInput(result.reason)
        opening = "The inversion did not converge" if unconverged else "There is no reliable answer"
        message = f"{opening}. {result.reason}"
    else:
        first = tuple(np.argwhere(failed)[0].tolist())
        message = (
            f"{failed.sum()} of {failed.size} items "
            f"{'did not converge' if unconverged else 'got no reliable answer'}. "
            f"Item {first[0] if failed.ndim == 1 else first}: {result.reason[first]}"
        )
    warnings.warn(message, ConvergenceWarning, stacklevel=stacklevel)
