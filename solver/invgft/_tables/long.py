"""The roles in a long table, whose rows name their pairs: in one column as oil:gold, or in two."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations

from invgft._core.errors import InvalidInput
from invgft._tables import words
from invgft._tables.elements import misnamed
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
_NEUTRAL = re.compile(  # names that say nothing of what the numbers are
    r"(val(ue)?s?|est(imate)?|coef\w*|cov\w*|tau|mean|freq|weight|data|col(umn)?|[vx]?)[\W_]*\d*",
    re.I,
)


@dataclass(frozen=True)
class Long:
    """The columns that name the element, and those with its number. Several hold an item each."""

    naming: Sequence[Column]
    values: Sequence[Column]


def find_long(table: Table, hints: Hints, matrix: bool, wide: bool = False) -> Long | None:
    """The roles in a long table, or None for another one. In a `wide` one, z has many columns."""
    columns = table.columns
    nameable = [column for column in columns if column.kind in (TEXT, INTEGER)][:MOST_KEYS]
    if not (matrix or wide):  # a matrix of rounded numbers would often pass for such labels
        fractions = [c for c in columns if c.kind == REAL and len(c.cells) > 2][:MOST_KEYS]
        nameable += filter(None, map(table.recurring, fractions))
        nameable.sort(key=lambda column: column.place)
    start = table.index_columns if hints.index_columns is None else hints.index_columns

    def numbers_beside(*naming: Column) -> list[Column]:
        numbers = [column for column in others(columns[start:], naming) if column.kind != TEXT]
        numbers = [c for c in numbers if not (c.named_as_key and c.name)] or numbers
        return numbers if len(numbers) < 2 else _without_counts(numbers)

    def in_two_columns(text: bool) -> Long | None:
        couples = combinations([] if wide else nameable, 2)
        for first, second in sorted(
            (two for two in couples if (two[0].kind == two[1].kind == TEXT) == text),
            key=lambda two: not _announced(*two) or _are_positions(two),
        ):
            if REAL in (first.kind, second.kind) and not _may_be_sides(table, first, second):
                continue
            numbers = numbers_beside(first, second)
            if numbers and _names_sides(first, second, numbers, matrix):
                if chosen := _chosen(numbers, columns, hints, matrix):
                    return Long([first, second], chosen)
                if hints.batch_axis == "last" or all(map(words.is_date, names_of(numbers))):
                    return Long([first, second], numbers)
                if hints.index_columns is None:
                    raise several_values(numbers)
        return None

    def in_one_column() -> Long | None:
        for column in nameable:
            if column.kind == TEXT and (numbers := numbers_beside(column)):
                chosen = _chosen(numbers, columns, hints, matrix)
                if _names_elements(column, numbers, bool(chosen), matrix):
                    if not (chosen or hints.batch_axis) and any(map(_is_no_item, numbers)):
                        raise several_values(numbers)
                    return Long([column], chosen or numbers)
        return None

    # Names come first, since the numbers beside them may be mere positions.
    return in_two_columns(text=True) or in_one_column() or in_two_columns(text=False)


def _is_no_item(column: Column) -> bool:
    """Whether a column has a name such as sd or p. A total is set aside later, by its numbers."""
    name = column.name or ""
    summary = words.SUM.fullmatch(name) or words.MEAN.fullmatch(name)
    return words.quantity(name) == "other" or (
        name.islower() and words.is_statistic(name) and not summary
    )


def _may_be_sides(table: Table, first: Column, second: Column) -> bool:
    """A quick test for fractions: the labels of a z recur on both sides, and never meet."""
    meet = any(a == b != "" for a, b in zip(first.cells, second.cells, strict=False))
    return not meet and all(map(table.recurring, (first, second)))


def _announced(first: Column, second: Column) -> bool:
    """Whether two columns have names such as var1 and var2, or from and to."""
    a, b = (name.lower() for name in names_of((first, second)))
    return a[:-1] == b[:-1] != "" or _SIDES.fullmatch(f"{a} {b}") is not None


def _are_positions(columns: Sequence[Column]) -> bool:
    """Whether the cells of these columns are 1, 2, 3 and so on, and no identifiers."""
    found = {cell for column in columns for cell in column.cells}
    return words.is_counter(sorted(found, key=lambda cell: (len(cell), cell)))


def check_quantity(roles: Long, hints: Hints, matrix: bool) -> None:
    """Refuse values whose name does not say that they are correlations, or says they are no z."""
    name = roles.values[0].name or ""
    if hints.column or len(roles.values) > 1:
        return
    said, wanted = words.quantity(name), "correlation" if matrix else "z"
    neutral = not matrix or _NEUTRAL.fullmatch(name) or words.is_date(name)
    if said != wanted and (said or not neutral):
        raise misnamed(name, matrix)


class Gathered(Table):
    """A table with one column of numbers, read whole so that its sample shows every name.

    If a long table is sorted by pair, its first rows have too few names to show what they are.
    """

    complete = True

    def __init__(self, table: Table, numbers: Sequence[Column]) -> None:
        self.check_size, self.notes = table.check_size, table.notes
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
    wanted = "correlation" if matrix else "z"
    named = [c for c in numbers if words.quantity(c.name or "") == wanted]
    for called in (
        [c for c in named if len(c.name or "") == 1],
        named,
        [c for c in numbers if _VALUE.fullmatch(c.name or "")],
    ):
        if len(called) == 1:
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
    if all(a == b for a, b in couples):
        return False
    announced = _announced(first, second)
    if first.kind == second.kind == TEXT and not first.dated:
        firsts = {words.normal(a) for a, _ in couples}
        overlap = not firsts.isdisjoint(words.normal(b) for _, b in couples)
        return overlap or (announced and len(numbers) == len(firsts) == 1)
    # Dates and counters overlap too, as the ends of windows or as chain and draw. But the first
    # form no triangle, and the second meet on the diagonal, as no z does.
    family = Pairs.of(dict(enumerate(couples)))
    if len(family.diagonal) and not matrix:
        return False
    if not family.certain:  # one pair forms none either, but z1 and z2 may be elements
        lone = family.n == 2 and _are_positions([first, second])
        return lone and announced and not (first.name or "")[-1:].isdigit()
    each_pair = not (len(family.diagonal) or family.missing())
    if REAL in (first.kind, second.kind):  # three rows of round z can form a triangle by chance
        called_z = "z" in map(words.quantity, names_of(numbers))
        return announced or called_z or (each_pair and family.n > 3)
    return announced or each_pair or (len(numbers) == 1 and numbers[0].kind == REAL)
