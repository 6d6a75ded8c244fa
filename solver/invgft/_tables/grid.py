"""Rows of cells from any format, read as blocks of numbers once each column has its role."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from invgft._tables import cells as spelling
from invgft._tables import words
from invgft._tables.table import REAL, SAMPLE_CELLS, TEXT, Block, as_texts

_LONGEST_SAMPLE = 1_000_000  # cells, while no number has come or a triangle is still widening
_BLOCK_CELLS = 1 << 16


class Row(NamedTuple):
    """The cells of a row, and its number as an editor or a spreadsheet shows it."""

    line: int
    cells: list[str]

    @property
    def is_comment(self) -> bool:
        """Whether it is a code fence, or begins with a # that is no part of #7 or of #N/A."""
        return self.cells[0].strip()[:2] in ("#", "# ", "##", "``")


@dataclass(frozen=True)
class Selection:
    """Which columns hold what.

    Attributes:
        numbers: The columns to read as numbers.
        keys: The columns to read as text.
        span: The columns that may hold anything at all.
        header: The cells of the header, or none.
        ragged: Whether a row may end early, as in a triangle.
    """

    numbers: Sequence[int]
    keys: Sequence[int]
    span: range
    header: Sequence[str]
    ragged: bool


class Grid:
    """Rows of cells. The first ones are a sample from which to tell the roles.

    A format overrides `remainder` if it has a quicker way to the rest than cell by cell.
    """

    decimal = "."
    spaced = False  # cells are set apart by white space, so a title falls into many
    has_header = False  # as far as the format itself knows
    index_columns = 0

    def __init__(self, rows: Iterator[Row], notes: Iterable[str] = ()) -> None:
        self.notes = list(notes)
        self.skipped_rows = False  # that are as wide as an item, or come last
        self._rows = rows
        self.sample: list[Row] = []
        self.complete = self._take_sample()

    def _take_sample(self) -> bool:
        """Fill the sample, and tell whether it is the whole table."""
        widest = filled = numeric = 0
        for row in self._rows:
            if not self._has_content(row):
                continue
            self.sample.append(row)
            last = len(row.cells) - next(i for i, c in enumerate(reversed(row.cells)) if c.strip())
            widening, filled, widest = last > filled, max(last, filled), max(len(row.cells), widest)
            if numeric < 3:
                kinds = (spelling.kind(cell, self.decimal) for cell in reversed(row.cells))
                numeric += any(map(spelling.count_numbers, kinds))
            enough = _LONGEST_SAMPLE if widening or numeric < 3 else SAMPLE_CELLS
            if len(self.sample) > 2 and len(self.sample) * widest > enough:
                return False
        return True

    def note(self, sentence: str) -> None:
        """Keep something to tell the user, once."""
        if sentence not in self.notes:
            self.notes.append(sentence)

    def has_numbers(self) -> bool:
        """Whether the sample is a table of numbers, and not a page of notes."""
        kinds = "".join(spelling.kind(c, self.decimal) for row in self.sample for c in row.cells)
        return spelling.count_numbers(kinds) > kinds.count(TEXT) / 4 + (REAL not in kinds)

    def rows(self) -> Iterator[Row]:
        """All the rows that hold anything."""
        yield from self.sample
        yield from filter(self._has_content, self._rows)

    def blocks(self, body: list[Row], selection: Selection) -> Iterator[Block]:
        """The rows of `body`, which is the end of the sample, and then all the others."""
        yield from self.parse(body, selection, last=self.complete)
        if not self.complete:
            yield from self.remainder(selection)

    def remainder(self, selection: Selection) -> Iterator[Block]:
        """The rows after the sample."""
        return self.parse(self._rows, selection, last=True)

    def _has_content(self, row: Row) -> bool:
        if any(map(str.strip, row.cells)):
            return True
        if len(row.cells) > 1 and self.sample:
            self.skipped_rows = True
            self.note("Skipped rows of empty cells. Write NaN in a row that should count.")
        return False

    def parse(self, rows: Iterable[Row], selection: Selection, last: bool) -> Iterator[Block]:
        """Blocks from rows, cell by cell. If these are the `last` rows, they may end in remarks."""
        size, held = max(1, _BLOCK_CELLS // max(1, len(selection.span))), list[Row]()
        for row in rows:
            if not self._has_content(row) or row.is_comment:
                continue
            if row.cells == selection.header and not words.is_counter(row.cells):
                self.note("Skipped repetitions of the header.")
                continue
            held.append(row)
            if len(held) >= size + 8:  # the last few wait, as they may be footnotes
                yield self._block(held[:size], selection)
                del held[:size]
        while last and held and self.is_remark(held[-1], selection.header):
            (line, cells), self.skipped_rows = held.pop(), True
            self.note(f"Skipped the remark on line {line}, {' '.join(cells).strip()!r:.40}.")
        if held:
            yield self._block(held, selection)

    def is_remark(self, row: Row, header: Sequence[str]) -> bool:
        """Whether a row is a phrase such as "Source: ...", and not a key without its numbers."""
        filled = [cell.strip() for cell in row.cells if cell.strip()]
        first = filled[0]
        if spelling.kind(first, self.decimal) != TEXT or words.is_date(first):
            return False
        if first in map(str.strip, header) or first.lstrip("+-.")[:1].isdigit():
            return False
        if self.spaced and first.endswith((":", "*")):
            return True
        wordy = all(spelling.kind(cell, self.decimal) == TEXT for cell in filled)
        return wordy and " " in " ".join(filled)

    def _block(self, rows: list[Row], selection: Selection) -> Block:
        numbers, faults = np.full((len(rows), len(selection.numbers)), math.nan), {}
        for index, row in enumerate(rows):
            values = self._numbers(row, selection)
            if isinstance(values, str):
                faults[index] = values
            else:
                numbers[index] = values
        keys = [
            as_texts([spelling.name_in(cells[j]) if j < len(cells) else "" for _, cells in rows])
            for j in selection.keys
        ]
        return Block(numbers, keys, [row.line for row in rows], faults)

    def _numbers(self, row: Row, selection: Selection) -> list[float] | str:
        """The numbers of a row, or why it has none."""
        span, wanted = selection.span, selection.numbers
        short = len(row.cells) <= max(wanted, default=0)
        padded = row.cells + [""] * span.stop if short else row.cells
        cells = [padded[place] for place in wanted]
        outside = "".join(row.cells[: span.start] + row.cells[span.stop :]).strip()
        if outside or (short and not selection.ragged):
            return (
                f"Line {row.line} has {'more' if outside else 'fewer'} cells than the "
                f"{len(span)} of the table. Give every row the same length."
            )
        joined = "".join(cells)
        if self.decimal == "." and "_" not in joined:  # float() alone would take 1_000
            try:
                return list(map(float, cells))
            except ValueError:
                pass
        if "(" in joined and all(cell.strip()[:1] in "(" for cell in row.cells):
            return (
                f"Line {row.line} has only numbers in brackets, which may be standard errors. "
                "Remove it, or write its numbers with a minus sign."
            )
        values = []
        for column, cell in zip(wanted, cells, strict=True):
            if (value := spelling.number(cell, self.decimal)) is None:
                other = spelling.number(cell, "." if self.decimal == "," else ",") is not None
                remedy = (
                    "Use one decimal mark, or set the option decimal" if other else "Correct it"
                )
                place = f"Line {row.line}, column {column + 1}"
                return f"{place} holds {cell.strip()!r:.40}, which is not a number. {remedy}."
            values.append(value)
        return values
