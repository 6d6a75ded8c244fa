"""From the rows of a long table to its items."""

from collections.abc import Sequence

import numpy as np

from invgft._core.errors import InvalidInput
from invgft._core.vecl import Order
from invgft._tables import words
from invgft._tables.choice import family_named, only
from invgft._tables.elements import check_names, length_of, scatter
from invgft._tables.families import Family, Indexed, Indices, Pairs, families
from invgft._tables.long import Long, check_quantity, several_values
from invgft._tables.table import (
    TEXT,
    Block,
    Column,
    Hints,
    Table,
    Texts,
    filled_down,
    names_of,
    others,
)


def pivot(
    table: Table, roles: Long, hints: Hints, order: Order | None
) -> tuple[Block, list[Column], Family]:
    """A row for each item, the columns of its keys, and the family of the names.

    A row is a z in `order`, or for None a vech.
    """
    check_quantity(roles, hints, matrix=order is None)
    rest = others(table.columns, [*roles.naming, *roles.values])
    rows = table.whole(roles.values, [*roles.naming, *rest], "the long table")
    rows = rows._replace(
        keys=[filled_down(rows.keys[0]) if roles.naming[1:] else rows.keys[0], *rows.keys[1:]]
    )
    family, names, member = _family_in(rows.keys[: len(roles.naming)], roles, hints)
    if (member < 0).any():
        line = table.where(rows.lines[int(np.argmax(member < 0))])
        table.note(f"Set aside the rows that name no element, of which the first is on {line}.")
        rows, member = rows.take(np.flatnonzero(member >= 0)), member[member >= 0]
    if isinstance(family, Indexed):
        element, length = member, len(family.members)
    else:
        check_names(family, names, matrix=order is None)
        element, length = family.elements(order)[member], length_of(family, order)

    cells = [filled_down(column) for column in rows.keys[len(roles.naming) :]]
    item, starts, chosen = _items(rest, cells, member)
    keys, key_cells = [rest[i] for i in chosen], [cells[i][starts] for i in chosen]
    if unused := [column for column in others(rest, keys) if not column.named_as_key]:
        table.note(f"Set aside the columns {words.listed(names_of(unused))}.")
    width = len(roles.values)
    if width > 1:
        if len(starts) > 1:
            raise several_values(roles.values)
        keys, key_cells = [Column(-1, "", (), TEXT)], [np.array(names_of(roles.values))]
        if roles.values[0].name is None:
            keys, key_cells = [], []
    count = len(starts) * width
    table.check_size("the items of the long table", 24 * count * length)

    def describe(index: int) -> tuple[str, str]:
        row = index // width
        return names[family.members[member[row]]], f"on {table.where(rows.lines[row])}"

    items = (item[:, None] * width + np.arange(width)).ravel()
    elements = np.repeat(element, width)
    numbers, faults = scatter(rows.numbers.ravel(), items, elements, (count, length), describe)
    for row, fault in reversed(rows.faults.items()):
        faults |= dict.fromkeys(items[row * width : (row + 1) * width].tolist(), fault)
    lines = [rows.lines[start] for start in starts for _ in range(width)]
    return Block(numbers, key_cells, lines, faults), keys, family


def _codes(*columns: Texts | Indices) -> tuple[Indices, Indices]:
    """A number for each distinct row, in the order of appearance, and the first row of each."""
    codes = np.zeros(len(columns[0]), np.intp)
    for column in columns:
        own = np.unique(column, return_inverse=True)[1]
        _, firsts, codes = np.unique(codes * len(own) + own, True, True)
    return firsts.argsort().argsort()[codes], np.sort(firsts)


def _family_in(
    naming: Sequence[Texts], roles: Long, hints: Hints
) -> tuple[Family, tuple[str, ...], Indices]:
    """The family among the distinct names, those names, and for each row its member or -1."""
    codes, firsts = _codes(*naming)
    sides = [column[firsts].tolist() for column in naming]
    family: Family | None
    if len(sides) == 1:
        names = tuple(sides[0])
        found = families(names)
        if hints.column is not None and hints.column not in names_of(roles.values):
            found = (family_named(names, hints.column),)
        called_z = [each for each in found if each.stem.lower() == "z"]
        pairs = [each for each in found if isinstance(each, Pairs)]
        family = only(called_z or [each for each in pairs if each.certain] or pairs or found, names)
    else:
        couples = dict(enumerate(zip(*sides, strict=True)))
        names = tuple((" : " if ":" in a + b else ":").join((a, b)) for a, b in couples.values())
        variables = {name for a, b in couples.values() if a != b and a and b for name in (a, b)}
        couples = {
            place: (a, b)
            for place, (a, b) in couples.items()
            if a and b and (a in variables or not words.is_statistic(a))
        }
        numbered = all(map(str.isdigit, variables)) and words.is_counter(sorted(variables, key=int))
        subscripts = numbered and all(a.isdigit() for a, _ in couples.values())
        family = Pairs.of(couples, labelled=not subscripts)
    if family is None:
        raise InvalidInput(f"The names {words.listed(names)} are not those of pairs.")
    member = np.full(len(names), -1)
    member[family.members] = np.arange(len(family.members))
    return family, names, member[codes]


def _items(
    columns: Sequence[Column], cells: Sequence[Texts], member: Indices
) -> tuple[Indices, Indices, list[int]]:
    """The item of each row, the first row of each item, and which of `columns` are their keys.

    Dates always tell items apart. Another column does while a pair still comes twice in an item,
    unless it describes the pair or the row, as a sector or a p-value does.
    """
    rows, most = len(member), int(np.bincount(member).max())
    item, starts = np.zeros(rows, np.intp), np.zeros(1, np.intp)
    likeliest = sorted(
        range(len(columns)),
        key=lambda i: (not columns[i].dated, not columns[i].named_as_key, columns[i].kind != TEXT),
    )
    for index in likeliest:
        count = len(np.unique(cells[index]))
        repeats = len(_codes(item, member)[1]) < rows
        of_the_pair = len(_codes(member, cells[index])[1]) == len(np.unique(member))
        of_the_row = count > 2 * most or count == rows > most
        wanted = repeats or _is_key(columns[index])
        if columns[index].dated or (wanted and not of_the_row and not of_the_pair):
            item, starts = _codes(item, cells[index])
    constant = [i for i, column in enumerate(cells) if (column == column[starts][item]).all()]
    if len(starts) == 1:  # one item needs no key, and keeps only a date or the like
        constant = [i for i in constant if columns[i].dated or (_is_key(columns[i]) and rows > 1)]
    return item, starts, constant


def _is_key(column: Column) -> bool:
    return column.named_as_key and bool(column.name)
