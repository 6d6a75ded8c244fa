"""Lining labelled arguments up as the library does, before they travel as plain arrays."""

from collections.abc import Mapping
from typing import Any

from invgft._operations import Operation, Options
from invgft._operations.labels import (
    Names,
    over_both_axes,
    over_pairs,
    over_variables,
    read_groups,
    read_matrices,
    read_z,
)


def without_labels(
    operation: Operation,
    inputs: Mapping[str, Any],
    options: Mapping[str, Any],
    names: Names | None = None,
) -> tuple[dict[str, Any], Names | None]:
    """The inputs in the order of the first one's labels, and those labels.

    `names` stands in for them if the first input has none.
    """
    given, (first, *others) = dict(inputs), operation.inputs
    order = options.get("order", Options.order)
    if "groups" in operation.inputs:
        given[first], given["y"], given["groups"] = read_groups(*map(given.get, operation.inputs))
        return given, None
    if operation.inputs[first].axes == "d":
        given[first], own = read_z(given.get(first), order, first)
    else:
        given[first], labels = read_matrices(given.get(first), first)
        own = Names(labels) if labels else None
    names = own or names
    for name in others:
        axes, values = operation.inputs[name].axes, given.get(name)
        if axes == "nn":
            given[name] = over_both_axes(values, names, name)
        elif axes.endswith("n"):
            has_gradient = name == "y" and options.get("grad") == "all"  # in the order of y
            given[name] = over_variables(values, names, name, move=not has_gradient)
        elif axes:
            given[name] = over_pairs(values, names, order, name)
    return given, names
