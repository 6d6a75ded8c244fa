"""Inverting one z after another from compiled code, each from the solution before it.

All that is carried between steps lies in the caller's `work`, which starts as zeros: the report of
the last step, its x and the factor of its Hessian. Scratch memory follows them.
"""

from typing import Any

import numpy as np

from invgft._core.report import REPORT, Start, Status
from invgft._kernels.compiled.cpu import CACHE_LINE
from invgft._kernels.compiled.jit import arithmetic, array, entry, inline, kernel
from invgft._kernels.compiled.panels.problem import factor_bytes, scratch_bytes
from invgft._kernels.compiled.panels.solve import LONG_PATIENCE, solve_in_team

TOL, MAX_ITERATIONS = 1e-13, 500  # the defaults of `inverse`
REPORT_BYTES = REPORT.itemsize


@arithmetic
def whole_lines(size: int) -> int:
    """`size` rounded up, so that what follows it starts a cache line."""
    return -(-size // CACHE_LINE) * CACHE_LINE


@arithmetic
def work_bytes(n: int) -> int:
    kept = whole_lines(REPORT_BYTES) + whole_lines(8 * n) + whole_lines(factor_bytes(n))
    return kept + whole_lines(scratch_bytes(n))


@inline
def split(memory: Any, size: int) -> tuple[Any, Any]:
    """The first `size` bytes, and the rest from the next cache line on."""
    return memory[:size], memory[whole_lines(size) :]


@inline
def last_report(work: Any) -> Any:
    """The report of the last inversion in `work`, with its residual and its counts."""
    return work[:REPORT_BYTES].view(REPORT)[0]


@kernel
def _attempt(z: Any, C: Any, x: Any, work: Any, warm: bool) -> int:
    n = len(x)
    header, rest = split(work, REPORT_BYTES)
    start, rest = split(rest, 8 * n)
    factor, rest = split(rest, factor_bytes(n))
    for k in range(REPORT_BYTES):
        header[k] = 0
    reports, solved = header.view(REPORT), start.view(np.float64)[None]
    report = reports[0]
    report.status = Status.UNSOLVED.value
    report.warm_start = Start.PREDICTOR.value if warm else Start.COLD.value
    memory, history = rest[: scratch_bytes(n)], solved[:0]
    given = z[None], C[None], solved, reports, history, memory, factor
    solve_in_team(*given, TOL, MAX_ITERATIONS, False, False, LONG_PATIENCE, memory[:0])
    for i in range(n):
        x[i] = solved[0, i]
    if report.status == Status.UNSOLVED.value:
        report.status = Status.INVALID_INPUT.value
    return int(report.status)


@entry(
    "one step of a recursion",
    array(np.float64, 1, readonly=True),
    array(np.float64, 2),
    array(np.float64, 1),
    array(np.uint8, 1),
)
def invert(z: Any, C: Any, x: Any, work: Any) -> int:
    """Fill C and x, and give 0. Or else fill them with NaN, and give the Status of the failure.

    The shapes are taken on trust. `work` has at least `work_bytes(n)` bytes.
    """
    last, success = last_report(work), Status.ROUNDING_FLOOR.value
    warm = last.evaluations > 0 and last.status <= success
    status = _attempt(z, C, x, work, warm)
    if warm and status > success:
        status = _attempt(z, C, x, work, False)
    if status <= success:
        return 0
    for i in range(len(x)):
        x[i] = np.nan
        for j in range(len(x)):
            C[i, j] = np.nan
    return status
