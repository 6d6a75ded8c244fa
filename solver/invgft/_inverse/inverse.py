"""From z to C: checking the call, and reporting its failures."""

from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike

from invgft._core.arrays import Floats, as_floats
from invgft._core.errors import InvalidInput
from invgft._core.options import OptionKeywords, Options, check_count
from invgft._core.result import warn_failed
from invgft._core.solution import Solution
from invgft._core.vecl import matrix_size
from invgft._inverse.solve import solve
from invgft._tables.arguments import read_z, unlabel
from invgft._tables.labelled import label_fields


def inverse(
    z: ArrayLike,
    *,
    x0: ArrayLike | None = None,
    threads: int | None = None,
    **options: Unpack[OptionKeywords],
) -> Solution:
    """Find the correlation matrix C whose logarithm has the below-diagonal elements `z`.

    With A[x] the symmetric matrix that has `z` off its diagonal and x on it, C = exp A[x*] for the
    one x* that gives C a unit diagonal. The iteration is GFT-FP+N (Archakov and Hansen, 2026). It
    stops when max |diag(exp A[x]) - 1| < `tol`, or when rounding keeps that from falling.

    Args:
        z: Shape (..., n(n-1)/2). Any leading axes are batch axes. If its labels name the
            pairs, they must agree with `order`.
        x0: Where to start: shape (..., n), or (n,) for all items.
        threads: The most cores to use. None means all that are useful.
        tol: The residual to reach. The default is 1e-13.
        max_iter: The cap on outer steps.
        method: "fp+n", or one of the paper's comparators.
        kernel: "eigen" is the paper to the letter, and "squaring" uses matrix products only.
            "array" is "squaring" in NumPy, with no compiler. "auto" is "squaring", with "array"
            until that is compiled, and "eigen" for an item that needs it.
        preconditioner: "diagonal", "quadrature" or "auto", for the eigen kernel.
        order: "column" for (2,1), (3,1), ..., or "row" for (2,1), (3,1), (3,2), ...
        history: Record the residual and the kind of each step.
        variant: Switches from the paper's experiments, such as "gradient,phase".

    Returns:
        A Solution: C of shape (..., n, n), x of shape (..., n), and each item's status and counts.
        C and x keep the labels of `z`.

    Raises:
        InvalidInput: For a wrong shape or option, for correlation matrices in place of `z`, or for
            a bad value in a single item. In a batch a bad item gets its status and NaN results, and
            a ConvergenceWarning is issued, as for any item that does not converge.
    """
    settings = Options.parse(options, ("x0", "threads"))
    check_count("threads", threads, least=1)
    z, names = read_z(z, settings.order)
    start = None if x0 is None else as_start(unlabel(x0, "x0", "n", names)[0], z.shape)
    solution = solve(z, start, settings, threads)
    if names:
        solution._names = names
    return finalize(solution, z, settings)


def as_start(x0: ArrayLike, z_shape: tuple[int, ...]) -> Floats:
    """`x0` with one row for each item of a z of the given shape."""
    x0, shape = as_floats(x0, "x0"), (*z_shape[:-1], matrix_size(z_shape[-1]))
    if x0.shape == shape:
        return x0
    if x0.shape != shape[-1:]:
        wanted = f"{shape}" if len(shape) == 1 else f"{shape}, or {shape[-1:]} for all items"
        raise InvalidInput(f"x0 has shape {x0.shape}, but this z needs {wanted}.")
    return np.broadcast_to(x0, shape)


def finalize(solution: Solution, z: Floats, options: Options) -> Solution:
    """`solution` as a public function returns it: tied to its z, labelled, and never silent."""
    solution._tie(z, options.order)
    if solution._names:
        label_fields(solution, solution._names, C="nn", x="n")
    warn_failed(solution, stacklevel=4)
    return solution
