"""Between the library's Solution and the arrays that travel."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from invgft import Solution
from invgft._operations import Order, as_floats
from invgft._operations.labels import Names


def as_solution(
    fields: Mapping[str, Any], z: ArrayLike, order: Order, names: Names | None
) -> Solution:
    """The Solution of `z`, as the library would have made it."""
    solution = Solution._from_fields(fields)
    given = np.atleast_1d(as_floats(z, "z"))
    given = np.ascontiguousarray(np.broadcast_to(given, fields["status"].shape + given.shape[-1:]))
    solution._tie(given, order)
    solution._names = names
    return solution
