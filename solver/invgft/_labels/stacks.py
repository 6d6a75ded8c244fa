"""Matrices that take n rows each: one, or a stack of them as pandas' rolling().corr() gives it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, takewhile

import numpy as np

from invgft._core.arrays import Floats
from invgft._core.errors import InvalidInput
from invgft._labels import words
from invgft._labels.elements import size_in, with_unit_diagonal
from invgft._labels.position import leading_text
from invgft._labels.table import (
    MOST_KEYS,
    NO_NUMBERS,
    TEXT,
    WHOLE,
    Batch,
    Block,
    Column,
    Hints,
    Labels,
    Table,
    Texts,
    names_of,
    others,
)

_SPARE_ROWS = 32  # of statistics and the like, that may come before the first matrix is whole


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
        if names.isdisjoint(map(words.bare, column.cells[:_SPARE_ROWS])):
            continue
        own = words.bare(column.name or "")
        cells = [c for c in column.cells if words.bare(c) in names or not _names_no_variable(c)]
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


def _names_no_variable(label: str) -> bool:
    return not label.strip("-\u2013\u2014 ") or words.is_statistic(label)


def stack_roles(table: Table, hints: Hints) -> Stack:
    """The role of each column, in a table of matrices that take n rows each."""
    columns = table.columns
    side = label_column(columns)
    lead = hints.index_columns
    if side and (
        lead is None or side.place not in [c.place for c in columns[lead:] if c.kind != TEXT]
    ):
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
    return key.kind == WHOLE and len(set(key.cells)) == len(key.cells) > 1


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
    if lead < len(columns) - 1 and columns[lead].kind == WHOLE and not table.in_memory:
        cells, n = columns[lead].cells, len(columns) - lead - 1
        lead += words.is_counter(cells[:n]) and (len(cells) % n == 0 or not table.complete)
    return lead


def stacked_in(table: Table, roles: Stack) -> Iterator[Batch]:
    """The matrices, with their rows in the order of their columns."""
    numbers, keys, side = roles.numbers, roles.keys, [roles.side] if roles.side else []
    table.check_size(f"a {len(numbers):,} x {len(numbers):,} matrix", 8 * len(numbers) ** 2)
    blocks = table.blocks(numbers, [*keys, *side], ragged=True)
    if roles.matched:
        numbers, blocks = _without_margins(table, numbers, blocks)
    n, header = len(numbers), None if numbers[0].name is None else names_of(numbers)
    stacks = _whole_matrices(table, blocks, n, stacked=bool(keys or side))
    first = next(stacks, None)
    if first is None:
        if not keys or not header:
            raise InvalidInput("The file holds no numbers.")
        nothing = Block(np.empty((0, n, n)), [np.array([], str) for _ in keys], [], {})
        yield table.batch(nothing, keys, header, single=False)
        return
    rows = _Rows(table, header, first.keys[-1][:n].tolist() if side else None)
    head = rows.matrices(first, keys)
    following = next(stacks, None)
    single = not keys and following is None and len(head.numbers) == 1
    if single:
        head = head._replace(numbers=_right_aligned(head.numbers[0])[None])
    rest = (rows.matrices(b, keys) for b in chain([following] if following else [], stacks))
    for items in chain([head], rest):
        items = items._replace(numbers=with_unit_diagonal(items.numbers))
        yield table.batch(items, keys, rows.labels, single)


def _without_margins(
    table: Table, numbers: Sequence[Column], blocks: Iterator[Block]
) -> tuple[list[Column], Iterator[Block]]:
    """The columns and the rows of the variables, without those of totals, means or units.

    Only a name that is no variable's is set aside, so that a matrix that has lost a row is refused.
    """
    names, held = names_of(numbers), list[Block]()
    while sum(len(block.numbers) for block in held) < len(names) + _SPARE_ROWS:
        if (block := next(blocks, None)) is None:
            break
        held.append(block)
    first = Block.join(held)
    row_of = {words.bare(label): row for row, label in enumerate(first.keys[-1].tolist())}
    diagonal = {
        column.place: first.numbers[row_of[label], index]
        for index, column in enumerate(numbers)
        if (label := words.bare(column.name or "")) in row_of
    }
    ones = sum(value == 1 for value in diagonal.values())

    def is_margin(column: Column) -> bool:
        name = column.name or ""
        if column.place not in diagonal:
            return column.named_as_key or words.is_statistic(name)
        summary = words.SUM.fullmatch(name) or words.MEAN.fullmatch(name)  # on both margins
        return bool(summary) and diagonal[column.place] != 1 and 2 * ones > len(diagonal)

    aside = list(filter(is_margin, numbers))
    if aside:
        table.note(f"Set aside the columns {words.listed(names_of(aside))}.")
    kept = others(numbers, aside)
    if unmatched := [column for column in kept if column.place not in diagonal]:
        raise InvalidInput(
            f"The table has no row for {words.listed(names_of(unmatched))}, but a correlation "
            "matrix is square. Give the rows and the columns the same labels."
        )
    places, variables = [numbers.index(c) for c in aside], set(map(words.bare, names_of(kept)))

    def trimmed(block: Block) -> Block:
        if aside:
            block = block._replace(numbers=np.delete(block.numbers, places, axis=1))
        found = set(block.keys[-1].tolist())
        foreign = [x for x in found if words.bare(x) not in variables and _names_no_variable(x)]
        if not foreign:
            return block
        outside = np.isin(block.keys[-1], foreign)
        table.note("Set aside the rows that are no variables, such as a total, a mean or units.")
        return block.take(np.flatnonzero(~outside))

    return kept, map(trimmed, chain([first], blocks))


def _whole_matrices(
    table: Table, blocks: Iterator[Block], n: int, stacked: bool
) -> Iterator[Block]:
    """The same rows, in blocks of a multiple of n."""
    held: list[Block] = []
    count = total = 0
    for block in blocks:
        held.append(block)
        count, total = count + len(block.numbers), total + len(block.numbers)
        if total > n and not stacked:
            raise _not_square(total + sum(len(rest.numbers) for rest in blocks), n)
        if count >= n:
            joined, cut = Block.join(held), count - count % n
            held = [joined.take(slice(cut, count))]
            yield joined.take(slice(cut))
            count -= cut
    if count:
        last = Block.join(held)
        absent = np.flatnonzero(np.isnan(last.numbers).all(axis=0))
        if len(last.faults) == 1:
            raise InvalidInput(*last.faults.values())
        if stacked or last.faults or count + len(absent) != n:
            raise _not_square(total, n)
        # The row of a variable without numbers looked like an empty line.
        numbers = np.insert(last.numbers, absent - np.arange(len(absent)), np.nan, axis=0)
        yield last._replace(numbers=numbers)


def _not_square(rows: int, n: int) -> InvalidInput:
    return InvalidInput(
        f"The table has {rows:,} rows of {n:,} numbers, but a correlation matrix is square, and "
        "a stack of them needs a key or a label on each row. If a row or a column holds names, "
        f"set the option header or index_columns.{layout_remedy(n)}"
    )


def layout_remedy(width: int) -> str:
    """A sentence on the option layout, if a row of this width could be a matrix."""
    fitting = [name for name in ("flat", "vech") if (size_in(name, width) or 0) > 1]
    flags = " or ".join(f"--layout {name}" for name in fitting)
    return f" If each row is a whole matrix, set the option layout ({flags})." if flags else ""


class _Rows:
    """The labels down the side of the first matrix, by which every matrix is put in order."""

    def __init__(self, table: Table, header: Labels, side: list[str] | None) -> None:
        self._table = table
        self._side = side if header is None or side is None else self._aligned(side, header)
        unnamed = header is None or (side is not None and words.is_counter(header))
        self.labels = tuple(self._side) if unnamed and self._side else header

    def matrices(self, block: Block, keys: Sequence[Column]) -> Block:
        """A Block with a matrix in each row, from one that has n rows for each."""
        n = block.numbers.shape[1]
        values = block.numbers.reshape(-1, n, n)
        if self._side is not None:
            sides = block.keys[-1].reshape(-1, n)
            for item in np.flatnonzero((sides != self._side).any(axis=1)):
                values[item] = values[item, self._places(sides[item], block.lines[item * n])]
        found = []
        for key, column in zip(keys, block.keys, strict=False):
            cells = column.reshape(-1, n)
            strays = np.flatnonzero((cells != cells[:, :1]) & (cells != ""))  # merged cells are ""
            if len(strays):
                raise InvalidInput(
                    f"The key changes on {self._table.where(block.lines[strays[0]])}, inside a "
                    f"matrix. Give each key {n} rows, one for each variable, or remove "
                    f"{f'the column {key.name!r:.40}' if key.name else 'its column'}."
                )
            found.append(cells[:, 0])
        faults = {row // n: fault for row, fault in reversed(block.faults.items())}
        values[list(faults)] = np.nan
        return Block(values, found, block.lines[::n], faults)

    def _aligned(self, side: list[str], header: Sequence[str]) -> list[str]:
        """The row labels in the order of the columns that they stand for."""
        if places := words.places_of(header, side):
            if places != sorted(places):
                self._table.note("Put the rows in the order of the columns, by their labels.")
            return [side[place] for place in places]
        if words.is_counter(side) or words.is_counter(header) or len(side) == 1:
            return side
        if self._table.in_memory or set(map(words.bare, side)) & set(map(words.bare, header)):
            raise InvalidInput(
                f"The rows are labelled {words.listed(side)}, but the columns "
                f"{words.listed(header)}. Give both the same labels."
            )
        self._table.note(
            "The rows have other labels than the columns, and were taken in the same order."
        )
        return side

    def _places(self, side: Texts, line: int) -> list[int]:
        assert self._side is not None
        found, where = side.tolist(), self._table.where(line)
        if places := words.places_of(self._side, found):
            return places
        if set(found).isdisjoint(self._side):
            raise InvalidInput(
                f"The table goes on at {where} with new row labels, but a correlation matrix is "
                "square. If the rows are observations, compute their correlations first."
                + layout_remedy(len(side))
            )
        raise InvalidInput(
            f"The rows from {where} on are labelled {words.listed(found)}, but those of the first "
            f"matrix {words.listed(self._side)}. Give every matrix the same variables."
        )


def _right_aligned(C: Floats) -> Floats:
    """An upper triangle in its place, if spaces in place of cells have pushed it to the left."""
    below = np.tri(len(C), k=-1, dtype=bool)
    if not (np.array_equal(np.isnan(C), below[:, ::-1]) and (C[:, 0] == 1).all()):
        return C
    triangle = np.full_like(C, np.nan)
    triangle[~below] = C[~np.isnan(C)]
    return triangle
