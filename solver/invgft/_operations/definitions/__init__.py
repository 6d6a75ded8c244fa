"""The operations. Each `Operation` in a file of this folder is found, and needs no listing."""

import importlib
import pkgutil
from collections.abc import Iterator

import numpy as np

from invgft._core.rules import LARGEST_IN_LANES
from invgft._operations.definitions.calculus import JVP, LOGLIK, VJP
from invgft._operations.definitions.maps import INVERSE
from invgft._operations.operation import Operation, item_shape


def _defined() -> Iterator[Operation]:
    for file in pkgutil.iter_modules(__path__, f"{__name__}."):
        members = vars(importlib.import_module(file.name)).values()
        yield from (member for member in members if isinstance(member, Operation))


OPERATIONS = {each.name: each for each in (INVERSE, *sorted(_defined(), key=lambda x: x.path))}
"""By name. The busiest comes first, since routes are tried in this order."""


def warm_up() -> None:
    """Run every operation once, so that no later call waits for an import or a compilation."""
    for operation in OPERATIONS.values():
        given = dict(operation.example)
        names = [name for name in operation.inputs if name in given]
        arrays = {name: np.array([given.pop(name)], np.float64) for name in names}
        operation.compute(arrays, operation.options(**given))
    INVERSE.compute({"z": np.zeros((1, 3))}, INVERSE.options(kernel="eigen"))
    # The examples are small, and larger matrices have kernels of their own.
    for operation in (LOGLIK, JVP, VJP):
        arrays = {
            name: np.zeros((1, *item_shape(spec.axes, LARGEST_IN_LANES + 1)))
            for name, spec in operation.inputs.items()
        }
        operation.compute(arrays, operation.options())
