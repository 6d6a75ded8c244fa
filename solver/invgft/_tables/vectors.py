"""Vectors from a table: which columns are keys, which are z, and in what order."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby

import numpy as np

from invgft._core.errors import InvalidInput
from invgft._core.vecl import Order, matrix_size, pairs
from invgft._tables import words
from invgft._tables.choice import family_of_z
from invgft._tables.elements import by_element, check_columns
from invgft._tables.families import Family, Indexed, Pairs, families, size_for
from invgft._tables.long import Gathered, Long, find_long
from invgft._tables.pivot import pivot
from invgft._tables.position import columns_of_z
from invgft._tables.squares import looks_like_matrices
from invgft._tables.summaries import without_summaries
from invgft._tables.table import (
    INTEGER,
    NO_NUMBERS,
    REAL,
    TEXT,
    Batch,
    Block,
    Column,
    Hints,
    Labels,
    Table,
    names_of,
    others,
    peek,
)

_REORDERED = "Put the elements of z in the order that their names give."


@dataclass(frozen=True)
class Wide:
    """The columns of z, in the order of their indices if they have any, and the pairs they name."""

    numbers: Sequence[Column]
    family: Pairs | None = None
    named: bool = False  # whether a family of names chose these columns


def vector_roles(table: Table, hints: Hints) -> tuple[Table, Wide | Long]:
    """The role of each column in a table of vectors, and the table to read from then on."""
    roles = _roles_by_sample(table, hints)
    if isinstance(roles, Long) or roles.family or len(roles.numbers) > 1:
        return table, roles
    if hints.n == 2 or hints.batch_axis or not Gathered.is_needed(table):
        return table, roles
    table = Gathered(table, roles.numbers)
    long = find_long(table, hints, matrix=False)
    return table, long if long and [*long.values] == [*roles.numbers] else roles


def _roles_by_sample(table: Table, hints: Hints) -> Wide | Long:
    given = hints.index_columns is not None
    columns = table.columns[hints.index_columns if given else table.index_columns :]
    if not columns:
        raise InvalidInput(NO_NUMBERS)
    may_be_long = hints.n != 2 and hints.batch_axis != "first"
    # In a long table, the option column may name a stem among the cells.
    if hints.column and may_be_long and (long := find_long(table, hints, False, wide=True)):
        return long
    family = (
        None if hints.batch_axis == "last" and not hints.column else family_of_z(columns, hints)
    )
    if isinstance(family, Pairs):
        check_columns(family, names_of(columns), hints, matrix=False)
        return Wide([columns[place] for place in family.members], family, named=True)

    members = [columns[place] for place in family.members] if family else []
    wide = sum(column.kind == REAL for column in members) > 1
    if may_be_long and (long := find_long(table, hints, False, wide)):
        return long
    if family is None:
        return Wide(columns if given else columns_of_z(columns, table, hints.n))
    if not (given or hints.column or family.stem.lower() == "z"):
        members = list(columns_of_z(members, table, hints.n))  # V1 may be a date or an index
    return Wide(members, named=True)


def vectors_in(table: Table, hints: Hints, order: Order) -> Iterator[Batch]:
    """The vectors of a table, in one Batch or more. Named elements are put in `order`."""
    table, roles = vector_roles(table, hints)
    if isinstance(roles, Long):
        yield _from_long(table, roles, hints, order)
        return
    keys = others(table.columns, roles.numbers)
    _tell_of_keys(table, roles, keys)
    if roles.family is None and _runs_down(table, roles.numbers, keys, hints):
        yield _from_columns(table, roles.numbers, keys, hints)
    else:
        batches = _from_rows(table, roles, keys, hints, order)
        yield from batches if hints.n else refusing_matrices(batches)


def refusing_matrices(batches: Iterator[Batch]) -> Iterator[Batch]:
    """The batches of z, unless their first rows that hold numbers form correlation matrices."""
    for batch in batches:
        rows, d = batch.values[~np.isnan(batch.values).all(axis=1)], batch.values.shape[1]
        # A batch may end within a large matrix, of which the corner then has to tell.
        squares = rows[: len(rows) // d * d] if len(rows) >= d > 0 else rows[:, : len(rows)]
        if len(rows) > 2 and looks_like_matrices(squares):
            raise InvalidInput(
                f"The rows form {d} x {d} correlation matrices, whose z is what forward gives. "
                f"If each row is a z, set the option n to {size_for(d)}."
            )
        yield batch
        if len(rows):
            yield from batches


def is_in_place(roles: Wide, order: Order) -> bool:
    """Whether reading the columns of z by position gives what their names say."""
    if roles.family:
        return bool((np.diff(roles.family.elements(order)) == 1).all())
    return bool((np.diff([column.place for column in roles.numbers]) > 0).all())


def check_length(length: int, n: int | None, remedy: str = "") -> None:
    """Refuse a length that no z has, or that is not the one for `n`."""
    if n is not None and length != n * (n - 1) // 2:
        raise InvalidInput(f"z has {length} elements, but n = {n} needs {n * (n - 1) // 2}.")
    try:
        matrix_size(length)
    except InvalidInput as error:
        raise InvalidInput(f"{error} {remedy}".strip()) from None


def one_column_note(length: int) -> str:
    """What to say of a column that was read as one z."""
    return (
        f"Read the column of {length:,} numbers as one z, with n = {size_for(length)}. "
        "For a batch of 2 x 2 matrices, set the option n to 2."
    )


def with_gaps_named(items: Block, labels: Labels, order: Order) -> Block:
    """`items`, with a fault that names the pair for each z that lacks some of its numbers."""
    if labels is None or (finite := np.isfinite(items.numbers)).all():
        return items
    rows, columns = pairs(len(labels), order)
    faults = {}
    for item in np.flatnonzero(~finite.all(axis=1) & ~np.isnan(items.numbers).all(axis=1)).tolist():
        element = finite[item].argmin()
        state = "missing" if np.isnan(items.numbers[item, element]) else "infinite"
        pair = f"{labels[columns[element]]}:{labels[rows[element]]}"
        faults[item] = f"{pair:.120} is {state}. Give every pair a finite number."
    return items._replace(faults=faults | items.faults)


def _tell_of_keys(table: Table, roles: Wide, keys: Sequence[Column]) -> None:
    """Name the columns of numbers that the names have made keys."""
    start = min(column.place for column in roles.numbers)
    numeric = [
        key
        for key in keys
        if (key.kind == REAL and not key.named_as_key) or (key.kind != TEXT and key.place > start)
    ]
    if roles.named and numeric:
        z, aside = words.listed(names_of(roles.numbers)), words.listed(names_of(numeric))
        table.note(f"Read z from {z}, and kept {aside} as keys.")


def _from_rows(
    table: Table, roles: Wide, keys: Sequence[Column], hints: Hints, order: Order
) -> Iterator[Batch]:
    family = roles.family
    if not (roles.numbers[0].cells or roles.named or table.in_memory):
        raise InvalidInput("The file holds no numbers.")
    length = family.n * (family.n - 1) // 2 if family else len(roles.numbers)
    check_length(length, hints.n, _length_remedy(roles))
    if length == 1 and not (family or hints.n or hints.batch_axis or table.in_memory):
        _check_keys_differ(keys)
    if not is_in_place(roles, order):
        table.note(_REORDERED)
    labels, blocks = family.labels if family else None, table.blocks(roles.numbers, keys)
    if family:
        blocks = by_element(blocks, family, order, table)
    blocks, single = peek(without_summaries(blocks, keys, table), Block.empty(keys, length))
    for block in blocks:
        items = with_gaps_named(block, labels, order)
        yield table.batch(items, keys, labels, single and not table.in_memory)


def _check_keys_differ(keys: Sequence[Column]) -> None:
    """Refuse a long table that has lost its pairs, as its keys show by coming in runs."""
    rows = zip(*(key.cells for key in keys), strict=False)
    runs = [len(list(run)) for _, run in groupby(rows)]
    if runs and runs[0] > 1 and size_for(runs[0]) and set(runs[:-1]) <= {runs[0]}:
        raise InvalidInput(
            f"Each key has {runs[0]} rows, which may be the elements of one z. Add a column that "
            "names their pairs, or for a batch of 2 x 2 matrices set the option n to 2."
        )


def _length_remedy(roles: Wide) -> str:
    first = roles.numbers[0]
    if first.kind == INTEGER and size_for(len(roles.numbers) - 1):
        return "If the first number of a row is a key, set the option index_columns."
    if len(first.cells) > 2 and size_for(len(first.cells)):
        return "If each column is a z, set the option batch_axis to 'last'."
    return f"Its columns were taken to be {words.listed(names_of(roles.numbers))}." * roles.named


def _from_long(table: Table, roles: Long, hints: Hints, order: Order) -> Batch:
    items, keys, family = pivot(table, roles, hints, order)
    check_length(items.numbers.shape[1], hints.n)
    labels = family.labels if isinstance(family, Pairs) else None
    keys = [
        key._replace(cells=cells[:20].tolist()) for key, cells in zip(keys, items.keys, strict=True)
    ]
    items = with_gaps_named(next(without_summaries([items], keys, table)), labels, order)
    return table.batch(items, keys, labels, single=len(items.numbers) == 1)


def _runs_down(
    table: Table, numbers: Sequence[Column], keys: Sequence[Column], hints: Hints
) -> bool:
    """Whether each z is a column."""
    if hints.batch_axis:
        return hints.batch_axis == "last"
    if table.in_memory or len(numbers) > 1 or not numbers[0].cells:
        return False
    if hints.n:
        return hints.n != 2
    dated = any(key.dated or (key.name and key.named_as_key) for key in keys)
    measured = sum(key.kind != TEXT and bool(key.name) for key in keys) > 1  # as firm and wave
    return len(numbers[0].cells) > 1 and not (dated or measured)


def _from_columns(
    table: Table, numbers: Sequence[Column], keys: Sequence[Column], hints: Hints
) -> Batch:
    """All the vectors of a table in which they run down the columns, with no pairs beside them."""
    side = [key for key in keys if key.place < numbers[0].place][-1:]
    rows = table.whole(numbers, side, "the columns of z")
    rows = next(without_summaries([rows], side, table))
    for fault in rows.faults.values():
        raise InvalidInput(fault)
    values = np.ascontiguousarray(rows.numbers.T)
    length, single = values.shape[1], len(values) == 1
    remedy = "For a batch of 2 x 2 matrices, set the option n to 2." if single else ""
    if single and numbers[0].name is None and numbers[0].cells[0] == "0" and size_for(length - 1):
        remedy = "If the first 0 is a name, as pandas writes one, set the option header."
    check_length(length, hints.n, remedy)
    found: Sequence[Family] = families(tuple(rows.keys[0].tolist())) if side else ()
    for family in found:
        if isinstance(family, Indexed) and len(family.members) == length:
            if (np.diff(family.members) < 0).any():
                table.note(_REORDERED)
            values = values[:, family.members]
    if single and not (hints.n or hints.batch_axis):
        table.note(one_column_note(length))
    keyed = not single and numbers[0].name is not None
    return Batch(
        values,
        () if single else (len(values),),
        keys={"index": np.array(names_of(numbers))} if keyed else {},
        notes=tuple(table.notes),
    )
