"""Running the filter over a batch of series, and saying where a path broke down."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from invgft._core import cost
from invgft._core.arrays import Floats
from invgft._core.options import Options
from invgft._core.report import REPORT, Status
from invgft._core.rules import MAX_Z
from invgft._core.threads import CHUNK_SECONDS, check_interrupt, over_rows
from invgft._inverse.solve import solve
from invgft._kernels import eigenbasis, recursion
from invgft._kernels.compiled.memory import Scratch
from invgft._kernels.lazy import LazyKernels, Unavailable
from invgft._kernels.recursion import ADJOINTS, GRAD_A, GRAD_B, GRAD_MU, LATER, Series

if TYPE_CHECKING:
    from invgft._kernels.compiled import recursion as compiled
else:
    compiled = LazyKernels("invgft._kernels.compiled.recursion")

_WORK = Scratch(lambda n: compiled.work_bytes(n))
_REMEDY = "Use a smaller a, or a b nearer to zero."
_CAUSES = {
    Status.INVALID_INPUT: "y holds infinity, or NaN beside numbers. Pass a missing day as all NaN.",
    Status.ILL_CONDITIONED: "C came so near singular that fewer than six digits may be right. "
    + _REMEDY,
    Status.OVERFLOW: f"a result went beyond the range of float64. {_REMEDY}",
}


class Inputs(NamedTuple):
    """Checked arguments in the column order. Each has m rows, or one row for all."""

    y: Floats  # (m, T, n)
    mu: Floats  # (m, d)
    a: Floats  # (m, d), or (m, 1) for a number
    b: Floats
    df: Floats  # (m, 1)
    z0: Floats | None


class Paths(NamedTuple):
    """What is found, with a row for each series. A gradient has the columns of its parameter."""

    report: Any
    reasons: Any
    values: Floats
    z: Floats
    gradients: dict[str, Floats]  # by the name of the parameter, if they were asked for


def seconds(n: int, days: int, grad: bool) -> float:
    """The time for one series, within a factor of about three."""
    forward = 3e-6 + cost.by_products(n) + 2 * eigenbasis.decomposition_seconds(n)
    return 5e-5 + days * forward * (2.5 if grad else 1)


def run_all(inputs: Inputs, grad: bool, threads: int | None) -> Paths:
    """Filter every series. One that fails only gets its status and reason."""
    lengths = [len(each) for each in inputs if each is not None]
    m = 0 if 0 in lengths else max(lengths)
    (_, days, n), d = inputs.y.shape, inputs.mu.shape[1]
    names = ("mu", "a", "b", "df") if grad else ()
    gradients = {name: np.full((m, getattr(inputs, name).shape[1]), np.nan) for name in names}
    found = np.zeros((m, days)), np.empty((m, days + 1, d))
    paths = Paths(np.zeros(m, REPORT), np.full(m, "", object), *found, gradients)

    def work(rows: slice) -> None:
        for k in range(rows.start, rows.stop):
            own = (None if each is None else each[min(k, len(each) - 1)] for each in inputs)
            with np.errstate(all="ignore"):  # what is not finite is reported by series
                _run_one(Inputs._make(own), paths, k)

    over_rows(work, m, seconds(n, days, grad), threads)
    return paths


def _run_one(own: Inputs, paths: Paths, k: int) -> None:
    """Fill in row k of `paths`, from that row of the inputs."""
    (days, n), d, report = own.y.shape, len(own.mu), paths.report[k]
    z, values = paths.z[k], paths.values[k]
    z[0] = own.mu if own.z0 is None else own.z0
    if fault := _fault(own):
        z[:] = values[:] = report["residual"] = np.nan
        report["status"], paths.reasons[k] = Status.INVALID_INPUT, fault
        return

    p = Series(
        y=own.y,
        mu=own.mu,
        a=np.full(d, own.a),
        b=np.full(d, own.b),
        df=own.df[None].copy(),
        z=z,
        x=np.zeros((days, n)),
        residuals=np.zeros((days, 1)),
        values=values[:, None],
        scores=np.zeros((days, d)),
        slopes=np.zeros((days, 1)),
        statuses=np.zeros(days, np.uint8),
        adjoints=np.zeros((ADJOINTS, d)),
        none=eigenbasis.UNUSED,
    )
    failure = None
    if (day := _pass(p, backward=False)) >= 0:
        failure = _breakdown(p, day)
        values[day:] = z[day + 1 :] = np.nan
    elif not math.isfinite(values.sum()):
        failure = Status.OVERFLOW, Status.OVERFLOW.sentence
    elif paths.gradients:
        rows = {name: gradient[k] for name, gradient in paths.gradients.items()}
        failure = _differentiate(p, own.z0 is None, rows)
    report["residual"] = np.fmax.reduce(p.residuals, axis=None, initial=0)
    report["status"], paths.reasons[k] = failure or (p.statuses.max(initial=0), "")


def _fault(own: Inputs) -> str:
    """Why the parameters of one series cannot be used, if so."""
    for name, values in {"mu": own.mu, "a": own.a, "b": own.b, "z0": own.z0}.items():
        if values is not None and not np.isfinite(values).all():
            return f"{name} holds NaN or infinity. Pass finite numbers."
    name, start = ("mu", own.mu) if own.z0 is None else ("z0", own.z0)
    if np.abs(start).max(initial=0) > MAX_Z:
        return f"{name} is beyond the limit of {MAX_Z:,.0f} in absolute value. Pass a smaller one."
    if not own.df[0] > 2:
        return f"df must be above 2, for the covariance to exist, not {own.df[0]:g}."
    return ""


def _pass(p: Series, backward: bool) -> int:
    """Run one pass over all days, in stretches. Gives the day that failed, or else -1."""
    days, n = p.y.shape
    step = max(1, int(CHUNK_SECONDS / seconds(n, 1, False)))
    run, work = _runner(n, backward)
    for first in range(0, days, step)[:: -1 if backward else 1]:
        check_interrupt()
        if (day := run(p, first, min(first + step, days), work)) >= 0:
            return day
    return -1


def _runner(n: int, backward: bool) -> tuple[Callable[..., int], Any]:
    """The function for a pass, and its `work`."""
    if n <= eigenbasis.LARGEST_COMPILED:
        try:
            entry, work = compiled.retreat if backward else compiled.advance, _WORK.take(n)
            entry.load()
        except Unavailable:
            pass
        else:
            work[:] = 0  # so that no series starts from the one before it
            return entry.run, work
    return recursion.retreat if backward else recursion.advance, _invert


def _invert(z: Floats, x: Floats, residual: Floats) -> int:
    solution = solve(z, None, Options.parse({}))
    x[:], residual[:] = solution.x, solution.residual
    return int(solution._report["status"])


def _breakdown(p: Series, day: int) -> tuple[Status, str]:
    status = Status(p.statuses[day])
    if np.abs(p.z[day]).max(initial=0) > MAX_Z:
        status, cause = Status.DIVERGED, f"z had left the limit of {MAX_Z:,.0f}. {_REMEDY}"
    elif status in _CAUSES:
        cause = _CAUSES[status]
    else:
        status, cause = Status.DIVERGED, f"the inversion did not converge. {_REMEDY}"
    return status, f"The path broke down on day {day}: {cause}"


def _differentiate(p: Series, from_mu: bool, out: dict[str, Floats]) -> tuple[Status, str] | None:
    """Write the gradients of a path that is whole, or else give the failure."""
    if (day := _pass(p, backward=True)) >= 0:
        doubtful = p.statuses[day] == Status.ILL_CONDITIONED
        status = Status.ILL_CONDITIONED if doubtful else Status.OVERFLOW
        return status, f"The gradient broke down on day {day}: {_CAUSES[status]}"
    v = p.adjoints
    found = {
        "mu": v[GRAD_MU] + v[LATER] if from_mu else v[GRAD_MU],
        "a": v[GRAD_A],
        "b": v[GRAD_B],
        "df": p.slopes[:, 0],
    }
    found = {name: g.sum() if len(out[name]) == 1 else g for name, g in found.items()}
    if not all(np.isfinite(each).all() for each in found.values()):
        return Status.OVERFLOW, f"The gradient broke down on day 0: {_CAUSES[Status.OVERFLOW]}"
    for name, gradient in found.items():
        out[name][:] = gradient
    return None
