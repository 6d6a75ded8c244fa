"""One name for each column, from a header that may have several rows."""

import re
from collections.abc import Iterator, Sequence
from itertools import accumulate, combinations
from typing import TypeAlias

from invgft._tables import cells, words
from invgft._tables.families import JOINT, Pairs, families
from invgft._tables.row_labels import label_column
from invgft._tables.table import TEXT, Column, check_name_length

Level: TypeAlias = Sequence[str]
"""A row of a header, with a name or a blank for each column."""

STATUS = "status"  # in a result, this column and those after it are diagnostics
_STATUSES = re.compile(
    "ok|repaired|ill_conditioned|converged|rounding_floor|max_iterations|diverged|invalid_input"
)
_UNNAMED = re.compile(r"Unnamed: \d+|\.\.\.\d+|__index_level_\d+__")  # pandas, readr, Arrow
_UNIT = re.compile(r".*[/%$\u20ac\u00a3\u00b0].*|[(\[].*[)\]]|[-\u2013\u2014]+")


def own_name(cell: str) -> str:
    """The name in a cell of a file's header, or a blank for one that a program made up."""
    check_name_length(len(cell) // 2)  # it may be a pair of labels
    return "" if _UNNAMED.fullmatch(cell.strip()) else cells.name_in(cell)


def without_diagnostics(columns: Sequence[Column]) -> Sequence[Column]:
    """The columns before the status, if the file is a result of ours."""
    for index, column in enumerate(columns):
        called = (column.name or "").partition("_")[0] == STATUS
        if index and called and all(map(_STATUSES.fullmatch, column.cells)):
            return columns[:index]
    return columns


def named(columns: Sequence[Column], levels: Sequence[Level]) -> tuple[list[Column], list[int]]:
    """`columns` under the names that say the most, and which levels those come from.

    Those are the names of pairs, in one level or spread over two, or the labels of the rows.
    Otherwise they are the lowest level that tells the columns apart, and holds no units.
    """
    numeric = [index for index, column in enumerate(columns) if column.kind != TEXT]

    def under(used: Sequence[int]) -> list[Column]:
        names = levels[used[0]] if len(used) == 1 else _joined(*(levels[i] for i in used))
        return [column._replace(name=name) for column, name in zip(columns, names, strict=True)]

    def worth(index: int) -> tuple[bool, ...]:
        level = levels[index]
        names = [level[place] for place in numeric]
        filled = list(filter(None, names))
        apart = len(set(filled)) == len(filled) >= max(1, len(names) - 1)
        spans = 2 * sum(map(bool, level)) > len(level)  # as a title does not
        return spans, not _holds_units(level), apart, bool(families(tuple(names)))

    if len(levels) == 1:
        return under([0]), [0]
    used = next((each for each in _choices(len(levels)) if _decisive(under(each), each)), None)
    used = used or [max(reversed(range(len(levels))), key=worth)]
    # A level that is the same throughout may be repeated down the side, and is no key there.
    constants = [{level[place] for place in numeric} - {""} for level in levels]
    repeats = [names for names in constants if len(names) == 1]
    return [
        column
        for column in under(used)
        if column.kind != TEXT or set(column.cells) - {""} not in repeats
    ], used


def _holds_units(level: Level) -> bool:
    """Whether a row is called units, or mostly holds such as USD/t, %, (kg) or dashes."""
    names = list(filter(None, level))
    symbols = sum(_UNIT.fullmatch(name) is not None for name in names)
    return bool(names) and (any(map(words.UNITS.fullmatch, names)) or 2 * symbols > len(names))


def _choices(count: int) -> Iterator[list[int]]:
    yield from ([index] for index in reversed(range(count)))
    yield from map(list, combinations(range(count), 2))


def _joined(upper: Level, lower: Level) -> list[str]:
    """Pair names from two levels. A blank in the upper one is a merged cell."""
    filled: Iterator[str] = accumulate(upper, lambda last, name: name or last)
    return [
        f"{merged}{JOINT}{below}" if merged and below else above or below
        for above, merged, below in zip(upper, filled, lower, strict=True)
    ]


def _decisive(columns: Sequence[Column], used: Sequence[int]) -> bool:
    names = tuple(column.name or "" for column in columns if column.kind != TEXT)
    if label_column(columns):
        return True
    found = [each for each in families(names) if isinstance(each, Pairs)]
    return any(each.certain or len(names) == len(used) == 1 for each in found)
