"""Running the formulas of `spectral`: compiled where that is possible and pays, else in NumPy."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from invgft._core.arrays import Floats
from invgft._core.options import Kernel
from invgft._core.rules import LARGEST_IN_LANES
from invgft._core.threads import THREAD_SECONDS, one_blas_thread, over_rows
from invgft._kernels.availability import waiting
from invgft._kernels.compiled.memory import Scratch
from invgft._kernels.lazy import LazyKernels, Unavailable
from invgft._kernels.spectral import algebra, formulas, logarithm
from invgft._kernels.spectral.formulas import Formula as Formula
from invgft._kernels.spectral.state import PLACES

if TYPE_CHECKING:
    from invgft._kernels.compiled.spectral import entries
else:
    entries = LazyKernels("invgft._kernels.compiled.spectral.entries")

Codes: TypeAlias = NDArray[np.uint8]
Index: TypeAlias = NDArray[np.intp]

UNUSED = np.empty((1, 0))  # an operand that is absent, or a result that is not wanted
ALIGNED = np.empty((0, PLACES), np.intp)  # the index that puts item k in row k of everything

# Beyond these n, NumPy and LAPACK are about as fast, and Ctrl-C need not wait for a whole item.
LARGEST_COMPILED, LARGEST_LOGARITHM = 300, 200
GROUP_ENTRIES = 2**15  # in one matrix of a NumPy group: enough to hide Python's overhead
REUSE = 4  # the operands of a z are cut into runs of at least this many times its own cost

_SECOND_ORDER = Formula.SECOND, Formula.LOGLIK_HVP
_SCRATCH = {
    False: Scratch(lambda n: entries.scratch_bytes(n, False)),
    True: Scratch(lambda n: entries.scratch_bytes(n, True)),
}


def decomposition_seconds(n: int) -> float:
    """The time to prepare one z for its operands, within a factor of about three."""
    return 1e-7 + 8e-9 * n**2 + 4e-10 * n**3


def operand_seconds(n: int, formula: Formula, gradient: bool = True) -> float:
    """The time for each operand after that. Without a `gradient` a likelihood needs no product."""
    if formula == Formula.LOGLIK_TERM or (formula == Formula.LOGLIK and not gradient):
        return 3e-8 + 2e-10 * n**2
    products = 5e-8 + 2e-9 * n**2 + 1.2e-10 * n**3
    by_quadrature = formula in _SECOND_ORDER or (formula == Formula.LOG_DET and gradient)
    return 8 * products if by_quadrature else products


def derive(
    formula: Formula,
    given: tuple[Floats, ...],
    results: tuple[Floats, ...],
    status: Codes,
    by_row: bool,
    single: bool,
    threads: int | None = 1,
    index: Index = ALIGNED,
    kernel: Kernel = "auto",
) -> bool:
    """`formulas.run` on C-ordered arrays. It tells whether any item was marked in `status`.

    `single` asks for the layout that suits a single item. The layout depends on that and on n only,
    so no result depends on how a batch is cut. The `kernel` "array" asks for NumPy, and
    "squaring" waits for the compiled formulas.
    """
    items, n = len(index) or len(status), given[1].shape[1]
    compiled = n <= LARGEST_COMPILED and kernel != "array"
    if compiled and kernel == "squaring":
        with suppress(Unavailable), waiting():
            entries.derive.load()
    how = by_row, single, compiled
    if items == 1:
        return _run(formula, given, results, status, index, how)
    if not items:
        return False

    shared = max(1, items // len(given[0]))
    once, each = decomposition_seconds(n), operand_seconds(n, formula, results[1].size > 0)
    if len(given[0]) * once + items * each < THREAD_SECONDS:
        return _run(formula, given, results, status, index, how)
    run = min(shared, 1 + int(REUSE * once / each))

    def work(runs: slice) -> bool:
        rows = slice(runs.start * run, runs.stop * run)
        if len(index):
            return _run(formula, given, results, status, index[rows], how)
        return _run(formula, _cut(given, rows), _cut(results, rows), status[rows], index, how)

    return any(over_rows(work, -(-items // run), run * (each + once / shared), threads))


def _cut(tables: Sequence[Floats], rows: slice) -> tuple[Floats, ...]:
    return tuple(table if len(table) == 1 else table[rows] for table in tables)


def _run(
    formula: Formula, given: Any, results: Any, status: Codes, index: Index, how: tuple[bool, ...]
) -> bool:
    n, (by_row, single, compiled) = given[1].shape[1], how
    if compiled:
        single = single or n > LARGEST_IN_LANES
        try:
            memory = _SCRATCH[single].take(n)
            return bool(
                entries.derive.run(formula, given, results, status, index, by_row, single, memory)
            )
        except Unavailable:
            pass
    items = len(index) or len(status)
    with repeatable(n), np.errstate(all="ignore"):  # what is not finite is marked by item
        formulas.run(_new_spectrum(n, items, by_row, status), formula, given, results, index, items)
    return bool(status.any())


def repeatable(n: int) -> AbstractContextManager[None]:
    """Hold BLAS to one thread. For small matrices it takes no more, and asking is slow."""
    return one_blas_thread() if n > LARGEST_IN_LANES else nullcontext()


def _new_spectrum(n: int, items: int, by_row: bool, status: Codes) -> Any:
    return algebra.new_spectrum(n, max(1, min(items, GROUP_ENTRIES // n**2)), by_row, status)


def logarithms(C: Floats, by_row: bool, single: bool) -> tuple[Floats, Floats, Floats]:
    """For m matrices: z, x, and the rows least, largest and defect of `logarithm.run`."""
    m, n, _ = C.shape
    z, x, rest = np.empty((m, n * (n - 1) // 2)), np.empty((m, n)), np.empty((3, m, 1))
    C, status = np.ascontiguousarray(C.reshape(m, n * n), np.float64), np.zeros(m, np.uint8)
    results = z, x, rest[0], rest[1], rest[2]
    if n <= LARGEST_LOGARITHM:
        single = single or n > LARGEST_IN_LANES
        try:
            memory = _SCRATCH[single].take(n)
            entries.logarithms.run(C, results, status, ALIGNED, by_row, single, memory)
            return z, x, rest[..., 0]
        except Unavailable:
            pass
    with repeatable(n), np.errstate(all="ignore"):
        logarithm.run(_new_spectrum(n, m, by_row, status), C, results, ALIGNED)
    return z, x, rest[..., 0]
