"""The one function through which workers run every operation."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from invgft._operations import Fields, Operation, as_floats


@dataclass(frozen=True, eq=False)
class Shared:
    """What all items of one request have in common: arrays of one row, and labels.

    It equals only itself, which keeps the pool from merging that request with another.
    """

    values: Fields


def run(
    columns: Fields,
    operation: Operation,
    options: Any,
    wanted: tuple[str, ...],
    shared: Shared | None = None,
) -> Fields:
    """The `wanted` fields of an operation, for a chunk of items."""
    common = shared.values if shared else {}
    arrays = {
        key: as_floats(value, key) if isinstance(value, np.ndarray) else value
        for key, value in {**columns, **common, "shared": frozenset(common)}.items()
    }
    fields = operation.compute(arrays, options)
    return {key: fields[key] for key in wanted}
