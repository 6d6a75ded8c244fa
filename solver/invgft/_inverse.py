"""From z to C: checking the call, and routing each item to a kernel."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, Protocol, Unpack

import numpy as np
from numpy.typing import ArrayLike

from invgft import _cost
from invgft._arrays import Floats, as_floats, as_vectors, fingerprint
from invgft._errors import ConvergenceWarning, InvalidInput
from invgft._lazy import eigen, squaring
from invgft._options import OptionKeywords, Options, check_count
from invgft._report import Start
from invgft._rows import Rows
from invgft._solution import Solution
from invgft._threads import one_blas_thread, over_rows
from invgft._vecl import matrix_size, unvecl

if TYPE_CHECKING:
    from invgft._eigen import Point, Run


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
        z: Shape (..., n(n-1)/2). Any leading axes are batch axes.
        x0: Where to start: shape (..., n), or (n,) for all items.
        threads: The most cores to use for a batch. None means all that are useful.
        tol: The residual to reach. The default is 1e-13.
        max_iter: The cap on outer steps.
        method: "fp+n", or one of the paper's comparators.
        kernel: "eigen" is the paper to the letter, and "squaring" uses matrix products only.
            "auto" is "squaring", with "eigen" for an item that needs it.
        preconditioner: "diagonal", "quadrature" or "auto", for the eigen kernel.
        order: "column" for (2,1), (3,1), ..., or "row" for (2,1), (3,1), (3,2), ...
        history: Record the residual and the kind of each step.

    Raises:
        InvalidInput: For a wrong shape or option, or for a bad value in a single item. In a batch
            a bad item gets its status and NaN results, and a ConvergenceWarning is issued, as for
            any item that does not converge.
    """
    settings = Options.parse(options, ("x0", "threads"))
    check_count("threads", threads, least=1)
    z = as_vectors(z, "z")
    solution = solve(z, None if x0 is None else as_start(x0, z.shape), settings, threads)
    return presented(solution, z, settings)


def as_start(x0: ArrayLike, z_shape: tuple[int, ...]) -> Floats:
    """`x0` with one row for each item of a z of the given shape."""
    x0, shape = as_floats(x0, "x0"), (*z_shape[:-1], matrix_size(z_shape[-1]))
    if x0.shape == shape:
        return x0
    if x0.shape != shape[-1:]:
        wanted = f"{shape}" if len(shape) == 1 else f"{shape}, or {shape[-1:]} for all items"
        raise InvalidInput(f"x0 has shape {x0.shape}, but this z needs {wanted}.")
    return np.broadcast_to(x0, shape)


def presented(solution: Solution, z: Floats, options: Options) -> Solution:
    """`solution` as a public function returns it: tied to its z, and with no silent failure."""
    solution._source = z, options.order, fingerprint(z)
    if not solution._surely_converged:
        announce_failures(solution, stacklevel=4)
    return solution


class Result(Protocol):
    """A result with a status for each item."""

    @property
    def status(self) -> Any: ...
    @property
    def converged(self) -> Any: ...
    @property
    def reason(self) -> Any: ...


def announce_failures(result: Result, stacklevel: int = 3) -> None:
    """Raise for a single invalid item, and warn of any other item that did not converge."""
    if result.converged is True or not (failed := ~np.asarray(result.converged)).any():
        return
    if failed.ndim == 0:
        if result.status == "invalid_input":
            raise InvalidInput(result.reason)
        message = f"The inversion did not converge. {result.reason}"
    else:
        first = tuple(np.argwhere(failed)[0].tolist())
        message = (
            f"{failed.sum()} of {failed.size} items did not converge. "
            f"Item {first[0] if failed.ndim == 1 else first}: {result.reason[first]}"
        )
    warnings.warn(message, ConvergenceWarning, stacklevel=stacklevel)


def solve(z: Floats, x0: Floats | None, options: Options, threads: int | None = 1) -> Solution:
    """`inverse` for arguments that are already checked. A failed item only gets its status."""
    rows = Rows.of(z, options.history)
    starts = None if x0 is None else x0.reshape(rows.x.shape)
    if z.ndim == 1:
        converged = _solve_rows(rows, starts, options, alone=True)
    else:
        converged = _solve_in_chunks(rows, starts, options, threads)
    solution = rows.solution(z.shape[:-1])
    solution._surely_converged = converged and x0 is None
    return solution


def _solve_in_chunks(
    rows: Rows, starts: Floats | None, options: Options, threads: int | None
) -> bool:
    def work(chunk: slice) -> bool:
        return _solve_rows(rows.part(chunk), None if starts is None else starts[chunk], options)

    m, n = rows.x.shape
    return all(over_rows(work, m, _cost.seconds(n, options), threads))


def _solve_rows(rows: Rows, starts: Floats | None, options: Options, alone: bool = False) -> bool:
    """True means that the squaring kernel solved all that it was given."""
    if starts is not None:
        rows.start_from(starts, Start.GIVEN)
    if not options.needs_eigen and (
        squaring.solve_singly(rows, options) if alone else squaring.solve_batch(rows, options)
    ):
        return True
    solve_rest(rows, options, partial(_given_start, starts))
    return False


def _given_start(starts: Floats | None, run: "Run", row: int) -> Floats:
    return np.zeros(len(run.Z)) if starts is None else starts[row]


def solve_rest(
    rows: Rows, options: Options, start: Callable[["Run", int], Floats]
) -> "Point | None":
    """Refuse the unsolved items that are invalid, and give the others to the eigen kernel.

    `start` gives the first x for a run and its row. Returns the best point of the last run.
    """
    rows.refuse_bad_z()
    left, point = rows.unsolved(), None
    if options.kernel == "squaring":
        rows.erase(left[np.isnan(rows.reports["residual"][left])])
    elif left.size:
        with one_blas_thread():
            for i in left.tolist():
                run = eigen.Run(unvecl(rows.z[i], order=options.order), options)
                eigen.solve(run, start(run, i))
                run.write(rows.C[i], rows.x[i], rows.reports[i])
                point = run.best
                if rows.histories is not None:
                    rows.histories[i][:] = run.history
    return point


def warm_up() -> None:
    """Load the kernels of `inverse`, compiling those that this installation has not compiled."""
    inverse(np.zeros(3))
    inverse(np.zeros((1, 3)))
    inverse(np.zeros(3), kernel="eigen")
