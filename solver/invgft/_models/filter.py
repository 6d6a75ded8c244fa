"""The score-driven filter: checking a call, and shaping its result."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, get_args

import numpy as np
from numpy.typing import ArrayLike

from invgft._calculus.density import check_df, scale_fault
from invgft._calculus.pairing import Shape, common_batch, summed_to
from invgft._core.arrays import Floats, as_floats, as_vectors
from invgft._core.errors import InvalidInput
from invgft._core.options import check_choice, check_count, check_flag, check_names
from invgft._core.result import Result, plain, warn_failed
from invgft._core.vecl import Order, matrix_size, unvecl, vecl
from invgft._models.series import Inputs, run_all
from invgft._tables.arguments import read_z, unlabel
from invgft._tables.labelled import Names, label_fields

DIAGNOSTICS = "status", "converged", "reason", "residual"
_KEYWORDS = "df", "z0", "grad", "order", "threads"


@dataclass(frozen=True)
class FilterResult(Result):
    """The paths of a filter. One series has Python scalars, and a batch has arrays."""

    value: Any
    """The log-likelihood of the series, which is the sum of `values`."""
    values: Floats
    """That of each day, of shape (..., T). It is NaN from a day on which the path broke down."""
    z: Floats
    """The path, of shape (..., T + 1, d). Row t is used on day t, and the last is the forecast."""
    grad_mu: Floats | None
    """The gradient of `value` in mu, in its shape. Series that share a parameter add up."""
    grad_a: Any
    """Likewise in a."""
    grad_b: Any
    """Likewise in b."""
    grad_df: Any
    """Likewise in df. It is 0 for the Gaussian."""
    status: Any
    """converged, rounding_floor, invalid_input, diverged, ill_conditioned or overflow."""
    converged: Any
    """Whether the status is converged or rounding_floor."""
    reason: Any
    """The day on which the path broke down, counted from 0, with the cause and a remedy."""
    residual: Any
    """The largest residual of the inversions."""


class Arguments(NamedTuple):
    """A call's arrays with their batch axes flattened, and the shapes to give its results."""

    inputs: Inputs
    batch: Shape
    shapes: dict[str, Shape]  # of each parameter as it came
    order: Order
    names: Names | None  # whose rows are the days


def score_filter(
    y: ArrayLike,
    mu: ArrayLike,
    a: ArrayLike,
    b: ArrayLike,
    *,
    df: ArrayLike | None = None,
    z0: ArrayLike | None = None,
    grad: bool = True,
    order: Order = "column",
    threads: int | None = None,
    **unknown: Any,
) -> FilterResult:
    """Run z[t + 1] = mu + b (z[t] - mu) + a s[t], where s[t] is `loglik(z[t], y[t], df=df).grad`.

    The leading axes of all arrays broadcast, and stand for separate series or parameter sets.

    Args:
        y: Standardized observations, of shape (..., T, n). A day that is all NaN adds nothing to
            the likelihood, and has s = 0. The columns of a DataFrame are matched to the labels of
            `mu`, and its oldest day must come first.
        mu: The level of z, of shape (..., d).
        a: The weight of the score: a number, or an array that broadcasts against `mu`.
        b: The persistence, likewise.
        df: The degrees of freedom of a Student t, above 2: a number, or an array over the leading
            axes. None is the Gaussian.
        z0: The z of the first day, of shape (..., d). None means `mu`.
        grad: Compute the exact gradient in mu, a, b and df, by one pass backwards.
        order: "column" for (2,1), (3,1), ..., or "row" for (2,1), (3,1), (3,2), ...
        threads: The most cores to use for a batch. None means all that are useful.

    Returns:
        A FilterResult. A series that breaks down gets a status and a NaN value, and a
        ConvergenceWarning is issued. The other series go on. The arrays keep the labels and the
        dates.

    Raises:
        InvalidInput: For a wrong shape or option, or for a bad value in a single series. Also for
            100 days or more in which a variable's root mean square is off 1 by over five times.
    """
    check_names(unknown, _KEYWORDS)
    check_flag("grad", grad)
    check_count("threads", threads, least=1)
    check_choice("order", order, get_args(Order))
    arguments = check_arguments(y, mu, a, b, df, z0, order)
    result = assemble(filter_rows(arguments.inputs, grad, order, threads), arguments)
    warn_failed(result)
    return result


def check_arguments(
    y: ArrayLike,
    mu: ArrayLike,
    a: ArrayLike,
    b: ArrayLike,
    df: Any,
    z0: ArrayLike | None,
    order: Order,
) -> Arguments:
    """Check the shapes of the arguments of `score_filter`, and flatten their batch axes."""
    mu, names = read_z(mu, order, "mu")
    a, names = unlabel(a, "a", "d", names, order)
    b, names = unlabel(b, "b", "d", names, order)
    z0, names = unlabel(z0, "z0", "d", names, order)
    y, names = unlabel(y, "y", "Ln", names and Names(names.variables))
    y, d = as_floats(y, "y"), mu.shape[-1]
    n = matrix_size(d)
    if y.ndim < 2 or y.shape[-1] != n:
        raise InvalidInput(
            f"y has shape {y.shape}, but mu has n = {n}. Pass shape (T, {n}), after any batch axes."
        )
    if y.ndim == 2 and (fault := scale_fault(y, names and names.variables)):
        raise InvalidInput(fault)  # in a batch, such a series gets a status
    many = isinstance(df, list | tuple) or np.ndim(df) > 0
    given = {"mu": mu, "a": as_floats(a, "a"), "b": as_floats(b, "b")}
    given["df"] = as_floats(df, "df") if many else np.array(check_df(df))
    arrays = {name: np.atleast_1d(each) for name, each in given.items()}
    arrays["df"] = given["df"][..., None]
    if z0 is not None:
        arrays["z0"] = as_vectors(z0, "z0")
    for name in sorted(arrays.keys() & {"a", "b", "z0"}):
        if arrays[name].shape[-1] not in ((d,) if name == "z0" else (1, d)):
            raise InvalidInput(
                f"{name} has shape {arrays[name].shape}, but mu has {d} elements. Pass as many"
                + ("." if name == "z0" else ", or a number, or shape (m, 1) for m parameter sets.")
            )

    batch = common_batch({"y": y.shape[:-2]} | {name: x.shape[:-1] for name, x in arrays.items()})
    rows = {name: _rows(each, batch, 1) for name, each in arrays.items()}
    inputs = Inputs(
        _rows(y, batch, 2), rows["mu"], rows["a"], rows["b"], rows["df"], rows.get("z0")
    )
    shapes = {name: each.shape for name, each in given.items()}
    return Arguments(inputs, batch, shapes, order, names)


def _rows(values: Floats, batch: Shape, axes: int) -> Floats:
    """`values` with one row for all items of `batch`, or else with a row for each."""
    own, item = values.shape[:-axes], values.shape[-axes:]
    if math.prod(own) == 1:
        return values.reshape(1, *item)
    rows = np.broadcast_to(values, batch + item).reshape(math.prod(batch), *item)
    return np.ascontiguousarray(rows)


def filter_rows(inputs: Inputs, grad: bool, order: Order, threads: int | None) -> dict[str, Any]:
    """The fields of a FilterResult, each with a row for every series. It raises for no series."""
    d = inputs.mu.shape[1]
    to_column = vecl(unvecl(np.arange(d), order=order)).astype(np.intp)
    from_column = np.argsort(to_column)

    def reordered(values: Any, places: Any) -> Any:
        is_z = order != "column" and values is not None and values.shape[-1] == d
        return values.take(places, axis=-1) if is_z else values

    vectors = {name: reordered(getattr(inputs, name), to_column) for name in ("mu", "a", "b", "z0")}
    paths = run_all(inputs._replace(**vectors), grad, threads)
    with np.errstate(all="ignore"):
        value = np.where(np.isnan(paths.report["residual"]), np.nan, paths.values.sum(axis=1))
    fields = {"value": value, "values": paths.values, "z": reordered(paths.z, from_column)}
    for name, rows in paths.gradients.items():
        fields[f"grad_{name}"] = rows[:, 0] if name == "df" else reordered(rows, from_column)
    return fields | Result._of(paths.report, _reasons=paths.reasons)._fields(DIAGNOSTICS)


def assemble(fields: Mapping[str, Any], arguments: Arguments) -> FilterResult:
    """The result of a call from `filter_rows`. Fields that are left out are None."""
    shaped = {
        name: np.reshape(rows, arguments.batch + np.shape(rows)[1:])
        for name, rows in fields.items()
    }
    for name, shape in arguments.shapes.items():
        if f"grad_{name}" in shaped:
            shaped[f"grad_{name}"] = plain(summed_to(shaped[f"grad_{name}"], shape))
    result = FilterResult._from_fields(shaped)
    if arguments.names:
        (variables, days), order = arguments.names, arguments.order
        label_fields(result, arguments.names, values="")
        label_fields(result, Names(variables, _and_forecast(days)), order, z="d")
        label_fields(result, Names(variables), order, grad_mu="d", grad_a="d", grad_b="d")
    return result


def _and_forecast(days: Any) -> Any:
    """The keys of the days, and a missing one for the day after them, which has no date yet."""
    if hasattr(days, "tz"):
        return days.insert(len(days), None)
    return None if days is None else np.append(np.asarray(days, object), np.array([None]))
