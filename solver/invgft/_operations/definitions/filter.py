"""The operation `score_filter`. An item is one series with one set of parameters."""

from dataclasses import dataclass
from typing import Any, get_args

import numpy as np

from invgft._core.options import BaseOptions, Options, check_choice, check_flag, option, same_option
from invgft._core.result import warn_failed
from invgft._core.vecl import Order
from invgft._models import series
from invgft._models.filter import FilterResult, assemble, check_arguments, filter_rows
from invgft._operations.definitions.maps import DIAGNOSTICS
from invgft._operations.operation import Field, Fields, Input, Operation
from invgft._operations.remote import Remote


@dataclass(frozen=True, kw_only=True)
class FilterOptions(BaseOptions):
    """What to compute. `df` is an input, since it may differ between the items."""

    grad: bool = option(True, "Compute the gradients in mu, a, b and df.")
    order: Order = same_option(Options, "order")

    def __post_init__(self) -> None:
        check_flag("grad", self.grad)
        check_choice("order", self.order, get_args(Order))


def _filter(arrays: Fields, options: FilterOptions, threads: int | None = 1) -> Fields:
    parameters = arrays["a"], arrays["b"], arrays.get("df", np.full(1, np.inf))
    a, b, df = (each if each.ndim == 2 else each[:, None] for each in parameters)
    inputs = series.Inputs(arrays["y"], arrays["mu"], a, b, df, arrays.get("z0"))
    fields = filter_rows(inputs, options.grad, options.order, threads)
    for name in ("a", "b"):
        if options.grad and arrays[name].ndim == 1:  # a number has a number as its gradient
            fields[f"grad_{name}"] = fields[f"grad_{name}"][:, 0]
    return fields


async def _call(remote: Remote, /, **given: Any) -> FilterResult:
    """`outputs`, such as ["grad_a", "grad_b"], can leave the paths behind. The rest are None."""
    y, mu, a, b, df, z0 = (given.pop(name, None) for name in ("y", "mu", "a", "b", "df", "z0"))
    arguments = check_arguments(y, mu, a, b, df, z0, given.get("order", Options.order))
    rows: dict[str, Any] = arguments.inputs._asdict() | {"df": arguments.inputs.df[:, 0]}
    result = assemble(await remote.compute(**rows, **given), arguments)
    warn_failed(result, remote.stacklevel + 1)
    return result


def _seconds(n: int, options: FilterOptions) -> float:
    return series.seconds(n, 0, options.grad)


def _day_seconds(n: int, options: FilterOptions) -> float:
    return series.seconds(n, 1, options.grad) - _seconds(n, options)


SCORE_FILTER = Operation(
    name="score_filter",
    path="/filter",
    summary="A score-driven filter of z, with its log-likelihood and the exact gradient of that",
    inputs={
        "mu": Input("d", "The level of z."),
        "y": Input("Ln", "Standardized observations, a row a day. A missing day is all null."),
        "a": Input("a", "The weight of the score: a number, or one for each element of z."),
        "b": Input("b", "The persistence: a number, or one for each element of z."),
        "df": Input("", "Degrees of freedom of a Student t; by default Gaussian.", required=False),
        "z0": Input("d", "The z of the first day; by default mu.", required=False),
    },
    options=FilterOptions,
    fields={
        "value": Field("The log-likelihood of the series."),
        "values": Field("That of each day.", "L"),
        "z": Field("The z of each day, and then the forecast.", "Md"),
        "grad_mu": Field("The gradient of value in mu.", "d", when="grad"),
        "grad_a": Field("Its gradient in a.", "a", when="grad"),
        "grad_b": Field("Its gradient in b.", "b", when="grad"),
        "grad_df": Field("Its derivative in df.", when="grad"),
        "status": Field(
            "converged, rounding_floor, invalid_input, diverged, ill_conditioned or overflow.",
            blank="invalid_input",
        ),
        "converged": DIAGNOSTICS["converged"],
        "reason": Field("The day on which the path broke down, and why.", blank=""),
        "residual": Field("The largest residual of the inversions."),
    },
    compute=_filter,
    call=_call,
    seconds=_seconds,
    seconds_per_length=_day_seconds,
    example={"mu": [0.5], "y": [[0.4, 1.1], [-0.7, -0.2]], "a": 0.02, "b": 0.98},
)
