"""Matrices that take n rows each: one, or a stack of them as pandas' rolling().corr() gives it."""

from collections.abc import Iterator, Sequence
from itertools import chain

import numpy as np

from invgft._core.arrays import Floats
from invgft._core.errors import InvalidInput
from invgft._tables import words
from invgft._tables.elements import size_in, with_unit_diagonal
from invgft._tables.margins import without_margins
from invgft._tables.row_labels import NUMBERED, Stack
from invgft._tables.table import (
    Batch,
    Block,
    Column,
    Labels,
    Table,
    Texts,
    names_of,
    peek,
)


def stacked_in(table: Table, roles: Stack) -> Iterator[Batch]:
    """The matrices, with their rows in the order of their columns."""
    table.check_size(f"a matrix of {len(roles.numbers):,} variables", 8 * len(roles.numbers) ** 2)
    blocks = table.blocks(roles.numbers, roles.texts, ragged=True)
    roles, blocks = without_margins(table, roles, blocks)
    n, keys = len(roles.numbers), roles.keys
    header = None if roles.numbers[0].name is None else names_of(roles.numbers)
    stacks = _whole_matrices(table, blocks, n, stacked=bool(roles.texts))
    first = next(stacks, None)
    if first is None:
        if not keys or not header:
            raise InvalidInput("The file holds no numbers.")
        yield table.batch(Block.empty(keys, n, n), keys, header, single=False)
        return
    rows = _RowOrder(table, header, first.keys[-1][:n].tolist() if roles.side else None)
    labels = rows.labels
    if labels and roles.numbered:
        labels = tuple(match[2] if (match := NUMBERED.fullmatch(x)) else x for x in labels)
    items, single = peek((rows.matrices(block, keys) for block in chain([first], stacks)), first)
    single &= not keys
    for block in items:
        matrices = _right_aligned(block.numbers[0])[None] if single else block.numbers
        yield table.batch(
            block._replace(numbers=with_unit_diagonal(matrices)), keys, labels, single
        )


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


class _RowOrder:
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
