"""Running an algorithm of `_kernels.blocks`: compiled where that is possible, else as it stands."""

from collections.abc import Callable
from contextlib import nullcontext
from typing import TYPE_CHECKING, Any

import numpy as np

from invgft._core.arrays import Floats
from invgft._core.threads import one_blas_thread
from invgft._kernels.blocks.algebra import LARGEST_WITHOUT_LAPACK
from invgft._kernels.blocks.point import new_point
from invgft._kernels.lazy import LazyKernels, Unavailable

if TYPE_CHECKING:
    from invgft._kernels.compiled import blocks as compiled
else:
    compiled = LazyKernels("invgft._kernels.compiled.blocks")

_NO_LIMIT = nullcontext()


def run(algorithm: Callable[..., int], sizes: Floats, *arguments: Any) -> int:
    """Call `algorithm` with a new point for groups of these sizes, and then `arguments`."""
    K = len(sizes)
    try:
        with one_blas_thread() if K > LARGEST_WITHOUT_LAPACK else _NO_LIMIT:
            return int(getattr(compiled, algorithm.__name__).run(sizes, *arguments))
    except Unavailable:
        with one_blas_thread(), np.errstate(all="ignore"):  # a breakdown shows in the status
            return int(algorithm(new_point(sizes, K, None), *arguments))


def block_seconds(K: int) -> float:
    """A rough time to invert one item on one core."""
    return 1e-6 + 2e-7 * K**2 + 3e-9 * K**3
