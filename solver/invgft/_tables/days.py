"""The order of a column of dates, which may be text in any of the usual spellings."""

import calendar
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from invgft._core.errors import InvalidInput
from invgft._tables import words

_SAMPLE = 50
_THOUSANDS = re.compile(r"\d{1,3}([., ]\d{3})+([.,]\d+)?")
_ISO = re.compile(r"\d{4}-\d\d(-\d\d)?")
_TIME_NAME = re.compile(
    r"(.*[ _.])?(dates?|(date)?time(stamp)?|year|quarter|month|week|day|period|t)", re.I
)
_FIRST_YEAR, _FIRST_MONTH = 1900, 190001
_MONTHS = {name.lower(): number for number, name in enumerate(calendar.month_abbr) if name}
_FIELD = re.compile("|".join([r"\d+", *_MONTHS]))
# The places of the year, the month and the day: in ISO's order, the European and the American.
_SPELLINGS: dict[int, list[tuple[int, ...]]] = {
    3: [(0, 1, 2), (2, 1, 0), (2, 0, 1)],
    2: [(0, 1), (1, 0)],
}
_FIRST_SHORT_YEAR = 69  # as in POSIX, 68 is 2068 and 69 is 1969


def as_array(column: Any) -> NDArray[Any]:
    """A column of any library in NumPy. Times with a zone become UTC, and not slow objects."""
    zoned = getattr(getattr(column, "dtype", None), "tz", None) is not None
    return np.asarray(column, "M8[us]" if zoned else None)


def are_dates(cells: NDArray[Any]) -> bool:
    """Whether a column that is not of numbers holds dates, for the most part."""
    if cells.dtype.kind in "Mm":
        return True
    sample = cells[:: max(1, len(cells) // _SAMPLE)].tolist()
    return 2 * sum(map(_is_date, sample)) > len(sample)


def _is_date(cell: str) -> bool:
    """Amounts such as 1.234.567 and USD 12.5 begin as dates do."""
    if cell[:1].isalpha() and not any(month in cell.lower() for month in _MONTHS):
        return False
    return words.is_date(cell) and not _THOUSANDS.fullmatch(cell)


def are_times(numbers: NDArray[Any], name: str) -> bool:
    """Whether a key of numbers tells the time, as 202301 does, or only counts the rows."""
    least = _FIRST_YEAR if name else _FIRST_MONTH
    return bool(_TIME_NAME.fullmatch(name) or (numbers >= least).all()) and in_order(numbers)


def in_order(values: NDArray[Any]) -> bool:
    """Whether numbers never fall, or never rise."""
    return bool((values[1:] >= values[:-1]).all() or (values[1:] <= values[:-1]).all())


def run_backwards(times: NDArray[Any], name: str) -> bool:
    """Whether the newest comes first. Times that are not clearly in either order are refused."""
    readings = _readings(times) if times.dtype.kind == "U" else [times]
    verdicts = {bool(each[0] > each[-1]) for each in readings if len(each) and in_order(each)}
    if len(verdicts) != 1 and len(times) > 1:
        raise InvalidInput(
            f"The rows of {name} are not clearly in the order of their dates. Give every row a "
            "date, parse those that are text, and sort them with the oldest first."
        )
    return True in verdicts


def _readings(texts: NDArray[np.str_]) -> Iterator[NDArray[Any]]:
    """Something that sorts as the dates do, for each spelling in which all of them make sense."""
    if all(map(_ISO.fullmatch, texts.tolist())):  # the usual case, which sorts as text
        yield texts
        return
    rows = [_fields(text) for text in texts.tolist()]
    width = max(map(len, rows), default=0)
    fields = np.array([row + [0] * (width - len(row)) for row in rows], np.int64)
    for places in _SPELLINGS.get(min([3, *map(len, rows)]), ()):
        dates = fields[:, [*places, *range(len(places), width)]]
        year, month, day = dates[:, 0], dates[:, 1], dates[:, len(places) - 1]
        year += np.where(year < _FIRST_SHORT_YEAR, 2000, np.where(year < 100, 1900, 0))
        if month.max() <= 12 and day.max() <= 31:
            yield np.unique(dates, axis=0, return_inverse=True)[1].ravel()


def _fields(text: str) -> list[int]:
    """The numbers in a date, in their order. A month's name counts as its number."""
    return [_MONTHS.get(field) or int(field[:9]) for field in _FIELD.findall(text.lower())]
