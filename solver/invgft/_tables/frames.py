"""A Series or a DataFrame, of pandas or of polars, as a Table. Neither library is imported."""

import re
import sys
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from invgft._core.arrays import Floats, as_floats
from invgft._core.errors import InvalidInput
from invgft._tables import words
from invgft._tables.headers import named
from invgft._tables.table import INTEGER, REAL, TEXT, Block, Column, Table, Texts

_SAMPLED_ROWS = 1000
_FRACTION = re.compile(r"\s*[-+]?\d*\.\d+\s*")


def is_pandas(value: object) -> bool:
    """Whether `value` is a Series or a DataFrame of pandas."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.Series | pandas.DataFrame)


def is_frame(value: object) -> bool:
    """Whether `value` carries labels."""
    polars = sys.modules.get("polars")
    return is_pandas(value) or (polars is not None and isinstance(value, polars.DataFrame))


def text_of(value: object) -> str:
    """A label or a key as text. A date loses its midnight."""
    if isinstance(value, tuple):
        return " ".join(map(text_of, value))
    return "" if value is None else str(value).removesuffix(" 00:00:00")


def last_axis(frame: Any) -> tuple[str, ...]:
    """The labels of the columns, or those of the elements of a Series."""
    return tuple(map(text_of, frame.columns if len(frame.shape) == 2 else frame.index))


def has_text(frame: Any) -> bool:
    """Whether a DataFrame has a column of anything but numbers."""
    return TEXT in map(_kind, frame.dtypes)


class FrameTable(Table):
    """The levels of the index, and then the columns. A Series is one row."""

    in_memory = True

    def __init__(self, frame: Any) -> None:
        self.notes = []
        self._frame, self._pandas = frame, is_pandas(frame)
        self._one_row = len(frame.shape) == 1
        self._height = 1 if self._one_row else len(frame)
        self.complete = self._height <= _SAMPLED_ROWS
        axis = frame.index if self._one_row else frame.columns
        self._levels: list[Any] = []
        if self._pandas and not self._one_row:
            self._levels = _levels(frame.index, axis)
        self.index_columns = len(self._levels)

        header = [list(map(text_of, level)) for level in _header(axis, self._levels)]
        # Made distinct here, so that a key of a Batch leads back to its column.
        titles = words.distinct([text_of(level.name) for level in self._levels], header[-1])
        kinds = [_kind(level.dtype) for level in self._levels] + self._kinds()
        columns = [self._column(place, kind) for place, kind in enumerate(kinds)]
        self.columns = named(columns, [titles + level for level in header])[0] if columns else []

    def _kinds(self) -> list[str]:
        if not self._one_row:
            return list(map(_kind, self._frame.dtypes))
        if self._frame.dtype.kind in "fiu":
            return [REAL] * len(self._frame)
        real = (int, float, np.integer, np.floating)
        return [REAL if isinstance(value, real) else TEXT for value in self._frame]

    def _column(self, place: int, kind: str) -> Column:
        if kind == REAL and place >= self.index_columns:
            return Column(place, "", [""] * min(self._height, _SAMPLED_ROWS), kind)
        cells = self.texts(place, _SAMPLED_ROWS).tolist()
        # Numbers that were left as text must not pass for keys.
        spelt = sum(_FRACTION.fullmatch(cell) is not None for cell in cells)
        return Column(place, "", cells, REAL if 2 * spelt > len(cells) else kind)

    def values(self, place: int) -> Any:
        """A column as its library holds it."""
        if place < self.index_columns:
            return self._levels[place]
        place -= self.index_columns
        if self._one_row:
            return self._frame.array[place : place + 1]
        return self._frame.iloc[:, place].array if self._pandas else self._frame[:, place]

    def numbers(self, columns: Sequence[Column]) -> Floats:
        """These columns, as an array of shape (rows, columns)."""
        places = [column.place - self.index_columns for column in columns]
        if self._one_row:
            return as_floats(self._frame.iloc[places].infer_objects(), "The Series")[None]
        dtypes = list(self._frame.dtypes)
        for column, place in zip(columns, places, strict=True):
            if _kind(dtypes[place]) == TEXT:
                raise InvalidInput(
                    f"The column {column.name!r:.60} holds values of type {dtypes[place]}. "
                    "Pass real numbers."
                )
        chosen = self._frame.iloc[:, places] if self._pandas else self._frame[:, places]
        return np.array(as_floats(chosen, "The DataFrame"))  # rows may be moved in place

    def texts(self, place: int, count: int | None = None) -> Texts:
        """A column as keys, or its first `count`. A missing value is a blank."""
        values = self.values(place)[:count]
        if not self._pandas:
            return np.array(list(map(text_of, values)), str)
        codes, distinct = values.factorize()
        return np.asarray(np.array([*map(text_of, distinct), ""], str)[codes])

    def blocks(
        self, numbers: Sequence[Column], keys: Sequence[Column], ragged: bool = False
    ) -> Iterator[Block]:
        texts = [self.texts(key.place) for key in keys]
        yield Block(self.numbers(numbers), texts, range(self._height), {})

    def check_size(self, what: str, nbytes: int) -> None:
        """There is no limit."""


def _kind(dtype: Any) -> str:
    if hasattr(dtype, "is_float"):  # polars
        return REAL if dtype.is_float() else INTEGER if dtype.is_integer() else TEXT
    return {"f": REAL, "i": INTEGER, "u": INTEGER}.get(dtype.kind, TEXT)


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
    if getattr(columns, "nlevels", 1) == 1:
        return [columns]
    header = [columns.get_level_values(level) for level in range(columns.nlevels)]
    if levels and len(levels[-1]) and isinstance(levels[-1][0], tuple):
        return [columns.to_flat_index()]
    return header
