"""The passes of `_kernels.recursion`, compiled. Each takes `work_bytes(n)` bytes of zeros."""

import math
from typing import Any

import numpy as np
from numba import types

from invgft._kernels.compiled import stepping
from invgft._kernels.compiled.jit import arithmetic, array, entry, inline, kernel
from invgft._kernels.compiled.spectral import entries
from invgft._kernels.compiled.stepping import split
from invgft._kernels.compiled.translate import translator
from invgft._kernels.recursion import algebra, driver
from invgft._kernels.recursion.days import Days
from invgft._kernels.recursion.steps import Components, Elementwise
from invgft._kernels.spectral.state import PLACES


@arithmetic
def work_bytes(n: int) -> int:
    return stepping.work_bytes(n) + entries.scratch_bytes(n, True)


# The twins of the functions of `algebra`, which documents them.


@inline
def _elements(count: int) -> range:
    return range(count)


@kernel
def _is_finite(v: Any) -> bool:
    finite = True
    for k in range(len(v)):
        finite &= abs(v[k]) < math.inf
    return finite


@kernel
def _count_missing(y: Any) -> int:
    missing = 0
    for k in range(len(y)):
        missing += math.isnan(y[k])
    return missing


@kernel
def _mean(v: Any) -> float:
    total = 0.0
    for k in range(len(v)):
        total += v[k]
    return total / len(v)


@kernel
def _dot(u: Any, v: Any) -> float:
    total = 0.0
    for k in range(len(v)):
        total += u[k] * v[k]
    return total


@kernel
def _add_multiple(out: Any, factor: float, v: Any) -> None:
    for k in range(len(v)):
        out[k] += factor * v[k]


@kernel
def _multiply(out: Any, A: Any, B: Any) -> None:
    for i in range(len(A)):
        for j in range(B.shape[1]):
            out[i, j] = 0.0
        for k in range(len(B)):
            _add_multiple(out[i], A[i, k], B[k])


@kernel
def _block_means(out: Any, v: Any, block: Any, sizes: Any) -> None:
    for k in range(len(out)):
        out[k] = 0.0
    for k in range(len(v)):
        out[block[k]] += v[k]
    for k in range(len(out)):
        out[k] /= sizes[k]


@kernel
def _observed_precision(P: Any, filled: Any, C: Any, y: Any) -> float:
    """By Gauss-Jordan elimination, which needs no pivoting for a positive definite matrix."""
    n, logdet = len(y), 0.0
    for i in range(n):
        filled[i] = 0.0 if math.isnan(y[i]) else y[i]
        for j in range(n):
            P[i, j] = 0.0 if math.isnan(y[i]) or math.isnan(y[j]) else C[i, j]
    for k in range(n):
        if math.isnan(y[k]):
            continue
        pivot, P[k, k] = P[k, k], 1.0
        logdet += math.log(pivot)
        for j in range(n):
            P[k, j] /= pivot
        for i in range(n):
            if i != k:
                factor, P[i, k] = P[i, k], 0.0
                _add_multiple(P[i], -factor, P[k])
    return logdet


@kernel
def _invert(z: Any, C: Any, x: Any, residual: Any, work: Any) -> int:
    own, _ = split(work, stepping.work_bytes(len(x)))
    failure = stepping.invert(z, C, x, own)
    report = stepping.last_report(own)
    residual[0] = report.residual
    return int(failure or report.status)


@kernel
def _derive(formula: int, given: Any, results: Any, status: Any, work: Any) -> bool:
    _, memory = split(work, stepping.work_bytes(given[1].shape[1]))
    index = memory[:0].view(np.intp).reshape((0, PLACES))
    return bool(entries.derive(formula, given, results, status, index, False, True, memory))


_translated = translator(
    {
        algebra.elements: _elements,
        algebra.is_finite: _is_finite,
        algebra.count_missing: _count_missing,
        algebra.mean: _mean,
        algebra.dot: _dot,
        algebra.multiply: _multiply,
        algebra.block_means: _block_means,
        algebra.observed_precision: _observed_precision,
        algebra.invert: _invert,
        algebra.derive: _derive,
    }
)


def _tuple_type(kind: Any) -> Any:
    """The type of a NamedTuple whose fields are annotated with the kinds of `algebra`."""
    fields = (each.__metadata__ for each in kind.__annotations__.values())
    members = [array(dtype, axes, readonly=not writable) for dtype, axes, writable in fields]
    return types.NamedTuple(members, kind)


def _passes(kind: Any, name: str, purpose: str) -> tuple[Any, Any]:
    """The entries NAME_forward and NAME_backward of a recursion.

    They must be kept under these names, by which the store and `invgft compile` find them.
    """
    shared = driver.find_score, driver.pull_back, algebra.is_finite
    with_steps = translator(
        {function: _translated(function) for function in shared}
        | {driver.step: _translated(kind.step), driver.adjoint: _translated(kind.adjoint)}
    )
    signature = _tuple_type(kind), _tuple_type(Days), types.int64, types.int64, array(np.uint8, 1)

    def as_entry(one_pass: Any, suffix: str, purpose: str) -> Any:
        def run(recursion: Any, days: Days, first: int, last: int, work: Any) -> int:
            return int(one_pass(recursion, days, first, last, work))

        run.__name__ = run.__qualname__ = f"{name}_{suffix}"
        return entry(purpose, *signature)(run)

    return (
        as_entry(with_steps(driver.forward_pass), "forward", purpose),
        as_entry(with_steps(driver.backward_pass), "backward", f"gradients of {purpose}"),
    )


filter_forward, filter_backward = _passes(Elementwise, "filter", "score-driven filters")
model_forward, model_backward = _passes(Components, "model", "models of returns")

PASSES: dict[type, tuple[Any, Any]] = {
    Elementwise: (filter_forward, filter_backward),
    Components: (model_forward, model_backward),
}
