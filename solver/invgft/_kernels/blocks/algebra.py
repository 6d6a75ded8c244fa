"""What the algorithms need beyond arithmetic, in NumPy. `compiled.blocks` has a twin of each.

A K x K matrix may have longer rows, which fill SIMD vectors. That padding may hold anything.
`memory` is the scratch of the compiled twins.
"""

from typing import Any, TypeAlias

import numpy as np

from invgft._core.threads import check_interrupt
from invgft._kernels.spectral.density import density_at, density_for

Array: TypeAlias = Any

LARGEST_WITHOUT_LAPACK = 100  # beyond this K the compiled twins call LAPACK too


def decompose(memory: Any, A: Array, lam: Array, Q: Array, Qt: Array) -> None:
    """Write the eigenvalues of the symmetric `A`, its eigenvectors Q, and Q'. `A` is lost."""
    check_interrupt()
    lam[:], Q[:] = np.linalg.eigh(A)
    Qt[:] = Q.T


def multiply(memory: Any, out: Array, A: Array, B: Array) -> None:
    """out = A' B."""
    np.matmul(A.T, B, out=out)


def log_density(memory: Any, n: int, df: float, q: float, logdet: float) -> float:
    """That of a t with `df` degrees of freedom, or for infinity of a Gaussian."""
    return float(density_at(density_for(n, np.float64(df)), np.log(q), logdet).value)
