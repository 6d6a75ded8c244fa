"""A table of observations: which columns are variables, and which say when a row was observed.

A column of numbers is a variable, unless it is named as a key and counts up or down. Dates and
names are keys. What could be either is refused, so that no variable is lost or made up.
"""

import re
from collections.abc import Collection, Sequence
from itertools import takewhile
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from invgft._core.arrays import Floats, as_floats
from invgft._core.errors import InvalidInput
from invgft._tables import cells, days, words
from invgft._tables.frames import is_frame, is_pandas, last_axis, text_of
from invgft._tables.table import TEXT, Labels, Table, others

_TOO_LONG_FOR_CHANCE = 8  # random rows are in order once in 20,000 times, and longer runs rarely
_UNNAMED = re.compile(r"(Unnamed: \d+)?")  # as pandas calls a column without a name
_MEASUREMENT = re.compile(r"^\W*\d|^[a-z]{3} -?\d+$|\d[.,]\d|^(true|false|yes|no)$", re.I)


class Observations(NamedTuple):
    """The numbers of a table, with what it says of them.

    Attributes:
        values: Shape (T, n), with NaN where a number is missing. Never write to it.
        columns: The labels of the variables, in their own types.
        rows: The dates, or else the index: a pandas Index if the table was of pandas.
        times: Those of the rows, as numbers or as text, if the table has any.
        name: What messages call the table.
    """

    values: Floats
    columns: Sequence[Any] | None = None
    rows: Any = None
    times: NDArray[Any] | None = None
    name: str = "y"

    @property
    def labels(self) -> Labels:
        """The labels of the variables, as text."""
        return None if self.columns is None else tuple(map(text_of, self.columns))

    def newest_first(self) -> bool:
        """Whether time runs backwards. Rows that are in neither order are refused."""
        return self.times is not None and days.run_backwards(self.times, self.name)

    def oldest_first(self) -> "Observations":
        """One row for each date, in the order of time."""
        if self.times is None:
            return self
        step = -1 if self.newest_first() else 1
        if len(repeated := np.flatnonzero(self.times[1:] == self.times[:-1])):
            raise InvalidInput(
                f"{self.name} has several rows for {text_of(self.rows[repeated[0]])!r:.60}. "
                "Keep one row for each date."
            )
        values = np.ascontiguousarray(self.values[::step])
        return self._replace(values=values, rows=self.rows[::step], times=self.times[::step])


class _Column(NamedTuple):
    label: Any
    source: Any  # as its library holds it
    cells: NDArray[Any]  # float64, datetime64 or text
    in_index: bool = False

    @property
    def name(self) -> str:
        return text_of(self.label).strip()

    @property
    def numeric(self) -> bool:
        return self.cells.dtype.kind == "f"

    @property
    def unnamed(self) -> bool:
        return _UNNAMED.fullmatch(self.name) is not None

    @property
    def named_as_key(self) -> bool:
        return self.unnamed or words.is_key_name(self.name)

    @property
    def dated(self) -> bool:
        return not self.numeric and days.are_dates(self.cells)

    @property
    def missing(self) -> NDArray[np.bool_]:
        if self.cells.dtype.kind == "U":
            return np.isin(self.cells, ("", "nan", "NaT", "<NA>"))
        return np.asarray(np.isnan(self.cells))

    @property
    def present(self) -> NDArray[Any]:
        return self.cells[~self.missing]


def read_observations(y: Any, name: str = "y", variables: Collection[str] = ()) -> Observations:
    """The observations in an array, in a DataFrame of pandas or polars, or in an Arrow table.

    Columns that are known to be `variables` are never taken for keys.
    """
    if is_pandas(y) and y.ndim == 1:
        return Observations(as_floats(y, name), list(y.index), name=name)
    if is_pandas(y):
        levels = map(y.index.get_level_values, range(y.index.nlevels))
        columns = [_column(level.name, level)._replace(in_index=True) for level in levels]
        columns += [_column(label, values) for label, values in y.items()]
        return _observations(columns, name, variables, y.index)
    if is_frame(y):
        return _observations([_column(label, y[label]) for label in last_axis(y)], name, variables)
    return Observations(as_floats(y, name), name=name)


def observations_in(table: Table, name: str = "y") -> Observations:
    """The observations in a file."""
    numbers = [column for column in table.columns[table.index_columns :] if column.kind != TEXT]
    keys = others(table.columns, numbers)
    rows = table.whole(numbers, keys, "the observations")
    for fault in rows.faults.values():
        raise InvalidInput(fault)
    columns = [
        _column(column.place if column.name is None else column.name, values)
        for column, values in zip([*keys, *numbers], [*rows.keys, *rows.numbers.T], strict=True)
    ]
    return _observations(columns, name, ())


def _column(label: Any, source: Any) -> _Column:
    held = days.as_array(source)
    if held.dtype.kind in "fiu":
        return _Column(label, source, held.astype(np.float64, copy=False))
    if held.dtype.kind in "Mm":
        return _Column(label, source, held)
    return _Column(label, source, _parsed(np.array(list(map(text_of, held)), str)))


def _parsed(texts: NDArray[np.str_]) -> NDArray[Any]:
    """Numbers if all the cells are, and else the text."""
    numbers = list(takewhile(lambda number: number is not None, map(_number, texts.tolist())))
    return np.array(numbers, np.float64) if len(numbers) == len(texts) else texts


def _number(cell: str) -> float | None:
    """A percentage is none, since the columns beside it may be in percent without the sign."""
    return None if "%" in cell else cells.number(cell, ".")


def _observations(
    columns: list[_Column], name: str, variables: Collection[str], index: Any = None
) -> Observations:
    """Give each column its role. `index` is that of pandas, whose levels are among `columns`."""
    columns = [c for c in columns if c.in_index or not (c.unnamed and c.missing.all())]
    if not (given := [column.name for column in columns if not column.in_index]):
        raise InvalidInput(f"{name} has no columns.")
    if not (kept := _observed_rows(columns)).all():
        index = None if index is None else index[kept]
        columns = [_rows_of(column, kept) for column in columns]
    unknown = [c for c in columns if c.in_index or c.name not in variables or not c.numeric]
    if not variables or any(c.numeric and not c.in_index for c in unknown):
        _check_not_long(columns, name)
    keys = [column for column in unknown if column.in_index or _is_key(column, name)]
    numbers = [column for column in columns if not any(column is key for key in keys)]
    if len(numbers) < min(2, len(variables) or 2):
        raise InvalidInput(
            f"{name} has no two columns of numbers among {words.listed(given)}. Give each variable "
            "a column: pivot a long table, or read the file with its own separator and header."
        )
    values = np.stack([column.cells for column in numbers], axis=1)
    labels = [column.label for column in numbers]
    time = _time(keys)
    if time is None:
        if not all(key.numeric for key in keys) and days.are_dates(np.array(given)):
            raise InvalidInput(f"{name} has a column for each date. Transpose it.")
        return Observations(values, labels, index, name=name)
    if not time.in_index:
        index = np.asarray(time.source) if index is None else _pandas_index(time)
    return Observations(values, labels, index, time.cells, name)


def _observed_rows(columns: Sequence[_Column]) -> NDArray[np.bool_]:
    """Which rows to keep: all but totals, and empty rows that lack even their key."""
    kept = np.ones(len(columns[0].cells), bool)
    for column in columns:
        if column.cells.dtype.kind == "U":
            counts = column.named_as_key and "".join(column.cells[:2]).isdigit()
            is_margin = words.is_statistic if counts or column.dated else words.SUM.fullmatch
            kept &= ~np.isin(column.cells, list(filter(is_margin, set(column.cells.tolist()))))
    told = [c for c in columns if not (c.numeric and c.unnamed)]  # all but the numbers of the rows
    if any(c.missing.any() for c in told if not c.numeric or (c.named_as_key and _is_whole(c))):
        kept &= ~np.all([column.missing for column in told], axis=0)
    return kept


def _rows_of(column: _Column, kept: NDArray[np.bool_]) -> _Column:
    own = hasattr(column.source, "to_series") or is_pandas(column.source)
    source = (column.source if own else np.asarray(column.source))[kept]
    return _column(column.label, source)._replace(in_index=column.in_index)


def _check_not_long(columns: Sequence[_Column], name: str) -> None:
    """Refuse dates that repeat, if another column tells their rows apart, as a ticker does."""
    for time in columns:
        if not (time.dated or (time.named_as_key and not time.unnamed and _is_whole(time))):
            continue
        moments = np.unique(time.cells, return_inverse=True)[1]
        if 2 * (moments.max(initial=0) + 1) > len(moments):
            continue
        for other in columns:
            if other is time or other.dated or (other.numeric and not _is_whole(other)):
                continue
            names, codes = np.unique(other.cells, return_inverse=True)
            if 2 * len(names) <= len(codes) == len(np.unique(moments * len(names) + codes)):
                raise InvalidInput(
                    f"{name} has a row for each {time.name or 'date'!r:.60} and "
                    f"{other.name or 'name'!r:.60}. Pivot it, so that each variable has a column. "
                    "To pool the rows as they are, leave those two out."
                )


def _is_whole(column: _Column) -> bool:
    if not (column.numeric and len(values := column.present)):
        return False
    return bool(((values >= 0) & (values == np.floor(values))).all())


def _is_key(column: _Column, name: str) -> bool:
    """Whether a column is a key and no variable. One that could be either is refused."""
    values, called = column.present, f"The column {column.name!r:.60} of {name}"
    if column.dated:
        if days.are_dates(np.array([column.name])):
            raise InvalidInput(f"{called} is named by a date. Read the table without a header.")
        return True
    if not column.numeric:
        if any(map(_MEASUREMENT.search, set(values.tolist()))):
            odd = next(cell for cell in values.tolist() if _number(cell) is None)
            raise InvalidInput(
                f"{called} holds {odd!r:.40}, which is no plain number. Convert the "
                "column to numbers or, if it is no variable, drop it or make it the index."
            )
        return True
    long = len(values) >= _TOO_LONG_FOR_CHANCE
    counts = column.named_as_key and _is_whole(column)
    ordered = (long or counts) and days.in_order(values)
    if ordered and column.named_as_key:
        return True
    if counts or (ordered and len(np.unique(values)) > 2):  # two values may mark two groups
        why = "is named as a key" if counts else "only rises or only falls, as a time axis does"
        raise InvalidInput(
            f"{called} {why}. If it is no variable, drop it or make it the index. "
            "If it is one, pass the numbers as an array."
        )
    return False


def _time(keys: Sequence[_Column]) -> _Column | None:
    """The key that says when each row was observed."""
    counted = (k for k in keys if k.numeric and days.are_times(k.present, k.name))
    return next((key for key in keys if key.dated), None) or next(counted, None)


def _pandas_index(column: _Column) -> Any:
    import pandas as pd

    return pd.Index(column.source, name=column.label)
