"""The roles in a table of matrices that take n rows each: row labels, keys and numbers."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import takewhile

from invgft._core.errors import InvalidInput
from invgft._tables import cells as spelling
from invgft._tables import words
from invgft._tables.position import leading_text
from invgft._tables.table import (
    BLANK,
    INTEGER,
    MOST_KEYS,
    NO_NUMBERS,
    REAL,
    TEXT,
    Column,
    Hints,
    Table,
    names_of,
    others,
)

SPARE_ROWS = 32  # of statistics and the like, that may come before the first matrix is whole
_NUMBER = re.compile(r"[(\[]?(\d{1,3})[.)\]]?")  # 2, 2. or (2)
NUMBERED = re.compile(r"[(\[]?(\d{1,3})[.):\]]\s*(\D.*|(?<=\s).+)", re.S)  # 2. mood


@dataclass(frozen=True)
class Stack:
    """The roles of the columns.

    Attributes:
        numbers: Those that may be variables.
        keys: Those that tell the matrices apart.
        side: That of the row labels.
        remarks: Other text, which may say what statistic a row holds.
        matched: Whether the row labels are the names of the columns.
        numbered: Whether they are because the header refers to the rows by number.
    """

    numbers: Sequence[Column]
    keys: Sequence[Column]
    side: Column | None
    remarks: Sequence[Column] = ()
    matched: bool = False
    numbered: bool = False

    @property
    def texts(self) -> list[Column]:
        """The columns to read as text, with the row labels last."""
        return [*self.keys, *self.remarks, *filter(None, [self.side])]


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
        after, rows = columns[index + 1 :], len(cells)
        labels = set(map(words.bare, cells[: len(after)]))
        fits = rows % len(after) == 0 or rows > len(after) + 1 or rows < len(after)
        distinct = len(labels) == min(len(after), rows) > 0
        if fits and distinct and labels <= {words.bare(other.name or "") for other in after} - {""}:
            return column if own not in map(words.bare, cells) or not own else None
    return None


def names_no_variable(label: str) -> bool:
    """Whether a row label is a blank, a mark, a stray number, or a word such as Total."""
    stray = spelling.kind(label, ".") in (BLANK, REAL) or not re.search(r"\w", label)
    return stray or words.is_statistic(label)


def _overlapping(columns: Sequence[Column]) -> Column | None:
    """The column of text that holds the names of half the columns of numbers, or more."""
    names = {words.bare(c.name) for c in columns if c.name and c.kind != TEXT}
    for column in columns:
        labels = {words.bare(cell) for cell in column.cells if not names_no_variable(cell)}
        if column.kind == TEXT and 2 * len(labels & names) >= min(len(labels), len(names)) > 1:
            return column
    return None


def _by_number(table: Table) -> tuple[list[Column], Column] | None:
    """The columns under the labels of the rows that their numbers refer to, and the row labels."""
    numbered = [column for column in table.columns if _NUMBER.fullmatch(column.name or "")]
    numbers = _numbers_in(names_of(numbered))
    if not (table.complete and words.is_counter(numbers)):
        return None
    before = [column for column in table.columns if column.place < numbered[0].place]
    texts = (c for c in before if c.kind == TEXT and not (c.dated or _numbers_in(c.cells)))
    if (side := next(texts, None)) is None:
        return None
    unlabelled = [row for row, label in enumerate(side.cells) if not label]
    if any(c.cells[row] for c in before if c.kind == INTEGER for row in unlabelled):
        return None  # the text is the key of a stack, in merged cells

    # The rows have their numbers in their labels, or in a column, or else by their order.
    matches = list(filter(None, map(NUMBERED.fullmatch, side.cells)))
    labels, own = [match[0] for match in matches], [match[1] for match in matches]
    if not words.is_counter(own):
        labels = [cell for cell in side.cells if not names_no_variable(cell)]
        stated = (_numbers_in(column.cells) for column in before)
        own = next((each for each in stated if each[: len(numbers)] == numbers), numbers)
    # A triangle may leave out its last column.
    if not (len(own) == len(labels) == len(set(labels)) and numbers in (own, own[:-1])):
        return None
    names = {column.place: label for column, label in zip(numbered, labels, strict=False)}
    return [c._replace(name=names.get(c.place, c.name)) for c in table.columns], side


def _numbers_in(cells: Sequence[str]) -> list[str]:
    """The number in each cell that is filled, or none at all if a cell holds something else."""
    matches = [_NUMBER.fullmatch(cell) for cell in cells if cell]
    return [match[1] for match in matches if match] if all(matches) else []


def stack_roles(table: Table, hints: Hints) -> Stack:
    """The role of each column, in a table of matrices that take n rows each."""
    columns, lead = table.columns, hints.index_columns
    side = label_column(columns)
    if not (side and side.kind == TEXT) and (found := _by_number(table)):
        return replace(_around_labels(table, *found, lead), numbered=True)
    side = side or _overlapping(columns)
    # The user may have said that a column of numbers which looks like labels is none.
    if side and (lead is None or side.kind == TEXT or side in columns[:lead]):
        return _around_labels(table, columns, side, lead)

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
    table: Table, columns: Sequence[Column], side: Column, lead: int | None
) -> Stack:
    """The roles of the columns on either side of the row labels."""
    labels = set(map(words.bare, side.cells))
    columns = others(columns, [side])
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
    stacked = sum(words.bare(cell) in variables for cell in side.cells) > len(numbers)
    keys, remarks = [], []
    for column in others(columns, numbers):
        varies = len(set(column.cells[: len(numbers)])) > 1
        after = column.place > side.place and (varies or column.place > numbers[0].place)
        if after and not (stacked and column.dated):
            table.note(f"Skipped the text in column {column.place + 1}.")
            remarks.append(column)
        elif words.is_statistic(column.name or "") and varies:
            table.note(f"Set aside the column {column.name!r:.40}.")
        elif not _numbers_rows(column):
            keys.append(column)
    return Stack(numbers, keys, side, remarks, matched=True)


def _numbers_rows(key: Column) -> bool:
    """Whether a column gives each row a number of its own, and so is no key of any matrix."""
    numeric = key.kind == INTEGER or bool(_numbers_in(key.cells))
    return numeric and len(set(key.cells)) == len(key.cells) > 1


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
