"""Matrices from a table: with n rows for each, with a row for each, or with a row for each pair."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from invgft._core.errors import InvalidInput
from invgft._tables import words
from invgft._tables.choice import family_named, numeric_families, only
from invgft._tables.elements import by_element, check_columns, unfold, with_unit_diagonal
from invgft._tables.families import Family, Indexed, Pairs
from invgft._tables.long import Long, find_long
from invgft._tables.pivot import pivot
from invgft._tables.position import without_outer_keys
from invgft._tables.row_labels import Stack, label_column, stack_roles
from invgft._tables.stacks import stacked_in
from invgft._tables.summaries import without_summaries
from invgft._tables.table import (
    TEXT,
    Batch,
    Block,
    Column,
    Hints,
    Labels,
    Layout,
    Table,
    names_of,
    others,
    peek,
)


@dataclass(frozen=True)
class Folded:
    """Each row holds a matrix in these columns, by the pairs that they name or else in `layout`."""

    numbers: Sequence[Column]
    family: Pairs | None
    layout: Layout


def matrix_roles(table: Table, hints: Hints) -> Stack | Folded | Long:
    """The role of each column, in a table of matrices."""
    if not (hints.layout or hints.column) and label_column(table.columns):
        return stack_roles(table, hints)
    if not hints.layout and (long := find_long(table, hints, matrix=True)):
        return long
    given = hints.index_columns is not None
    columns = table.columns[hints.index_columns if given else table.index_columns :]
    family = (
        _family(columns, hints) if hints.layout or hints.column or not _is_square(table) else None
    )
    numbers = [columns[place] for place in family.members] if family else columns
    if isinstance(family, Pairs):
        check_columns(family, names_of(columns), hints, matrix=True)
        return Folded(numbers, family, "vech")
    if hints.layout:
        return Folded(numbers if given else without_outer_keys(numbers), None, hints.layout)
    if family:
        raise InvalidInput(
            f"The columns {words.listed(names_of(numbers))} do not name their pairs. "
            "Set the option layout (--layout) to flat or to vech."
        )
    return stack_roles(table, hints)


def _is_square(table: Table) -> bool:
    """Whether the numbers begin as a matrix does, whose variables may be called q1_1 and q1_2."""
    numbers = [column for column in table.columns[table.index_columns :] if column.kind != TEXT]
    if table.in_memory:
        return bool(numbers) and len(numbers[0].cells) == len(numbers)
    diagonal = [column.cells[i] for i, column in enumerate(numbers) if i < len(column.cells)]
    # A matrix in each row has ones in fewer columns than that.
    return len(diagonal) > math.isqrt(2 * len(numbers)) + 1 and all(
        words.whole_number(cell) == 1 for cell in diagonal
    )


def _family(columns: Sequence[Column], hints: Hints) -> Family | None:
    """The columns that hold a matrix in each row, if their names tell."""
    names = names_of(columns)
    if hints.column is not None:
        return family_named(names, hints.column)
    found = numeric_families(columns)
    pairs = [each for each in found if isinstance(each, Pairs) and (each.certain or hints.layout)]
    # Without a diagonal they may as well be a z, or variables such as EUR/USD.
    correlations = [each for each in pairs if words.quantity(each.stem) == "correlation"]
    candidates: Sequence[Family] = correlations or [each for each in pairs if len(each.diagonal)]
    if hints.layout:
        candidates = candidates or pairs or [each for each in found if isinstance(each, Indexed)]
    return only(candidates, names)


def matrices_in(table: Table, hints: Hints) -> Iterator[Batch]:
    """The matrices of a table, in one Batch or more."""
    roles = matrix_roles(table, hints)
    if isinstance(roles, Stack):
        batches = stacked_in(table, roles)
    elif isinstance(roles, Folded):
        batches = _from_rows(table, roles)
    else:
        batches = _from_long(table, roles, hints)
    for batch in batches:
        check_order(batch.values.shape[-1], hints.n)
        yield batch


def check_order(size: int, n: int | None) -> None:
    """Refuse matrices of another size than `n`."""
    if n is not None and size != n:
        raise InvalidInput(f"The file holds {size} x {size} matrices, but the option n is {n}.")


def _from_rows(table: Table, roles: Folded) -> Iterator[Batch]:
    keys, family = others(table.columns, roles.numbers), roles.family
    blocks = without_summaries(table.blocks(roles.numbers, keys), keys, table)
    blocks, single = peek(blocks, Block.empty(keys, len(roles.numbers)))
    for block in by_element(blocks, family, None, table) if family else blocks:
        yield _batch(table, block, roles.layout, keys, family.labels if family else None, single)


def _from_long(table: Table, roles: Long, hints: Hints) -> Iterator[Batch]:
    items, keys, family = pivot(table, roles, hints, None)
    if not isinstance(family, Pairs):
        raise InvalidInput("The rows do not name their pairs. Give each row its two variables.")
    yield _batch(table, items, "vech", keys, family.labels, single=len(items.numbers) == 1)


def _batch(
    table: Table, items: Block, layout: Layout, keys: Sequence[Column], labels: Labels, single: bool
) -> Batch:
    matrices = with_unit_diagonal(unfold(items.numbers, layout))
    return table.batch(items._replace(numbers=matrices), keys, labels, single)
