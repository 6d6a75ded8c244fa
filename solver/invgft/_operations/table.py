"""All operations, by name."""

import numpy as np

from invgft._core.rules import LARGEST_IN_LANES
from invgft._operations.blocks import INVERSE_BLOCKS, LOGLIK_BLOCKS
from invgft._operations.calculus import JVP, LOGLIK, VJP
from invgft._operations.filter import SCORE_FILTER
from invgft._operations.maps import FORWARD, INVERSE
from invgft._operations.operation import item_shape

OPERATIONS = {
    each.name: each
    for each in (INVERSE, FORWARD, LOGLIK, JVP, VJP, INVERSE_BLOCKS, LOGLIK_BLOCKS, SCORE_FILTER)
}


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
