"""Between the library's Solution and the arrays that travel."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from invgft import Solution
from invgft._arrays import as_floats
from invgft._vecl import Order


def as_solution(fields: Mapping[str, Any], z: ArrayLike, order: Order) -> Solution:
    """The Solution of `z`, as the library would have made it."""
    scalars = {name: each.item() for name, each in fields.items() if getattr(each, "ndim", 1) == 0}
    solution: Any = Solution._from_fields({**fields, **scalars})
    z = np.atleast_1d(as_floats(z, "z"))
    z = np.broadcast_to(z, fields["status"].shape + z.shape[-1:]).copy()
    z.flags.writeable = False
    solution._source = z, order
    return solution  # type: ignore[no-any-return]
