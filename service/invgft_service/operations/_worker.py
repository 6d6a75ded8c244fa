"""The one function through which workers run every operation."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from invgft import loglik
from invgft._door import LARGEST_IN_LANES, OPERATIONS, Fields, Operation, as_floats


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


def warm_up() -> None:
    """Run each operation's example, so that no request waits for an import or a compilation."""
    large = LARGEST_IN_LANES + 1  # the examples are small, and so miss two kernels
    loglik(np.zeros(large * (large - 1) // 2), np.zeros(large))
    for operation in OPERATIONS.values():
        given = dict(operation.example)
        arrays = {name: np.array([given.pop(name)]) for name in operation.inputs if name in given}
        run(arrays, operation, operation.options(**given), ())
