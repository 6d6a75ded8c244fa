"""From z to C: checking the call, and routing each item to a kernel."""

import math
import warnings
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from invgft import _cost
from invgft._arrays import Floats, as_floats
from invgft._errors import ConvergenceWarning, InvalidInput
from invgft._options import OptionKeywords, Options, check_count
from invgft._report import REPORT, Fault, KernelUsed, Start, Status
from invgft._rules import MAX_Z
from invgft._solution import Solution
from invgft._threads import one_blas_thread, over_rows
from invgft._vecl import matrix_size, unvecl


def inverse(
    z: ArrayLike,
    *,
    x0: ArrayLike | None = None,
    threads: int | None = None,
    **options: Unpack[OptionKeywords],
) -> Solution:
    """Find the correlation matrix C whose logarithm has the below-diagonal elements `z`."""
    settings = Options.parse(options, also=("x0", "threads"))
    check_count("threads", threads, least=1)
    z = np.atleast_1d(as_floats(z, "z"))
    solution = solve(z, None if x0 is None else as_start(x0, z.shape), settings, threads)
    announce_failures(solution)
    return solution


def as_start(x0: ArrayLike, z_shape: tuple[int, ...]) -> Floats:
    """`x0` with one row for each item of a z of the given shape."""
    x0, shape = as_floats(x0, "x0"), (*z_shape[:-1], matrix_size(z_shape[-1]))
    if x0.shape == shape:
        return x0
    if x0.shape != shape[-1:]:
        wanted = f"{shape}" if len(shape) == 1 else f"{shape}, or {shape[-1:]} for all items"
        raise InvalidInput(f"x0 has shape {x0.shape}, but this z needs {wanted}.")
    return np.broadcast_to(x0, shape)


def announce_failures(solution: Solution) -> None:
    """Raise for a single invalid item, and warn of any other item that did not converge."""
    failed = ~np.asarray(solution.converged)
    if not failed.any():
        return
    if failed.ndim == 0:
        if solution.status == "invalid_input":
            raise InvalidInput(solution.reason)
        message = f"The inversion did not converge. {solution.reason}"
    else:
        first = tuple(np.argwhere(failed)[0].tolist())
        message = (
            f"{failed.sum()} of {failed.size} items did not converge. "
            f"Item {first[0] if failed.ndim == 1 else first}: {solution.reason[first]}"
        )
    warnings.warn(message, ConvergenceWarning, stacklevel=3)


def solve(z: Floats, x0: Floats | None, options: Options, threads: int | None = 1) -> Solution:
    """`inverse` for arguments that are already checked. A failed item only gets its status."""
    from invgft import _eigen

    batch, n = z.shape[:-1], matrix_size(z.shape[-1])
    m = math.prod(batch)
    z = z.reshape(m, z.shape[-1])
    starts = np.zeros((m, n)) if x0 is None else x0.reshape(m, n)
    C, x, report = np.empty((m, n, n)), np.empty((m, n)), np.zeros(m, REPORT)
    report["warm_start"] = Start.COLD if x0 is None else Start.GIVEN
    histories: list[Any] = [[] for _ in range(m)]

    def work(rows: slice) -> None:
        for i in range(rows.start, rows.stop):
            if not np.abs(z[i]).max(initial=0) <= MAX_Z:
                C[i] = x[i] = report[i]["logdet"] = report[i]["residual"] = np.nan
                report[i]["status"], report[i]["kernel"] = Status.INVALID_INPUT, KernelUsed.NONE
                place = report[i]["place"] = np.argmin(np.abs(z[i]) <= MAX_Z)
                report[i]["fault"] = Fault.Z_NOT_FINITE + np.isfinite(z[i, place])
                continue
            run = _eigen.Run(unvecl(z[i], order=options.order), options)
            _eigen.solve(run, starts[i])
            run.write(C[i], x[i], report[i])
            histories[i] = run.history

    with one_blas_thread():
        over_rows(work, m, _cost.seconds(n, options), threads)
    history = (histories if batch else histories[0]) if options.history else None
    return Solution(C.reshape(*batch, n, n), x.reshape(*batch, n), report.reshape(batch), history)


def warm_up() -> None:
    """Load every kernel, compiling those that this installation has not compiled yet."""
    inverse(np.zeros(3), kernel="eigen")
