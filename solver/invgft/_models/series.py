"""Running the filter over a batch of series, and saying where a path broke down."""

import math
from typing import Any, NamedTuple

import numpy as np

from invgft._calculus.density import scale_fault
from invgft._core.arrays import Floats
from invgft._core.report import REPORT, Status
from invgft._core.rules import MAX_Z
from invgft._core.threads import over_rows
from invgft._kernels.recursion.days import Days, new_days
from invgft._kernels.recursion.steps import Elementwise
from invgft._models.passes import day_seconds, run_pass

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
    return 1e-4 + days * day_seconds(n) * (2.5 if grad else 1)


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
    d, report, z, values = len(own.mu), paths.report[k], paths.z[k], paths.values[k]
    z[0] = own.mu if own.z0 is None else own.z0
    if fault := _fault(own):
        z[:] = values[:] = report["residual"] = np.nan
        report["status"], paths.reasons[k] = Status.INVALID_INPUT, fault
        return

    recursion = Elementwise(own.mu, np.full(d, own.a), np.full(d, own.b), np.zeros((3, d)))
    days = new_days(_whole_days(own.y), z, own.df[0])
    day, failure = run_pass(recursion, days), None
    values[:] = days.values[:, 0]
    if day is not None:
        failure = _breakdown(days, day)
        values[day:] = z[day + 1 :] = np.nan
    elif not math.isfinite(values.sum()):
        failure = Status.OVERFLOW, Status.OVERFLOW.sentence
    elif paths.gradients:
        rows = {name: gradient[k] for name, gradient in paths.gradients.items()}
        failure = _differentiate(recursion, days, own.z0 is None, rows)
    report["residual"] = np.fmax.reduce(days.residuals, axis=None, initial=0)
    report["status"], paths.reasons[k] = failure or (days.statuses.max(initial=0), "")


def _whole_days(y: Floats) -> Floats:
    """y with infinity for each NaN beside numbers, so that the filter refuses that day."""
    missing = np.isnan(y)
    if not missing.any():
        return y
    return np.where(missing & ~missing.all(axis=1, keepdims=True), np.inf, y)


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
    return scale_fault(own.y)


def _breakdown(days: Days, day: int) -> tuple[Status, str]:
    status = Status(days.statuses[day])
    if np.abs(days.z[day]).max(initial=0) > MAX_Z:
        status, cause = Status.DIVERGED, f"z had left the limit of {MAX_Z:,.0f}. {_REMEDY}"
    elif status in _CAUSES:
        cause = _CAUSES[status]
    else:
        status, cause = Status.DIVERGED, f"the inversion did not converge. {_REMEDY}"
    return status, f"The path broke down on day {day}: {cause}"


def _differentiate(
    recursion: Elementwise, days: Days, from_mu: bool, out: dict[str, Floats]
) -> tuple[Status, str] | None:
    """Write the gradients of a path that is whole, or else give the failure."""
    if (day := run_pass(recursion, days, backward=True)) is not None:
        doubtful = days.statuses[day] == Status.ILL_CONDITIONED
        status = Status.ILL_CONDITIONED if doubtful else Status.OVERFLOW
        return status, f"The gradient broke down on day {day}: {_CAUSES[status]}"
    mu, a, b = recursion.gradients
    found = {"mu": mu + days.later[0] if from_mu else mu, "a": a, "b": b, "df": days.slopes[:, 0]}
    found = {name: g.sum() if len(out[name]) == 1 else g for name, g in found.items()}
    if not all(np.isfinite(each).all() for each in found.values()):
        return Status.OVERFLOW, f"The gradient broke down on day 0: {_CAUSES[Status.OVERFLOW]}"
    for name, gradient in found.items():
        out[name][:] = gradient
    return None
