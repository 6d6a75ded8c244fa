"""Matrices from a table: one, or a stack of them as pandas' rolling().corr() writes it."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain, takewhile

import numpy as np

from invgft import InvalidInput
from invgft._door import Floats
from invgft_service.files import _cells
from invgft_service.files._cells import TEXT, WHOLE
from invgft_service.files._frame import Column, Frame, outline
from invgft_service.files._model import Batch, Labels, Reading, Texts, distinct
from invgft_service.files._table import Block, Table
from invgft_service.files.codec._guards import check_size

_MOST_KEYS = 8


def check_order(size: int, n: int | None) -> None:
    """Refuse matrices of another size than `n`."""
    if n is not None and size != n:
        raise InvalidInput(f"The file holds {size} x {size} matrices, but the option n is {n}.")


def matrices_in(table: Table, reading: Reading, max_bytes: int | None) -> Iterator[Batch]:
    """The matrices of a table, with their rows in the order of their columns."""
    frame = _without_text_on_the_right(outline(table, reading, matrix=True), table)
    lead = _count_keys(frame, table) if reading.index_columns is None else reading.index_columns
    numbers = frame.columns[lead:]
    keys, labelled = _label_last(frame.columns[:lead], numbers)
    # A column that numbers all the rows is no key of any matrix.
    keys = [key for key in keys if key is keys[-1] or not _cells.is_counter(list(key.cells))]
    layout = frame.layout(numbers, keys, ragged=True)
    n, names = len(numbers), distinct([key.name or "" for key in keys[: len(keys) - labelled]])
    check_order(n, reading.n)
    check_size(f"a {n:,} x {n:,} matrix", 8 * n * n, max_bytes)
    header = None if numbers[0].name is None else tuple(column.name or "" for column in numbers)

    stacks = _whole_matrices(table.blocks(frame.body, layout), n, stacked=bool(keys))
    first = next(stacks, None)
    if first is None:
        if not names or not header:
            raise InvalidInput("The file holds no numbers.")
        yield Batch(np.empty((0, n, n)), (0,), header, {name: np.array([], str) for name in names})
        return
    rows = _Rows(header, first.keys[-1][:n].tolist() if labelled else None, table)
    batches = (rows.batch(block, names) for block in chain([first], stacks))
    if names:
        yield from _from_first_window(batches, table)
        return
    head, following = next(batches), next(batches, None)
    if following or len(head.values) > 1:
        yield from chain([head], [following] if following else [], batches)
        return
    for fault in head.faults.values():
        raise InvalidInput(fault)
    yield replace(head, values=_right_aligned(head.values[0])[None], shape=())


def _without_text_on_the_right(frame: Frame, table: Table) -> Frame:
    """Row labels that come after the numbers move to the front, and remarks are left out."""
    count = len("".join(column.kind for column in frame.columns).rstrip(TEXT))
    columns, others = frame.columns[:count], frame.columns[count:]
    if not columns:
        return frame
    for column in others:
        if _labels_these(column, columns):
            columns = [column, *columns]
        else:
            table.note(f"Skipped the text in column {column.place + 1}.")
    return replace(frame, columns=columns)


def _count_keys(frame: Frame, table: Table) -> int:
    """How many leading columns hold keys or row labels."""
    columns = frame.columns
    for place, column in enumerate(columns[: min(len(columns) - 1, _MOST_KEYS)]):
        if _labels_these(column, columns[place + 1 :]):
            return max(place + 1, frame.leading_text())
    if not frame.body:  # an empty batch, as we write it
        return next((i + 1 for i, column in enumerate(columns) if column.name == "variable"), 0)
    unnamed = len(list(takewhile(lambda column: column.name == "", columns)))
    lead = max(frame.leading_text(), unnamed, table.index_columns)
    if lead < len(columns) - 1 and columns[lead].kind == WHOLE:
        cells, n = list(columns[lead].cells), len(columns) - lead - 1
        lead += _cells.is_counter(cells[:n]) and (len(cells) % n == 0 or not table.complete)
    return lead


def _labels_these(column: Column, numbers: Sequence[Column]) -> bool:
    """Whether a column holds the names of the columns of `numbers`."""
    cells = {_plain(_cells.name_in(cell)) for cell in column.cells[: len(numbers)]}
    names = {_plain(other.name) for other in numbers if other.name}
    square = len(column.cells) % len(numbers) == 0 or len(column.cells) > len(numbers) + 1
    whole = len(cells) == min(len(numbers), len(column.cells)) > 0
    return whole and cells <= names and (square or len(column.cells) < len(numbers))


def _label_last(keys: list[Column], numbers: list[Column]) -> tuple[list[Column], bool]:
    """The leading columns with that of the row labels last, and whether there is one."""
    for key in keys:
        if numbers and _labels_these(key, numbers):
            return [other for other in keys if other is not key] + [key], True
    if not keys:
        return keys, False
    cells = keys[-1].cells[: len(numbers)]
    repeated = len(cells) > 1 and set(cells[1:]) <= {cells[0], ""} and cells[0] != numbers[0].name
    return keys, not repeated


def _plain(label: str) -> str:
    """A label without what R's make.names or a typist would change in it."""
    plain = re.sub(r"^x(?=[\W\d])|\W", "", label.casefold())
    return plain or label


def _whole_matrices(blocks: Iterator[Block], n: int, stacked: bool) -> Iterator[Block]:
    """The same rows, in blocks of a multiple of n."""
    held: list[Block] = []
    count = total = 0
    for block in blocks:
        held.append(block)
        count, total = count + len(block.numbers), total + len(block.numbers)
        if total > n and not stacked:
            raise _not_square(total + sum(len(rest.numbers) for rest in blocks), n)
        if count >= n:
            joined, cut = _join(held), count - count % n
            held, count = [_slice(joined, cut, count)], count % n
            yield _slice(joined, 0, cut)
    if count:
        last = _join(held)
        absent = np.flatnonzero(np.isnan(last.numbers).all(axis=0))
        if stacked or last.faults or count + len(absent) != n:
            raise (
                InvalidInput(*last.faults.values())
                if len(last.faults) == 1
                else _not_square(total, n)
            )
        # The row of a variable without numbers looked like an empty line.
        numbers = np.insert(last.numbers, absent - np.arange(len(absent)), np.nan, axis=0)
        yield last._replace(numbers=numbers)


def _not_square(rows: int, n: int) -> InvalidInput:
    return InvalidInput(
        f"The table has {rows:,} rows of {n:,} numbers, but a correlation matrix is square, and "
        "a stack of them needs a key or a label on each row. If a row or a column holds names, "
        "set the option header or index_columns."
    )


def _join(blocks: list[Block]) -> Block:
    faults, start = dict[int, str](), 0
    for block in blocks:
        faults |= {start + row: fault for row, fault in block.faults.items()}
        start += len(block.numbers)
    keys = [np.concatenate(column) for column in zip(*(b.keys for b in blocks), strict=True)]
    lines = [line for block in blocks for line in block.lines]
    return Block(np.concatenate([block.numbers for block in blocks]), keys, lines, faults)


def _slice(block: Block, start: int, stop: int) -> Block:
    faults = {row - start: fault for row, fault in block.faults.items() if start <= row < stop}
    rows = slice(start, stop)
    return Block(block.numbers[rows], [key[rows] for key in block.keys], block.lines[rows], faults)


class _Rows:
    """The labels down the side of the first matrix, by which every matrix is put in order."""

    def __init__(self, header: Labels, side: list[str] | None, table: Table) -> None:
        self._table = table
        self._side = side if header is None or side is None else _aligned(side, header, table)
        unnamed = header is None or (side is not None and _cells.is_counter(list(header)))
        self._labels = tuple(self._side) if unnamed and self._side else header

    def batch(self, block: Block, names: list[str]) -> Batch:
        n = block.numbers.shape[1]
        values = block.numbers.reshape(-1, n, n)
        if self._side is not None:
            sides = block.keys[-1].reshape(-1, n)
            for item in np.flatnonzero((sides != self._side).any(axis=1)):
                values[item] = values[item, self._places(sides[item], block.lines[item * n])]
        keys = {}
        for name, column in zip(names, block.keys, strict=False):
            cells = column.reshape(-1, n)
            strays = np.flatnonzero((cells != cells[:, :1]) & (cells != ""))  # merged cells are ""
            if len(strays):
                raise InvalidInput(
                    f"The key changes on line {block.lines[strays[0]]}, inside a matrix. "
                    f"Give each key {n} rows, one for each variable."
                )
            keys[name] = cells[:, 0]
        faults = {row // n: fault for row, fault in reversed(block.faults.items())}
        values[list(faults)] = np.nan
        return Batch(values, None, self._labels, keys, {}, faults, tuple(self._table.notes))

    def _places(self, side: Texts, line: int) -> list[int]:
        assert self._side is not None
        place = {label: row for row, label in enumerate(side.tolist())}
        if place.keys().isdisjoint(self._side):
            raise InvalidInput(
                f"The table goes on at line {line} with new row labels, but a correlation matrix "
                "is square. If the rows are observations, compute their correlations first."
            )
        if len(place) < len(side) or place.keys() != set(self._side):
            raise InvalidInput(
                f"The rows from line {line} on are labelled {_listed(side.tolist())}, but those of "
                f"the first matrix {_listed(self._side)}. Give every matrix the same variables."
            )
        return [place[label] for label in self._side]


def _aligned(side: list[str], header: Sequence[str], table: Table) -> list[str]:
    """The row labels in the order of the columns that they stand for."""
    for spell in (str, _plain):
        rows, columns = [spell(label) for label in side], [spell(label) for label in header]
        if rows == columns:
            return side
        if len(set(rows)) == len(rows) and set(rows) == set(columns):
            table.note("Put the rows in the order of the columns, by their labels.")
            label_of = dict(zip(rows, side, strict=True))
            return [label_of[column] for column in columns]
    if _cells.is_counter(side) or _cells.is_counter(list(header)):
        return side
    if set(rows) & set(columns):
        raise InvalidInput(
            f"The rows are labelled {_listed(side)}, but the columns {_listed(header)}. "
            "Give both the same labels."
        )
    table.note("The rows have other labels than the columns, and were taken in the same order.")
    return side


def _listed(labels: Sequence[str]) -> str:
    return ", ".join(f"{label!r:.30}" for label in labels[:5]) + ", ..." * (len(labels) > 5)


def _from_first_window(batches: Iterator[Batch], table: Table) -> Iterator[Batch]:
    """The batches without the empty matrices that come before a rolling window has filled."""
    skipped = 0
    for batch in batches:
        empty = np.asarray(np.isnan(batch.values).all(axis=(1, 2)))
        empty[list(batch.faults)] = False
        start = len(list(takewhile(bool, empty)))
        skipped += start
        if start == len(empty):
            continue
        if skipped:
            table.note(f"Skipped the first {skipped:,} of the matrices, which hold no numbers.")
        keys = {name: column[start:] for name, column in batch.keys.items()}
        faults = {row - start: fault for row, fault in batch.faults.items()}
        yield Batch(batch.values[start:], None, batch.labels, keys, {}, faults, tuple(table.notes))
        yield from batches
        return
    raise InvalidInput(f"None of the {skipped:,} matrices holds a number.")


def _right_aligned(C: Floats) -> Floats:
    """An upper triangle in its place, if spaces in place of cells have pushed it to the left."""
    below = np.tri(len(C), k=-1, dtype=bool)
    if not (np.array_equal(np.isnan(C), below[:, ::-1]) and (C[:, 0] == 1).all()):
        return C
    triangle = np.full_like(C, np.nan)
    triangle[~below] = C[~np.isnan(C)]
    return triangle
