"""The roles in a table of matrices that take n rows each: row labels, keys and numbers."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import takewhile

from invgft._core.errors import InvalidInput
from invgft._tables import words
from invgft._tables.position import leading_text
from invgft._tables.table import (
    INTEGER,
    MOST_KEYS,
    NO_NUMBERS,
    TEXT,
    Column,
    Hints,
    Table,
    names_of,
    others,
)

SPARE_ROWS = 32  # of statistics and the like, that may come before the first matrix is whole


@dataclass(frozen=True)
class Stack:
    """The columns of the matrices, those of their keys, and that of the row labels."""

    numbers: Sequence[Column]
    keys: Sequence[Column]
    side: Column | None
    matched: bool = False  # whether the row labels are the names of the columns


def label_column(columns: Sequence[Column]) -> Column | None:
    """The column that holds the names of other columns."""
    names = {words.bare(column.name) for column in columns if column.name}
    for index, column in enumerate(columns if names else ()):
        if column.kind != TEXT and index >= min(MOST_KEYS, len(columns) - 1):
            continue
        if names.isdisjoint(map(words.bare, column.cells[:SPARE_ROWS])):
            continue
        own = words.bare(column.name or "")
        cells = [c for c in column.cells if words.bare(c) in names or not names_no_variable(c)]
        if column.kind == TEXT:
            labels = set(map(words.bare, cells[: len(columns)]))
            if labels <= names and len(labels) >= min(2, len(cells)) > 0:
                return column
            continue
        # Numbers may be correlations that only happen to equal the names, so they must fit exactly.
        after, height = columns[index + 1 :], len(cells)
        labels = set(map(words.bare, cells[: len(after)]))
        fits = height % len(after) == 0 or height > len(after) + 1 or height < len(after)
        distinct = len(labels) == min(len(after), height) > 0
        if fits and distinct and labels <= {words.bare(other.name or "") for other in after} - {""}:
            return column if own not in map(words.bare, cells) or not own else None
    return None


def names_no_variable(label: str) -> bool:
    """Whether a row label is a blank, a dash, or a word such as Total."""
    return not label.strip("-\u2013\u2014 ") or words.is_statistic(label)


def stack_roles(table: Table, hints: Hints) -> Stack:
    """The role of each column, in a table of matrices that take n rows each."""
    columns = table.columns
    side = label_column(columns)
    lead = hints.index_columns
    # The user may have said that a column of numbers which looks like labels is none.
    if side and (lead is None or side.kind == TEXT or side in columns[:lead]):
        return Stack(*_around_labels(table, side, lead), side, matched=True)

    width = len("".join(column.kind for column in columns).rstrip(TEXT)) or len(columns)
    for column in columns[width:]:
        table.note(f"Skipped the text in column {column.place + 1}.")
    lead = _count_keys(table, columns[:width]) if lead is None else lead
    numbers, keys = columns[lead:width], list(columns[:lead])
    if not numbers:
        raise InvalidInput(NO_NUMBERS)
    cells = keys[-1].cells[: len(numbers)] if keys else ()
    repeated = len(cells) > 1 and set(cells[1:]) <= {cells[0], ""} and cells[0] != numbers[0].name
    side = keys.pop() if keys and not repeated else None
    return Stack(numbers, [key for key in keys if not _numbers_rows(key)], side)


def _around_labels(
    table: Table, side: Column, lead: int | None
) -> tuple[list[Column], list[Column]]:
    """The columns of numbers and those of keys, on either side of the row labels."""
    labels = set(map(words.bare, side.cells))
    columns = others(table.columns, [side])
    on_the_right = all(c.kind == TEXT for c in columns if c.place > side.place)
    known = {c.place for c in table.columns[: table.index_columns if lead is None else lead]}

    def holds_numbers(column: Column) -> bool:
        if column.place in known:
            return False
        named = bool(column.name) and words.bare(column.name or "") in labels
        if column.place > side.place:
            return column.kind != TEXT or (named and not on_the_right)
        if on_the_right:
            return named or (column.kind != TEXT and not column.named_as_key)
        # A key may be called as a variable is, and then that variable has a column of its own.
        return named and column.kind != TEXT and names_of(columns).count(column.name) == 1

    if not (numbers := list(filter(holds_numbers, columns))):
        raise InvalidInput(NO_NUMBERS)
    variables = set(map(words.bare, names_of(numbers)))
    in_matrix = [words.bare(cell) in variables for cell in side.cells]
    stacked = sum(in_matrix) > len(numbers)
    keys = []
    for column in others(columns, numbers):
        if column.place > max(side.place, numbers[0].place) and not (stacked and column.dated):
            table.note(f"Skipped the text in column {column.place + 1}.")
        elif words.is_statistic(column.name or "") and len(set(column.cells[: len(numbers)])) > 1:
            table.note(f"Set aside the column {column.name!r:.40}.")
        elif not (_numbers_rows(column) or _sorts_rows(column, in_matrix)):
            keys.append(column)
    return numbers, keys


def _numbers_rows(key: Column) -> bool:
    """Whether a column gives each row a number of its own, and so is no key of any matrix."""
    return key.kind == INTEGER and len(set(key.cells)) == len(key.cells) > 1


def _sorts_rows(key: Column, in_matrix: Sequence[bool]) -> bool:
    """Whether a column only tells the rows of the matrix from those of statistics."""
    if key.kind != TEXT or key.dated:
        return False
    inside = {cell for cell, kept in zip(key.cells, in_matrix, strict=True) if kept}
    return len(inside) == 1 and bool(set(key.cells) - inside - {""})


def _count_keys(table: Table, columns: Sequence[Column]) -> int:
    """How many leading columns hold keys or row labels, where no names match."""
    if not columns[0].cells and not table.in_memory:  # an empty batch, as we write it
        return next((i + 1 for i, column in enumerate(columns) if column.name == "variable"), 0)
    unnamed = len(list(takewhile(lambda column: column.name == "", columns)))
    lead = max(leading_text(columns), unnamed, table.index_columns)
    if lead < len(columns) - 1 and columns[lead].kind == INTEGER and not table.in_memory:
        cells, n = columns[lead].cells, len(columns) - lead - 1
        lead += words.is_counter(cells[:n]) and (len(cells) % n == 0 or not table.complete)
    return lead
