"""The arrays that a derivative or a likelihood gives, with the status of each item."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from invgft._calculus.solved import Pairing, Solved
from invgft._core.arrays import Floats

DIAGNOSTICS = ("status", "converged", "reason", "residual")


@dataclass(frozen=True)
class Record:
    """A public result, whose fields are Python scalars for one item and arrays for a batch."""

    @classmethod
    def _from_fields(cls, fields: Mapping[str, Any]) -> Self:
        """Fields that are left out are None."""
        return cls(*map(plain, map(fields.get, cls.__dataclass_fields__)))


def plain(value: Any) -> Any:
    """`value`, or the Python scalar in it if it is an array without axes."""
    return value.item() if getattr(value, "ndim", None) == 0 else value


@dataclass
class Outcome:
    """Arrays over the batch axes. An item has the status of its z, unless it failed later."""

    arrays: dict[str, Floats]
    status: NDArray[np.str_]
    converged: NDArray[np.bool_]
    reason: NDArray[np.str_]
    residual: Floats

    @classmethod
    def of(cls, solved: Solved, batch: tuple[int, ...], **rows: Floats) -> "Outcome":
        """From arrays with one row for each item of the flattened `batch`."""
        arrays = {name: array.reshape(batch + array.shape[1:]) for name, array in rows.items()}
        diagnostics = [np.asarray(getattr(solved.solution, name)) for name in DIAGNOSTICS]
        if batch != solved.batch:
            diagnostics = [np.broadcast_to(each, batch).copy() for each in diagnostics]
        return cls(arrays, *diagnostics)

    def fail(self, where: NDArray[np.bool_], status: str, reason: str) -> None:
        """Give `status` to the items `where`, except those that have failed already."""
        if np.count_nonzero(where):
            where = where.reshape(self.converged.shape) & self.converged
            self.status = np.where(where, status, self.status)
            self.reason = np.where(where, reason, self.reason)
            self.converged = np.asarray(self.converged & ~where)

    def check_finite(self, pairing: Pairing, name: str) -> None:
        """Fail the items whose operand, called `name`, or whose result is not finite."""
        if not _is_finite(pairing.operands):
            bad = np.zeros(self.converged.size, bool)
            bad[pairing.targets] = _has_gaps(pairing.operands, 1)[pairing.sources]
            self.fail(bad, "invalid_input", f"{name} holds NaN or infinity. Pass finite numbers.")
            for array in self.arrays.values():
                array[bad.reshape(self.converged.shape)] = np.nan
        for array in self.arrays.values():
            if not _is_finite(array):
                self.fail(
                    _has_gaps(array, self.converged.ndim),
                    "overflow",
                    f"The result is beyond the range of float64. Pass a smaller z or {name}.",
                )

    @property
    def fields(self) -> dict[str, NDArray[Any]]:
        """The results and the diagnostics, by name."""
        return self.arrays | {name: getattr(self, name) for name in DIAGNOSTICS}


def _is_finite(array: Floats) -> bool:
    return bool(np.count_nonzero(np.isfinite(array)) == array.size)  # `all` is slower to call


def _has_gaps(array: Floats, batch_axes: int) -> NDArray[np.bool_]:
    return np.asarray(~np.isfinite(array).all(axis=tuple(range(batch_axes, array.ndim))))
