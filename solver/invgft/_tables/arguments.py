"""Settling the labels of a call, once, before anything is computed.

Results are arrays, which callers also read by position. So the first labelled argument is never
reordered: it gives the call its `Names`, and the other arguments are aligned with those.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from invgft._core.arrays import as_real, as_vectors
from invgft._core.errors import InvalidInput
from invgft._core.vecl import Order
from invgft._tables import days, words
from invgft._tables.frames import FrameTable, is_frame, is_pandas, last_axis, text_of
from invgft._tables.labelled import LabelledArray, Names, names_in
from invgft._tables.long import Long
from invgft._tables.matrices import matrix_roles
from invgft._tables.observations import read_observations
from invgft._tables.row_labels import Stack
from invgft._tables.squares import looks_like_matrices
from invgft._tables.stacks import stacked_in
from invgft._tables.table import TEXT, Block, Hints
from invgft._tables.vectors import is_in_place, vector_roles, with_gaps_named

_UNLABELLED = frozenset({np.ndarray, float, int, np.float64, type(None)})


def unlabel(
    values: Any,
    name: str,
    axes: str,
    names: Names | None = None,
    order: Order = "column",
    move: bool = True,
) -> tuple[Any, Names | None]:
    """An argument without its labels and keys, in the order of `names`, and the names from here on.

    Args:
        values: An array, a Series, a DataFrame, or a list of such.
        name: What messages call it.
        axes: Those of one item: "d" for a z, "n" or "nn" over the variables, or "Ln" for a series
            of observations, which must run forwards in time.
        names: What the arguments before this one gave.
        order: That of the pairs in a z.
        move: False refuses variables in another order. A z is never moved.
    """
    if type(values) in _UNLABELLED:
        return values, names
    if isinstance(values, (list, tuple)):
        if not values or type(values[0]) in (float, int) or not _holds_labels(values):
            return values, names
        return _each_item(values, name, axes, names, order, move)
    if isinstance(values, LabelledArray):
        values, own = np.asarray(values), names_in(values, axes.lstrip("L"), order, name)
    elif not is_frame(values) or not values.shape[-1]:
        return values, names
    elif axes == "d":
        values, own = _frame_of_z(values, order, name)
    elif axes == "nn":
        values, own = _frame_of_matrices(values, name)
    else:
        values, own = _frame_of_observations(values, name, names, in_time=axes == "Ln")
    if names is None or own is None:
        return values, names or own
    if axes != "Ln":
        _check_rows(names.rows, own.rows, name)
    wanted, found = names.variables, own.variables
    if wanted and found and (places := places_of(wanted, found, name)):
        if axes == "d" or not move:
            raise InvalidInput(
                f"{name} has its variables in the order {words.listed(found)}, but they must be "
                f"in the order {words.listed(wanted)}. Reorder it."
            )
        values, found = as_real(values, name)[..., places], tuple(found[i] for i in places)
        values = values[..., places, :] if axes == "nn" else values
    variables = found if not wanted or (found and words.is_counter(wanted)) else wanted
    numbered = names.rows is None or len(names.rows) == 1 or hasattr(names.rows, "step")
    return values, Names(variables, own.rows if numbered and own.rows is not None else names.rows)


def read_z(
    z: Any, order: Order, name: str = "z", names: Names | None = None
) -> tuple[Any, Names | None]:
    """`unlabel` for the z that a call solves for, as float64. Correlation matrices are refused."""
    if type(z) is not np.ndarray:
        z, names = unlabel(z, name, "d", names, order)
    z = as_vectors(z, name)
    if z.ndim > 1 and (fault := matrices_fault(z, name)):
        raise InvalidInput(fault)
    return z, names


def matrices_fault(z: Any, name: str) -> str:
    """What to say of a batch of z whose rows make up correlation matrices. Empty for any other."""
    if not looks_like_matrices(z):
        return ""
    return (
        f"{name} looks like correlation matrices, and forward gives their z. If each row is a z, "
        f"give it an axis of its own: {name}[..., None, :], of shape {z[..., None, :].shape}."
    )


def places_of(wanted: Sequence[str], found: Sequence[str], name: str) -> list[int] | None:
    """Where each label `wanted` is among those `found` in `name`, or None if position will do."""
    places = words.places_of(wanted, found)
    if places is None and len(wanted) == len(found):
        ours, theirs = _ranks(wanted), _ranks(found)
        if ours and theirs:  # both number the variables, one from 0 and the other from 1
            places = np.argsort(theirs)[ours].tolist()
    if places is None and not (words.is_counter(found) or words.is_counter(wanted)):
        raise InvalidInput(
            f"{name} is labelled {words.listed(found)}, but must have {words.listed(wanted)}. "
            f"Use the same labels, or go by position with numpy.asarray({name})."
        )
    return None if places is None or places == sorted(places) else places


def _ranks(labels: Sequence[str]) -> list[int] | None:
    """The labels as places, if in some order they count up from 0 or from 1."""
    numbers = [number for number in map(words.whole_number, labels) if number is not None]
    if len(numbers) < len(labels) or not words.is_counter([*map(str, sorted(numbers))]):
        return None
    first = min(numbers)
    return [number - first for number in numbers]


def _each_item(
    items: Sequence[Any], name: str, axes: str, names: Names | None, order: Order, move: bool
) -> tuple[Any, Names | None]:
    """A list whose items may each have labels. Those of the first one decide."""
    plain, first = [], names
    for place, item in enumerate(items):
        item, first = unlabel(item, f"{name}[{place}]", axes, first, order, move)
        first = first and Names(first.variables, names and names.rows)
        plain.append(item)
    return plain, first


def _holds_labels(items: Sequence[Any]) -> bool:
    samples = {type(item): item for item in items}.values()
    return any(
        _holds_labels(each)
        if isinstance(each, list | tuple)
        else isinstance(each, LabelledArray) or is_frame(each)
        for each in samples
    )


def _frame_of_z(z: Any, order: Order, name: str) -> tuple[Any, Names | None]:
    """The names of its pairs must agree with their positions in `order`."""
    table = FrameTable(z)
    columns = table.columns[table.index_columns :]
    if all(column.kind == TEXT for column in columns):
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
    values, family = table.numbers(roles.numbers), roles.family
    variables = family.variables if family else None
    if len(z.shape) == 2:
        dates = (np.asarray(table.values(column.place)) for column in columns if column.dated)
        return values, Names(variables, next(dates, z.index if is_pandas(z) else None))
    row = Block(values, [], [0], {})
    for fault in with_gaps_named(row, family.labels if family else None, order).faults.values():
        raise InvalidInput(fault)
    return values[0], Names(variables)


def _frame_of_matrices(C: Any, name: str) -> tuple[Any, Names | None]:
    """Its rows are put in the order of its columns."""
    if len(C.shape) == 1 or not len(C):
        return C, None
    if is_pandas(C) and C.index.equals(C.columns):
        return C, Names(last_axis(C))
    table = FrameTable(C)
    roles = matrix_roles(table, Hints())
    if not isinstance(roles, Stack):
        raise InvalidInput(f"{name} is no square table of numbers. {_way_out('forward', name)}")
    [batch] = stacked_in(table, roles)
    if batch.shape == () or len(C) <= C.shape[1]:
        return batch.values[0], Names(batch.labels)
    stacked = is_pandas(C) and C.index.nlevels > 1
    rows = C.index.droplevel(-1)[:: batch.values.shape[-1]] if stacked else None
    return batch.values, Names(batch.labels, rows)


def _frame_of_observations(
    y: Any, name: str, names: Names | None, in_time: bool
) -> tuple[Any, Names]:
    found = read_observations(y, name, (names and names.variables) or ())
    if in_time and found.newest_first():
        raise InvalidInput(
            f"{name} runs from {text_of(found.rows[0]):.40} back to {text_of(found.rows[-1]):.40}. "
            f"Put the oldest row first: {name}[::-1]."
        )
    return found.values, Names(found.labels, found.rows)


def _way_out(function: str, name: str) -> str:
    return (
        f"invgft.pandas.{function} goes by the names, and keeps them. "
        f"To go by position, pass {name}.to_numpy()."
    )


def _check_rows(wanted: Any, found: Any, name: str) -> None:
    """Refuse rows that have the keys of an earlier argument in another order."""
    if wanted is None or found is None or len(wanted) != len(found):
        return
    ours, theirs = days.as_array(wanted), days.as_array(found)
    if ours.dtype.kind != theirs.dtype.kind or ours.dtype.kind == "O":
        ours, theirs = (np.array([*map(text_of, _as_held(rows))]) for rows in (wanted, found))
    if (differs := ours != theirs).any() and (np.sort(ours) == np.sort(theirs)).all():
        row = differs.argmax()
        raise InvalidInput(
            f"{name} has its rows in another order than the arguments before it: row {row} is "
            f"{text_of(found[row])!r:.40}, not {text_of(wanted[row])!r:.40}. Sort them alike."
        )


def _as_held(rows: Any) -> Any:
    """Keys whose text is that of a file, which NumPy's own dates do not give."""
    is_numpy = isinstance(rows, np.ndarray) and rows.dtype.kind == "M"
    return rows.astype("M8[us]").tolist() if is_numpy else rows
