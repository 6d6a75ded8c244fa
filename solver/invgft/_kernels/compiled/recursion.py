"""The two passes of `_kernels.recursion`, compiled. Each takes `work_bytes(n)` bytes of zeros."""

import math
from typing import Any

import numpy as np
from numba import types

from invgft._kernels import recursion
from invgft._kernels.compiled import stepping
from invgft._kernels.compiled.jit import arithmetic, array, entry, inline, kernel
from invgft._kernels.compiled.spectral import entries
from invgft._kernels.compiled.stepping import split, whole_lines
from invgft._kernels.compiled.translate import translator
from invgft._kernels.recursion import Series
from invgft._kernels.spectral.state import PLACES

_TABLE, _VECTOR = array(np.float64, 2), array(np.float64, 1, readonly=True)
_BYTES = array(np.uint8, 1)
_FIELDS = dict.fromkeys(Series._fields, _TABLE) | {
    "y": array(np.float64, 2, readonly=True),
    **dict.fromkeys(("mu", "a", "b"), _VECTOR),
    "statuses": _BYTES,
}
_SIGNATURE = types.NamedTuple(tuple(_FIELDS.values()), Series), types.int64, types.int64, _BYTES


@arithmetic
def work_bytes(n: int) -> int:
    return stepping.work_bytes(n) + whole_lines(8 * n * n) + entries.scratch_bytes(n, True)


@inline
def _elements(count: int) -> range:
    return range(count)


@kernel
def _is_finite(v: Any) -> bool:
    finite = True
    for k in range(len(v)):
        finite &= abs(v[k]) < math.inf
    return finite


@inline
def _parts(work: Any, n: int) -> tuple[Any, Any, Any]:
    """The memory of the inversions, of their C, and of the derivatives."""
    inversions, rest = split(work, stepping.work_bytes(n))
    C, derivatives = split(rest, 8 * n * n)
    return inversions, C, derivatives


@kernel
def _invert(z: Any, x: Any, residual: Any, work: Any) -> int:
    n = len(x)
    own, C, _ = _parts(work, n)
    failure = stepping.invert(z, C.view(np.float64).reshape((n, n)), x, own)
    report = stepping.last_report(own)
    residual[0] = report.residual
    return int(failure or report.status)


@kernel
def _derive(task: int, given: Any, results: Any, status: Any, work: Any) -> bool:
    memory = _parts(work, given[1].shape[1])[2]
    index = memory[:0].view(np.intp).reshape((0, PLACES))
    return bool(entries.derive(task, given, results, status, index, False, True, memory))


_translated = translator(
    {
        recursion.elements: _elements,
        recursion.is_finite: _is_finite,
        recursion.invert: _invert,
        recursion.derive: _derive,
    }
)
_advance, _retreat = _translated(recursion.advance), _translated(recursion.retreat)


@entry("score-driven filters", *_SIGNATURE)
def advance(p: Series, first: int, last: int, work: Any) -> int:
    return int(_advance(p, first, last, work))


@entry("gradients of filters", *_SIGNATURE)
def retreat(p: Series, first: int, last: int, work: Any) -> int:
    return int(_retreat(p, first, last, work))
