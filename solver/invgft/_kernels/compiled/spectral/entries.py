"""The two ways into the compiled formulas. Each takes `scratch_bytes(n, single)` of memory."""

from typing import Any

import numpy as np
from numba import types

from invgft._kernels.compiled.jit import array, entry, kernel
from invgft._kernels.compiled.simd import FLUSH_DENORMALS, swap_float_mode
from invgft._kernels.compiled.spectral.algebra import new_spectrum, scratch_bytes
from invgft._kernels.compiled.spectral.translate import translated
from invgft._kernels.spectral import formulas, logarithm
from invgft._kernels.spectral.state import TARGET

__all__ = ["derive", "logarithms", "scratch_bytes"]

# A denormal operand keeps its value, as a C that is near singular can stretch it to any size.
FLUSH_RESULTS = FLUSH_DENORMALS & ~0x40

_GIVEN, _RESULT = array(np.float64, 2, readonly=True), array(np.float64, 2)
_REST = (
    array(np.uint8, 1),
    array(np.intp, 2, readonly=True),
    types.boolean,
    types.boolean,
    array(np.uint8, 1),
)
_run_formula, _run_logarithm = translated(formulas.run), translated(logarithm.run)


@kernel
def _count_marked(status: Any, index: Any) -> int:
    marked = 0
    for item in range(len(index) or len(status)):
        marked += status[index[item, TARGET] if len(index) else item] != 0
    return marked


@entry("derivatives", types.int64, types.UniTuple(_GIVEN, 8), types.UniTuple(_RESULT, 4), *_REST)
def derive(
    formula: int,
    given: Any,
    results: Any,
    status: Any,
    index: Any,
    by_row: bool,
    single: bool,
    memory: Any,
) -> int:
    """`formulas.run`. It counts the items that it marked in `status`, which starts as 0."""
    mode = swap_float_mode(FLUSH_RESULTS)
    s = new_spectrum(given[1].shape[1], single, by_row, status, memory)
    _run_formula(s, formula, given, results, index, len(index) or len(status))
    swap_float_mode(mode)
    return _count_marked(status, index)


@entry("logarithms", _GIVEN, types.UniTuple(_RESULT, 5), *_REST)
def logarithms(
    C: Any, results: Any, status: Any, index: Any, by_row: bool, single: bool, memory: Any
) -> None:
    """`logarithm.run`, with an `index` that has no rows."""
    mode = swap_float_mode(FLUSH_RESULTS)
    _run_logarithm(
        new_spectrum(results[1].shape[1], single, by_row, status, memory), C, results, index
    )
    swap_float_mode(mode)
