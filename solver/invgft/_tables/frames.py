"""Columns that have types, as a Table: those of pandas, polars and Arrow. None is imported."""

import sys
from collections.abc import Iterator, Sequence
from itertools import chain
from typing import Any

import numpy as np

from invgft._core.arrays import Floats, as_floats
from invgft._core.errors import InvalidInput
from invgft._tables import cells, words
from invgft._tables.headers import named, own_name, without_diagnostics
from invgft._tables.table import (
    INTEGER,
    REAL,
    SAMPLE_CELLS,
    TEXT,
    Block,
    Column,
    SizeCheck,
    Table,
    Texts,
    as_texts,
)

_SAMPLED_ROWS = 1000
_TELLING_CELLS = 50  # that show whether a column of text holds numbers
_RESTORABLE = ("int", "uint", "float", "double", "bool", "date", "timestamp")  # from their text


def _is_of(value: object, library: str, *classes: str) -> bool:
    module = sys.modules.get(library)
    return module is not None and isinstance(value, tuple(getattr(module, c) for c in classes))


def is_pandas(value: object) -> bool:
    """Whether `value` is a Series or a DataFrame of pandas."""
    return _is_of(value, "pandas", "Series", "DataFrame")


def is_arrow(value: object) -> bool:
    """Whether `value` is a table or a record batch of Arrow."""
    return _is_of(value, "pyarrow", "Table", "RecordBatch")


def is_frame(value: object) -> bool:
    """Whether `value` carries labels."""
    return is_pandas(value) or _is_of(value, "polars", "DataFrame") or is_arrow(value)


def text_of(value: object) -> str:
    """A label or a key as text. A date loses its midnight."""
    if isinstance(value, tuple):
        return " ".join(map(text_of, value))
    return "" if value is None else str(value).removesuffix(" 00:00:00")


def last_axis(frame: Any) -> tuple[str, ...]:
    """The labels of the columns, or those of the elements of a Series."""
    if is_arrow(frame):
        return tuple(frame.column_names)
    return tuple(map(text_of, frame.columns if len(frame.shape) == 2 else frame.index))


class FrameTable(Table):
    """The levels of the index, and then the columns. A Series is one row."""

    in_memory = True

    def __init__(self, frame: Any, sampled_rows: int = _SAMPLED_ROWS) -> None:
        self.notes, self._sampled_rows = [], sampled_rows
        self._levels: list[Any] = []  # of the index of pandas
        self._pandas, self._arrow = is_pandas(frame), is_arrow(frame)
        if self._pandas and frame.ndim == 1:
            real = frame.dtype.kind in "fiu"
            frame = frame.astype(float).to_frame().T if real else frame.to_frame().T.infer_objects()
        elif self._pandas:
            self._levels = _levels(frame.index, frame.columns)
        self.index_columns = len(self._levels)
        if self._arrow:
            frame, self.index_columns = _index_first(frame)
        self._frame, self.complete = frame, len(frame) <= sampled_rows

        own_types = frame.schema.types if self._arrow else frame.dtypes
        self._types = [*(level.dtype for level in self._levels), *own_types]
        header = _header(frame.columns, self._levels) if self._pandas else [last_axis(frame)]
        header = [list(map(text_of, level)) for level in header]
        # Made distinct here, so that a key of a Batch leads back to its column.
        titles = words.distinct([text_of(level.name) for level in self._levels], header[-1])
        columns = list(map(self._column, range(len(self._types))))
        self.columns = named(columns, [[*titles, *level] for level in header])[0] if columns else []

    def _column(self, place: int) -> Column:
        kind = _kind(self._types[place])
        if kind == REAL and place >= self.index_columns:  # whose cells seldom tell anything
            return Column(place, "", [""] * min(len(self._frame), self._sampled_rows), kind)
        sample = self._cells(place, self._sampled_rows)
        if kind == TEXT and cells.column_kind(sample[:_TELLING_CELLS]) == REAL:
            kind = REAL  # numbers that were left as text must not pass for keys
        return Column(place, "", sample, kind)

    def recurring(self, column: Column) -> Column | None:
        if any(column.cells):
            return super().recurring(column)
        # Floats are compared first, since it is slow to turn them into text.
        sample = np.sort(np.asarray(self.values(column.place)[: self._sampled_rows], float))
        if not (sample[1:] == sample[:-1]).any():
            return None
        return column._replace(cells=self._cells(column.place, self._sampled_rows))

    def values(self, place: int) -> Any:
        """A column as its library holds it."""
        if place < len(self._levels):
            return self._levels[place]
        if self._pandas:
            return self._frame.iloc[:, place - len(self._levels)].array
        return self._frame.column(place) if self._arrow else self._frame[:, place]

    def _cells(self, place: int, count: int | None = None) -> list[str]:
        values = self.values(place)[:count]
        if not self._pandas:
            return list(map(text_of, values.to_pylist() if self._arrow else values))
        codes, distinct = values.factorize()
        return list(map([*map(text_of, distinct), ""].__getitem__, codes.tolist()))

    def texts(self, place: int) -> Texts:
        """A column as keys. A missing value is a blank."""
        return np.array(self._cells(place), str) if self.in_memory else as_texts(self._cells(place))

    def numbers(self, columns: Sequence[Column]) -> Floats:
        """These columns, as an array of shape (rows, columns). Any other cell is refused."""
        block = self._block(columns, [], range(len(self._frame)))
        for fault in block.faults.values():
            raise InvalidInput(fault)
        return block.numbers

    def blocks(
        self, numbers: Sequence[Column], keys: Sequence[Column], ragged: bool = False
    ) -> Iterator[Block]:
        yield self._block(numbers, keys, range(len(self._frame)))

    def _block(self, numbers: Sequence[Column], keys: Sequence[Column], lines: range) -> Block:
        typed = np.array([_kind(self._types[column.place]) != TEXT for column in numbers], bool)
        values, faults = np.full((len(lines), len(numbers)), np.nan), dict[int, str]()
        places = [column.place - len(self._levels) for column in numbers]
        if typed.any():
            chosen = self._typed_numbers(np.compress(typed, places).tolist())
            values[:, slice(None) if typed.all() else typed] = chosen
        for index in np.flatnonzero(~typed).tolist():
            for row, cell in enumerate(self._cells(numbers[index].place)):
                if (value := cells.number(cell, ".")) is not None:
                    values[row, index] = value
                elif row not in faults:
                    faults[row] = (
                        f"The column {numbers[index].name!r:.60} holds {cell!r:.40} on "
                        f"{self.where(lines[row])}. Pass real numbers."
                    )
        values[list(faults)] = np.nan
        return Block(values, [self.texts(key.place) for key in keys], lines, faults)

    def _typed_numbers(self, places: list[int]) -> Any:
        if self._arrow:
            return np.stack([np.asarray(self._frame.column(place)) for place in places], axis=1)
        chosen = self._frame
        if places != list(range(chosen.shape[1])):
            chosen = chosen.iloc[:, places] if self._pandas else chosen[:, places]
        return as_floats(chosen, "The DataFrame")


class ArrowFileTable(FrameTable):
    """The record batches of a file of so many `rows`, of which there is at least one.

    A file may keep identifiers as floats and numbers as text, so its cells give the kinds.
    """

    in_memory = False

    def __init__(self, batches: Iterator[Any], rows: int, check_size: SizeCheck) -> None:
        first = next(batches)
        if not any(map(str.strip, first.column_names)):
            raise InvalidInput("The file holds no numbers.")
        self._batches, self.check_size = chain([first], batches), check_size
        super().__init__(first, max(3, SAMPLE_CELLS // first.num_columns))
        self.complete = rows <= min(len(first), self._sampled_rows)
        self.columns = without_diagnostics(
            [column._replace(name=own_name(column.name or "")) for column in self.columns]
        )

    def _column(self, place: int) -> Column:
        sample, type_name = self._cells(place, self._sampled_rows), str(self._types[place])
        type_name = type_name if type_name.startswith(_RESTORABLE) else ""
        return Column(place, "", sample, cells.column_kind(sample), type_name)

    def blocks(
        self, numbers: Sequence[Column], keys: Sequence[Column], ragged: bool = False
    ) -> Iterator[Block]:
        line = 1
        for batch in filter(len, self._batches):
            self._frame, _ = _index_first(batch)
            yield self._block(numbers, keys, range(line, line := line + len(batch)))


def _kind(dtype: Any) -> str:
    if hasattr(dtype, "kind"):  # NumPy and pandas
        return {"f": REAL, "i": INTEGER, "u": INTEGER}.get(dtype.kind, TEXT)
    name = str(dtype).lower()
    if name.startswith(("float", "double", "halffloat")):
        return REAL
    return INTEGER if name.startswith(("int", "uint")) else TEXT


def _index_first(table: Any) -> tuple[Any, int]:
    """An Arrow table that begins with the columns that were an index in pandas, and their count."""
    index = (table.schema.pandas_metadata or {}).get("index_columns", ())
    later = [name not in index for name in table.column_names]
    return table.select(np.argsort(later, kind="stable").tolist()), later.count(False)


def _levels(index: Any, columns: Any) -> list[Any]:
    """The levels of an index. The last few are one, if they repeat the levels of the columns."""
    levels = [index.get_level_values(level) for level in range(index.nlevels)]
    outer = index.nlevels - columns.nlevels
    if columns.nlevels > 1 and outer >= 0:
        inner = index.droplevel(list(range(outer)))
        if inner.isin(columns).all():
            return [*levels[:outer], inner.to_flat_index()]
    return levels


def _header(columns: Any, levels: Sequence[Any]) -> list[Any]:
    """The levels of the names of the columns. They are one, where the row labels became one."""
    if columns.nlevels > 1 and levels and len(levels[-1]) and isinstance(levels[-1][0], tuple):
        return [columns.to_flat_index()]
    return [columns.get_level_values(level) for level in range(columns.nlevels)]
