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
_MONTHS = {name.lower(): number for number, name in enumerate(calendar.month_abbr) if name}
_FIELD = re.compile("|".join([r"\d+", *_MONTHS]))
# The places of the year, the month and the day: in ISO's order, the European and the American.
_SPELLINGS = {3: [(0, 1, 2), (2, 1, 0), (2, 0, 1)], 2: [(0, 1), (1, 0)]}
_FIRST_SHORT_YEAR = 69  # as in POSIX, 68 is 2068 and 69 is 1969


def as_array(column: Any) -> NDArray[Any]:
    """A column of any library in NumPy. Times with a zone become UTC, and not slow objects."""
    zoned = getattr(getattr(column, "dtype", None), "tz", None) is not None
    return np.asarray(column, "M8[us]" if zoned else None)


def are_dates(cells: NDArray[Any]) -> bool:
    """Whether a column of datetime64 or of text holds dates, for the most part."""
    if cells.dtype.kind == "M":
        return True
    sample = cells[:: max(1, len(cells) // _SAMPLE)].tolist()
    dates = [cell for cell in sample if words.is_date(cell) and not _THOUSANDS.fullmatch(cell)]
    return 2 * len(dates) > len(sample)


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


def _readings(texts: NDArray[np.str_]) -> Iterator[NDArray[np.intp]]:
    """The rank of each date, for each spelling in which all of them make sense."""
    rows = [[_MONTHS.get(f) or int(f[:9]) for f in _FIELD.findall(t.lower())] for t in texts]
    width = max(map(len, rows), default=0)
    fields = np.array([row + [0] * (width - len(row)) for row in rows], np.int64)
    for places in _SPELLINGS.get(min([3, *map(len, rows)]), ()):
        dates = fields[:, [*places, *range(len(places), width)]]
        year, month, day = dates[:, 0], dates[:, 1], dates[:, len(places) - 1]
        year += np.where(year < _FIRST_SHORT_YEAR, 2000, np.where(year < 100, 1900, 0))
        if month.max() <= 12 and day.max() <= 31:
            yield np.unique(dates, axis=0, return_inverse=True)[1].ravel()
