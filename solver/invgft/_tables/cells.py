"""One cell of a table: a number as people and spreadsheets spell it, a gap, or a name."""

import math
import re
from collections.abc import Iterable

from invgft._tables.table import BLANK, INTEGER, MISSING, REAL, TEXT

_GAPS = {"", ".", "-", "--", "na", "n/a", "n.a.", "<na>", "nan", "-nan", "null", "none", "missing"}
_MARKS = r"[*\u2020\u2021]{1,4}"  # of significance
_NO_NUMBER = re.compile(rf"#(n/a|nv|na|[\w/]+[!?])|{_MARKS}|n\.s\.?")  # or a spreadsheet's error
_IN_BRACKETS = re.compile(rf"\(\s*(\d[\d.,' ]*%|[\d.,' ]*[.,]\d+%?)\s*\)({_MARKS})?")
_PLAIN = str.maketrans(dict.fromkeys("\u2212\u2012\u2013\u2014", "-") | {"\u221e": "inf"})
_SWAP_MARKS = str.maketrans(",.", ".,")
_GROUP_MARKS = re.compile("[,' \u00a0\u202f\u2019]")
_NUMBER = re.compile(
    rf"""(?P<digits>[+-]?(?:\d+(?:\.\d*)?|\.\d+|[1-9]\d{{0,2}}(?:{_GROUP_MARKS.pattern}\d{{3}})+\.\d+))
    (?:[ed](?P<exponent>[+-]?\d{{1,4}}))?  # Fortran writes D
    (?:\s?(?P<percent>%)|\s?{_MARKS})?""",
    re.VERBOSE,
)
_USUAL = re.compile(r"-?\d+\.\d+")
_FORMULA = re.compile(r"'*[=+\-@\t\r]")


def number(cell: str, decimal: str) -> float | None:
    """The value of a cell: NaN for a gap, and None for text."""
    if decimal == "." and _USUAL.fullmatch(cell):
        return float(cell)
    text = cell.strip().translate(_PLAIN).lower()
    if text in _GAPS or _NO_NUMBER.fullmatch(text):
        return math.nan
    if text in ("inf", "+inf", "-inf", "infinity", "-infinity"):
        return float(text)
    if bracketed := _IN_BRACKETS.fullmatch(text):  # as accountants write a negative number
        text = f"-{bracketed[1]}"
    match = _NUMBER.fullmatch(text.translate(_SWAP_MARKS) if decimal == "," else text)
    if match is None:
        return None
    exponent = int(match["exponent"] or 0) - (2 if match["percent"] else 0)
    return float(f"{_GROUP_MARKS.sub('', match['digits'])}e{exponent}")


def kind(cell: str, decimal: str) -> str:
    """The letter for what a cell holds. Inf is a gap, as it is as often the name of inflation."""
    if not cell.strip():
        return BLANK
    if (value := number(cell, decimal)) is None:
        return TEXT
    return MISSING if not math.isfinite(value) else INTEGER if value.is_integer() else REAL


def count_numbers(kinds: str) -> int:
    """How many cells of a row or a column hold a number."""
    return kinds.count(INTEGER) + kinds.count(REAL)


def kind_of_most(kinds: str) -> str:
    """What a column holds, whose cells are of these kinds."""
    if kinds.count(TEXT) > count_numbers(kinds):
        return TEXT
    return next((each for each in (REAL, INTEGER, MISSING) if each in kinds), BLANK)


def column_kind(cells: Iterable[str]) -> str:
    """What a column with these cells holds."""
    return kind_of_most("".join(kind(cell, ".") for cell in cells))


def defused(name: str) -> str:
    """`name` behind an apostrophe, if a spreadsheet would take it for a formula."""
    return f"'{name}" if _FORMULA.match(name) and number(name, ".") is None else name


def name_in(cell: str) -> str:
    """The label or the key in a cell. It undoes `defused`."""
    name = cell.strip()
    return name[1:] if name.startswith("'") and _FORMULA.match(name) else name
