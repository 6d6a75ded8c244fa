"""Judging each matrix, repairing it if asked, and taking its logarithm."""

import math
from contextlib import nullcontext
from typing import Any, NamedTuple

import numpy as np

from invgft._core.arrays import Floats
from invgft._core.report import REPORT, Reports, Status
from invgft._core.result import Result, lazy
from invgft._core.threads import one_blas_thread, over_rows
from invgft._forward import checks
from invgft._forward.checks import Labels
from invgft._forward.logm import Logarithm, logarithm
from invgft._forward.nearest import nearest_correlation
from invgft._forward.options import ForwardOptions

_CHUNK_ENTRIES = 1 << 16  # the temporaries of the checks stay in the cache
_NOISE = (
    f"An eigenvalue of C is below {checks.FLOAT32_DATA_NOISE:.0e}, as when one variable is a sum "
    "of others in float32, so z may be rounding noise. Drop a variable, or set the option "
    "shrinkage."
)


class Transformed(Result):
    """The forward map of a batch. A refused item has NaN results."""

    z: Floats
    x: Floats
    distance: Any  # how far a repair moved the matrix, in the Frobenius norm
    _input: tuple[Floats, ForwardOptions, Labels]  # a reason is worded only when it is read

    @lazy
    def logdet(self) -> Any:
        """log det C, the sum of x."""
        return self.x.sum(axis=-1)

    @staticmethod
    def _succeeded(codes: Any) -> Any:
        return (codes == Status.OK.value) | (codes == Status.REPAIRED.value)

    def _explain(self, index: int) -> str:
        if self._report["status"].flat[index] == Status.ILL_CONDITIONED:
            return _NOISE
        C, options, labels = self._input
        if self._reasons is not None and not labels:  # a service has worded it
            return super()._explain(index)
        return explain(C[np.unravel_index(index, self._report.shape)], options, labels)


class _Results(NamedTuple):
    """Where the results of m matrices go."""

    z: Floats
    x: Floats
    distance: Floats
    report: Reports


def transform(
    C: Floats, options: ForwardOptions, labels: Labels = None, threads: int | None = 1
) -> Transformed:
    """`forward` for arguments that are checked. A refused item only gets its status."""
    batch, n = C.shape[:-2], C.shape[-1]
    m, d = math.prod(batch), n * (n - 1) // 2
    matrices, step = C.reshape(m, n, n), max(1, _CHUNK_ENTRIES // n**2)
    out = _Results(np.empty((m, d)), np.empty((m, n)), np.zeros(m), np.zeros(m, REPORT))

    def work(rows: slice) -> None:
        for start in range(rows.start, rows.stop, step):
            chunk = slice(start, min(start + step, rows.stop))
            _fill(matrices[chunk], options, _Results._make(each[chunk] for each in out))

    with one_blas_thread() if options.repair else nullcontext():
        over_rows(work, m, _logarithm_seconds(n), threads)
    return Transformed._of(
        out.report.reshape(batch),
        z=out.z.reshape(*batch, d),
        x=out.x.reshape(*batch, n),
        distance=out.distance.reshape(batch),
        _input=(C, options, labels),
    )


def seconds(n: int, options: ForwardOptions) -> float:
    """The time for one n x n matrix within a factor of about three, if a repair is needed too."""
    return 2e-3 + 15 * _logarithm_seconds(n) if options.repair else _logarithm_seconds(n)


def _logarithm_seconds(n: int) -> float:
    return 5e-7 + 6e-8 * n**2 + 2e-10 * n**3


def _fill(C: Floats, options: ForwardOptions, out: _Results) -> None:
    """Write the results and the statuses of a chunk of matrices."""
    if options.standardize or options.shrinkage or options.repair:
        C = checks.completed(C)
        log = _checked_logarithm(C, options, out.distance)
    else:  # most matrices need no more than the kernel's own check
        log = logarithm(C, options.order)
        if not log.fit.all():
            C, doubtful = checks.completed(C), ~log.fit
            log.replace(doubtful, _checked_logarithm(C[doubtful], options, out.distance))
    out.z[:], out.x[:], smallest, largest, fit = log
    status = out.report["status"]
    status[:] = Status.OK
    if options.repair:  # the caller has chosen the smallest eigenvalue
        status[out.distance > 0] = Status.REPAIRED
        noise = checks.float64_noise(C.shape[-1], largest)
    else:
        status[smallest < checks.FLOAT32_DATA_NOISE] = Status.ILL_CONDITIONED
        noise = checks.noise(C, smallest, largest)
    if (refused := ~(fit & (smallest > noise))).any():
        status[refused] = Status.INVALID_INPUT
        out.z[refused] = out.x[refused] = out.distance[refused] = np.nan


def _checked_logarithm(C: Floats, options: ForwardOptions, distance: Floats) -> Logarithm:
    """The logarithms after any shrinkage or repair, which follow the checks and hide no fault."""
    R, fit = checks.normalized(C, options.standardize)
    if options.shrinkage:
        if not options.repair:
            fit &= checks.within_one(R)
        R = checks.shrunk(R, float(options.shrinkage))
    log = logarithm(R, options.order)._replace(fit=fit)
    if options.repair:
        for i in np.flatnonzero(fit & (log.smallest < options.floor)).tolist():
            if (X := nearest_correlation(R[i], options.floor)) is not None:
                distance[i] = np.linalg.norm(X - R[i])
                log.replace([i], logarithm(X[None], options.order))
    return log


def explain(C: Floats, options: ForwardOptions, labels: Labels) -> str:
    """Why one matrix was refused, and the remedy."""
    C = checks.completed(C[None])
    if options.repair and checks.normalized(C, options.standardize)[1][0]:
        return f"float64 cannot hold a repair with the floor {options.floor:g}. Raise floor."
    return checks.explain_refusal(C[0], options.standardize, options.shrinkage or 0, labels)
