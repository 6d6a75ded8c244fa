"""Labelled arguments of the functions that return arrays, which never go against a label.

An array cannot say in what order its variables are. So the first argument must lie in the order
that its names give, and is refused otherwise. The other arguments are then aligned with it.
Each function hands anything without labels back at once.
"""

from typing import Any, NamedTuple

import numpy as np

from invgft._core.arrays import as_real
from invgft._core.errors import InvalidInput
from invgft._core.vecl import Order
from invgft._tables import words
from invgft._tables.frames import FrameTable, has_text, is_frame, is_pandas, last_axis, text_of
from invgft._tables.long import Long
from invgft._tables.matrices import matrix_roles
from invgft._tables.row_labels import Stack
from invgft._tables.stacks import stacked_in
from invgft._tables.table import TEXT, Block, Hints, Labels, names_of
from invgft._tables.vectors import is_in_place, vector_roles, with_gaps_named


class Names(NamedTuple):
    """The labels of the first argument: those of its variables, and its pandas index."""

    variables: Labels
    rows: Any = None


def read_z(z: Any, order: Order, name: str = "z") -> tuple[Any, Names | None]:
    """`z` without its keys, and its labels. Its names must agree with its positions in `order`."""
    if type(z) is np.ndarray or not is_frame(z) or not z.shape[-1]:
        return z, None
    table = FrameTable(z)
    if all(column.kind == TEXT for column in table.columns[table.index_columns :]):
        return z, None  # to be refused for its type
    try:
        _, roles = vector_roles(table, Hints())
    except InvalidInput as error:
        raise InvalidInput(f"{error} {_way_out('inverse', name)}") from None
    if isinstance(roles, Long):
        raise InvalidInput(f"{name} names its pairs down the side. {_way_out('inverse', name)}")
    if not is_in_place(roles, order):
        raise InvalidInput(
            f"The elements of {name} are not in the {order} order that their names give, and an "
            f"array could not show which variable is which. {_way_out('inverse', name)}"
        )
    values, labels = table.numbers(roles.numbers), roles.family.labels if roles.family else None
    if len(z.shape) == 2:
        return values, Names(labels, z.index if is_pandas(z) else None)
    for fault in with_gaps_named(Block(values, [], [0], {}), labels, order).faults.values():
        raise InvalidInput(fault)
    return values[0], Names(labels)


def read_matrices(C: Any, name: str = "C") -> tuple[Any, Labels]:
    """`C` with its rows in the order of its columns, and the labels of those."""
    if type(C) is np.ndarray or not is_frame(C) or len(C.shape) == 1 or 0 in C.shape:
        return C, None
    if is_pandas(C) and C.index.equals(C.columns):
        return C, last_axis(C)
    table = FrameTable(C)
    roles = matrix_roles(table, Hints())
    if not isinstance(roles, Stack):
        raise InvalidInput(f"{name} is no square table of numbers. {_way_out('forward', name)}")
    [batch] = stacked_in(table, roles)
    return batch.values[0] if len(C) <= C.shape[1] else batch.values, batch.labels


def read_observations(y: Any) -> tuple[Any, Labels]:
    """`y` without its columns of dates or names, and the labels of its last axis."""
    if type(y) is np.ndarray or not is_frame(y):
        return y, None
    if len(y.shape) == 2 and has_text(y):
        table = FrameTable(y)
        if numbers := [c for c in table.columns[table.index_columns :] if c.kind != TEXT]:
            return table.numbers(numbers), names_of(numbers)
    return y, last_axis(y)


def _way_out(function: str, name: str) -> str:
    return (
        f"invgft.pandas.{function} goes by the names, and keeps them. "
        f"To go by position, pass {name}.to_numpy()."
    )


def over_variables(values: Any, names: Names | None, name: str, move: bool = True) -> Any:
    """`values`, whose last axis runs over the variables, in the order of `names`.

    Where a result will run over that axis too, pass `move=False` to refuse another order.
    """
    if type(values) is np.ndarray or not is_frame(values):
        return values
    _check_rows(values, names, name)
    values, labels = read_observations(values)
    assert labels is not None
    places = _places(names, labels, name, move)
    return values if places is None else as_real(values, name)[..., places]


def over_both_axes(values: Any, names: Names | None, name: str, move: bool = True) -> Any:
    """`values`, whose last two axes run over the variables, in the order of `names`."""
    values, labels = read_matrices(values, name)
    places = labels and _places(names, labels, name, move)
    return as_real(values, name)[..., places, :][..., places] if places else values


def over_pairs(values: Any, names: Names | None, order: Order, name: str) -> Any:
    """`values`, which is shaped as a z, and must list its pairs as the z of `names` does."""
    if type(values) is np.ndarray or not is_frame(values):
        return values
    _check_rows(values, names, name)
    values, own = read_z(values, order, name)
    check_same(names, own, name)
    return values


def check_same(names: Names | None, other: Names | None, name: str) -> None:
    """Refuse the labels of the argument `name`, unless they are `names` in the same order."""
    if other and other.variables:
        _places(names, other.variables, name, move=False)


def read_blocks(values: Any, sizes: Any) -> tuple[Any, Any, Names | None]:
    """A table of blocks, the sizes of its groups in the order of its columns, and their labels."""
    values, labels = read_matrices(values, "values") if is_frame(values) else (values, None)
    if labels is None and is_pandas(sizes):
        labels = last_axis(sizes)
    names = Names(labels) if labels else None
    return values, over_variables(sizes, names, "sizes"), names


def read_groups(values: Any, y: Any, groups: Any) -> tuple[Any, Any, Any]:
    """A table of blocks in the order of the sorted groups, `y`, and the group of each column."""
    y, variables = read_observations(y)
    if is_pandas(groups) and groups.ndim == 1:
        places = _places(Names(variables), last_axis(groups), "groups", move=True)
        groups = groups.iloc[places] if places else groups
    if is_frame(values):  # whose gradient will follow the sorted groups
        names = Names(tuple(map(text_of, np.unique(np.asarray(groups)))))
        values = over_both_axes(values, names, "values", move=False)
    return values, y, groups


def _places(names: Names | None, found: tuple[str, ...], name: str, move: bool) -> list[int] | None:
    """Where each variable is among the labels `found`, or None if position will do."""
    if names is None or (wanted := names.variables) is None or len(found) != len(wanted):
        return None  # a wrong length is refused by whoever knows the shapes
    places = words.places_of(wanted, found)
    if places is None and not (words.is_counter(found) or words.is_counter(wanted)):
        raise InvalidInput(
            f"{name} is labelled {words.listed(found)}, but the variables are "
            f"{words.listed(wanted)}. Use the same labels, or pass {name}.to_numpy()."
        )
    if places is None or places == sorted(places):
        return None
    if not move:
        raise InvalidInput(
            f"{name} has its variables in the order {words.listed(found)}, but they must be in "
            f"the order {words.listed(wanted)}. Reorder it."
        )
    return places


def _check_rows(values: Any, names: Names | None, name: str) -> None:
    """Refuse rows that have the keys of the first argument in another order."""
    if names is None or names.rows is None or not is_pandas(values) or values.ndim == 1:
        return
    rows, own = names.rows, values.index
    if len(own) == len(rows) and not own.equals(rows) and own.isin(rows).all():
        first = next(i for i, (a, b) in enumerate(zip(own, rows, strict=True)) if a != b)
        raise InvalidInput(
            f"{name} has the rows of z in another order: row {first} is {text_of(own[first])!r:.40}"
            f", but that of z is {text_of(rows[first])!r:.40}. Sort both alike."
        )
