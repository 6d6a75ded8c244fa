"""A table of cells from any format, read as blocks of numbers once its layout is known."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from invgft._door import Floats
from invgft_service.files import _cells
from invgft_service.files._model import Texts, as_texts

_SAMPLE_CELLS = 4_000  # enough to tell an index from a number
_LONGEST_SAMPLE = 1_000_000  # cells, while no number has come or a triangle is still widening
_BLOCK_CELLS = 1 << 16


class Row(NamedTuple):
    """The cells of a row, and its number as an editor or a spreadsheet shows it."""

    line: int
    cells: list[str]

    @property
    def is_comment(self) -> bool:
        """Whether it begins with a # that is not part of a label such as #7, or of #N/A."""
        return self.cells[0].strip()[:2] in ("#", "# ", "##")


@dataclass(frozen=True)
class Layout:
    """Which columns hold what.

    Attributes:
        numbers: The columns to read as numbers.
        keys: The columns to read as text.
        span: The columns that may hold anything at all.
        header: The cells of the header, or none.
        ragged: Whether a row may end early, as in a triangle.
    """

    numbers: range
    keys: Sequence[int]
    span: range
    header: Sequence[str]
    ragged: bool = False


class Block(NamedTuple):
    """Consecutive rows. One that could not be read is NaN, and has a sentence in `faults`."""

    numbers: Floats
    keys: list[Texts]
    lines: Sequence[int]
    faults: dict[int, str]


class Table:
    """Rows of cells. The first ones are a sample from which to tell the layout.

    A format overrides `_remainder` if it has a quicker way to the rest than cell by cell.
    """

    decimal = "."
    spaced = False  # cells are set apart by white space, so a title falls into many
    header: bool | None = None  # what the format itself knows
    index_columns = 0

    def __init__(self, rows: Iterator[Row], notes: Iterable[str] = ()) -> None:
        self.notes = list(notes)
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
                kinds = (_cells.kind(cell, self.decimal) for cell in reversed(row.cells))
                numeric += any(map(_cells.count_numbers, kinds))
            enough = _LONGEST_SAMPLE if widening or numeric < 3 else _SAMPLE_CELLS
            if len(self.sample) > 2 and len(self.sample) * widest > enough:
                return False
        return True

    def note(self, sentence: str) -> None:
        """Keep something to tell the user, once."""
        if sentence not in self.notes:
            self.notes.append(sentence)

    def blocks(self, body: list[Row], layout: Layout) -> Iterator[Block]:
        """The rows of `body`, which is the end of the sample, and then all the others."""
        yield from self._parse(body, layout, last=self.complete)
        if not self.complete:
            yield from self._remainder(layout)

    def _remainder(self, layout: Layout) -> Iterator[Block]:
        return self._parse(self._rows, layout, last=True)

    def _has_content(self, row: Row) -> bool:
        if any(map(str.strip, row.cells)):
            return True
        if len(row.cells) > 1 and self.sample:
            self.note("Skipped rows of empty cells. Write NaN in a row that should count.")
        return False

    def _parse(self, rows: Iterable[Row], layout: Layout, last: bool) -> Iterator[Block]:
        """Blocks from rows, cell by cell. If these are the `last` rows, they may end in remarks."""
        size, held = max(1, _BLOCK_CELLS // max(1, len(layout.span))), list[Row]()
        for row in rows:
            if not self._has_content(row) or row.is_comment:
                continue
            if row.cells == layout.header and not _cells.is_counter(row.cells):
                self.note("Skipped repetitions of the header.")
                continue
            held.append(row)
            if len(held) >= size + 8:  # the last few wait, as they may be footnotes
                yield self._block(held[:size], layout)
                del held[:size]
        while last and held and self.is_remark(held[-1], layout.header):
            line, cells = held.pop()
            self.note(f"Skipped the remark on line {line}, {' '.join(cells).strip()!r:.40}.")
        if held:
            yield self._block(held, layout)

    def is_remark(self, row: Row, header: Sequence[str]) -> bool:
        """Whether a row is a phrase such as "Source: ...", and not a key without its numbers."""
        words = [cell.strip() for cell in row.cells if cell.strip()]
        if _cells.kind(words[0], self.decimal) != _cells.TEXT or _cells.is_date(words[0]):
            return False
        if words[0] in map(str.strip, header) or words[0].lstrip("+-.")[:1].isdigit():
            return False
        if self.spaced and words[0].endswith((":", "*")):
            return True
        wordy = all(_cells.kind(word, self.decimal) == _cells.TEXT for word in words)
        return wordy and " " in " ".join(words)

    def _block(self, rows: list[Row], layout: Layout) -> Block:
        numbers, faults = np.full((len(rows), len(layout.numbers)), math.nan), {}
        for index, row in enumerate(rows):
            values = self._numbers(row, layout)
            if isinstance(values, str):
                faults[index] = values
            else:
                numbers[index, : len(values)] = values
        keys = [
            as_texts([_cells.name_in(cells[j]) if j < len(cells) else "" for _, cells in rows])
            for j in layout.keys
        ]
        return Block(numbers, keys, [row.line for row in rows], faults)

    def _numbers(self, row: Row, layout: Layout) -> list[float] | str:
        """The numbers of a row, or why it has none."""
        span, wanted = layout.span, layout.numbers
        cells = row.cells[wanted.start : wanted.stop]
        outside = "".join(row.cells[: span.start] + row.cells[span.stop :]).strip()
        if outside or (len(cells) < len(wanted) and not layout.ragged):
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
        values = []
        for column, cell in enumerate(cells, wanted.start + 1):
            if (value := _cells.number(cell, self.decimal)) is None:
                other = _cells.number(cell, "." if self.decimal == "," else ",") is not None
                remedy = (
                    "Use one decimal mark, or set the option decimal" if other else "Correct it"
                )
                place = f"Line {row.line}, column {column}"
                return f"{place} holds {cell.strip()!r:.40}, which is not a number. {remedy}."
            values.append(value)
        return values


def cell_text(value: object) -> str:
    """A value of a typed format as the cell of a table. Floats keep every digit."""
    return "" if value is None else str(value).removesuffix(" 00:00:00")
