"""The fixed-size record that every kernel fills in for an item, and the codes in it."""

from enum import IntEnum
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray


class Status(IntEnum):
    """How an item ended, in any operation. Users see the name in lower case."""

    CONVERGED = 0
    ROUNDING_FLOOR = 1  # counts as converged too, so success is `status <= ROUNDING_FLOOR`
    MAX_ITERATIONS = 2
    DIVERGED = 3
    INVALID_INPUT = 4
    ILL_CONDITIONED = 5
    OVERFLOW = 6
    OK = 7  # this and the next are the successes of `forward`, which does not iterate
    REPAIRED = 8
    UNSOLVED = 9  # no kernel has finished the item yet

    @property
    def sentence(self) -> str:
        """The cause of a failure and its remedy, with the columns of a report in braces."""
        return _SENTENCES.get(self, "")


_SENTENCES = {
    Status.MAX_ITERATIONS: "The residual was still {residual:.1e} after {iterations} iterations. "
    "Raise max_iter or tol.",
    Status.DIVERGED: "The iteration broke down after {iterations} iterations. "
    "Use the default method and kernel.",
    Status.INVALID_INPUT: "The input cannot be used. Pass finite numbers.",
    Status.ILL_CONDITIONED: "C is so near singular that the result may have fewer than six "
    "correct digits. Use a z nearer to zero, or lower tol.",
    Status.OVERFLOW: "The result is beyond the range of float64. Pass smaller numbers.",
    Status.UNSOLVED: "No kernel that these options allow could take the item. Leave kernel out.",
}


class KernelUsed(IntEnum):
    """The kernel that finished an item. An invalid item reaches none."""

    SQUARING = 0
    EIGEN = 1
    NONE = 2
    ARRAY = 3


class Start(IntEnum):
    """Where an item's first point came from."""

    COLD = 0
    GIVEN = 1
    PREVIOUS = 2
    PREDICTOR = 3


class Move(IntEnum):
    """The kind of step that led to a point of the history."""

    START = 0
    NEWTON = 1
    DAMPED_NEWTON = 2
    FIXED_POINT = 3
    QUASI_NEWTON = 4


class Fault(IntEnum):
    """Why an item is invalid."""

    NONE = 0
    Z_NOT_FINITE = 1
    Z_TOO_LARGE = 2
    X0_NOT_FINITE = 3
    X0_TOO_LARGE = 4


COUNTS = ("iterations", "evaluations", "eigendecompositions", "hessian_products", "matrix_products")

# All zeros is a cold item that the squaring kernel solved with no work.
REPORT = np.dtype(
    [
        ("logdet", np.float64),
        ("residual", np.float64),
        *((count, np.int32) for count in COUNTS),
        ("place", np.int32),  # the element of z or x0 that has the fault
        ("fault", np.uint8),
        ("status", np.uint8),
        ("kernel", np.uint8),
        ("warm_start", np.uint8),
        ("positive_definite", np.bool_),
    ],
    align=True,
)

Reports: TypeAlias = NDArray[np.void]
