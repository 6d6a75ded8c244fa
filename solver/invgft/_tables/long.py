"""The roles in a long table, whose rows name their pairs: in one column as oil:gold, or in two."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations

from invgft._core.errors import InvalidInput
from invgft._tables import words
from invgft._tables.families import Pairs, families
from invgft._tables.table import (
    INTEGER,
    MOST_KEYS,
    REAL,
    TEXT,
    Block,
    Column,
    Hints,
    Table,
    names_of,
    others,
)

_SIDES = re.compile(r"i j|rows? col(umn)?s?|col(umn)?s? rows?|x y|from to|lhs rhs|source target")
_VALUE = re.compile(r"value|estimate|cov(ariance)?", re.I)


@dataclass(frozen=True)
class Long:
    """The columns that name the element, and those with its number. Several hold an item each."""

    naming: Sequence[Column]
    values: Sequence[Column]


def find_long(table: Table, hints: Hints, matrix: bool, wide: bool = False) -> Long | None:
    """The roles in a long table, or None for another one. In a `wide` one, z has many columns."""
    columns = table.columns
    nameable = [column for column in columns if column.kind in (TEXT, INTEGER)][:MOST_KEYS]
    start = table.index_columns if hints.index_columns is None else hints.index_columns

    def numbers_beside(*naming: Column) -> list[Column]:
        numbers = [column for column in others(columns[start:], naming) if column.kind != TEXT]
        numbers = [c for c in numbers if not (c.named_as_key and c.name)] or numbers
        return numbers if len(numbers) < 2 else _without_counts(numbers)

    for first, second in combinations(() if wide else nameable, 2):
        numbers = numbers_beside(first, second)
        if numbers and _names_sides(first, second, numbers, matrix):
            if chosen := _chosen(numbers, columns, hints, matrix):
                return Long([first, second], chosen)
            if hints.batch_axis == "last" or all(map(words.is_date, names_of(numbers))):
                return Long([first, second], numbers)
            if hints.index_columns is None:
                raise several_values(numbers)
    for column in nameable:
        if column.kind == TEXT and (numbers := numbers_beside(column)):
            chosen = _chosen(numbers, columns, hints, matrix)
            if _names_elements(column, numbers, bool(chosen), matrix):
                return Long([column], chosen or numbers)
    return None


class Gathered(Table):
    """A table with one column of numbers, read whole so that its sample shows every name.

    If a long table is sorted by pair, its first rows have too few names to show what they are.
    """

    complete = True

    def __init__(self, table: Table, numbers: Sequence[Column]) -> None:
        self._table, self.notes = table, table.notes
        self.index_columns, self.in_memory = table.index_columns, table.in_memory
        keys = others(table.columns, numbers)
        self._rows = table.whole(numbers, keys, "the table, whose rows may name pairs")
        self._cells = {key.place: cells for key, cells in zip(keys, self._rows.keys, strict=True)}
        naming = _undated_text(keys)
        names = dict.fromkeys(zip(*(self._cells[c.place].tolist() for c in naming), strict=True))
        fuller = dict(zip((c.place for c in naming), zip(*names, strict=True), strict=True))
        self.columns = [c._replace(cells=fuller.get(c.place, c.cells)) for c in table.columns]

    @staticmethod
    def is_needed(table: Table) -> bool:
        """Whether the rows beyond the sample may show pairs: in two columns, or with a joint."""
        naming = _undated_text(table.columns)
        joined = any(all(re.search(r"[\W_]", cell) for cell in c.cells) for c in naming)
        return not table.complete and (joined or len(naming) > 1)

    def blocks(
        self, numbers: Sequence[Column], keys: Sequence[Column], ragged: bool = False
    ) -> Iterator[Block]:
        yield self._rows._replace(keys=[self._cells[key.place] for key in keys])

    def check_size(self, what: str, nbytes: int) -> None:
        self._table.check_size(what, nbytes)


def _undated_text(columns: Sequence[Column]) -> list[Column]:
    return [column for column in columns if column.kind == TEXT and not column.dated]


def _without_counts(numbers: list[Column]) -> list[Column]:
    """Without the whole numbers beside a single column of fractions, or beside unnamed ones."""
    fractions = [column for column in numbers if column.kind == REAL]
    if len(fractions) == 1:
        return fractions
    return [column for column in numbers if column.name != "" or column.kind == REAL]


def _chosen(
    numbers: list[Column], columns: Sequence[Column], hints: Hints, matrix: bool
) -> list[Column]:
    """The one column of values, if the user, its name or the lack of others tells which."""
    if given := [column for column in columns if hints.column and column.name == hints.column]:
        return given[:1]
    for pattern in (words.CORRELATION if matrix else re.compile("z", re.I), _VALUE):
        if len(called := [c for c in numbers if pattern.fullmatch(c.name or "")]) == 1:
            return called
    return numbers if len(numbers) == 1 else []


def several_values(numbers: Sequence[Column]) -> InvalidInput:
    """The refusal of a long table in which any of these columns may hold the values."""
    return InvalidInput(
        f"Each row names an element, and has numbers under {words.listed(names_of(numbers))}. "
        "Set the option column (--column) to the one to read."
    )


def _names_elements(column: Column, numbers: list[Column], chosen: bool, matrix: bool) -> bool:
    """Whether the cells of a column are names such as oil:gold or z[1]."""
    names = tuple(dict.fromkeys(column.cells))
    for family in families(names):
        if isinstance(family, Pairs) and family.certain:
            return chosen or not matrix
        if isinstance(family, Pairs) and len(family.members) == len(names):
            # Without a triangle, names such as NYSE:IBM may be keys. The header has to tell.
            titles = names_of(numbers)
            if matrix or len(names) > 1:
                called = column.name in ("pair", "pairs") or not (family.labelled or matrix)
                return len(numbers) == 1 and called
            return len(titles) == 1 or words.is_counter(titles) or all(map(words.is_date, titles))
        if family.stem.lower() == "z" and not matrix:
            if not chosen and any(map(words.is_statistic, names_of(numbers))):
                raise several_values(numbers)
            return chosen
    return False


def _names_sides(first: Column, second: Column, numbers: list[Column], matrix: bool) -> bool:
    """Whether two columns hold the two variables of a pair."""
    couples = [couple for couple in zip(first.cells, second.cells, strict=False) if all(couple)]
    if first.kind != second.kind or first.dated or all(a == b for a, b in couples):
        return False
    a, b = (name.lower() for name in names_of((first, second)))
    alike = a[:-1] == b[:-1] != ""  # var1 and var2
    announced = alike or _SIDES.fullmatch(f"{a} {b}") is not None
    overlap = not {a for a, _ in couples}.isdisjoint(b for _, b in couples)
    if first.kind == TEXT:
        return overlap or (announced and len(numbers) == 1 and len({a for a, _ in couples}) == 1)
    # Two counters, such as chain and draw, overlap too. They meet on the diagonal, as no z does.
    family = Pairs.of(dict(enumerate(couples)))
    if not family.certain or (len(family.diagonal) and not matrix):
        return False
    return announced or (len(numbers) == 1 and numbers[0].kind == REAL)
