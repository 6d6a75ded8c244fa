"""The outline of a table, from its sample: titles, the header, and what each column holds."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import zip_longest
from typing import NamedTuple

from invgft import InvalidInput
from invgft_service.files import _cells
from invgft_service.files._cells import BLANK, FRACTION, GAP, TEXT, WHOLE, count_numbers
from invgft_service.files._model import Reading, check_name_length
from invgft_service.files._table import Layout, Row, Table

STATUS = "status"  # in a result, this column and those after it are diagnostics
_STATUSES = re.compile("ok|repaired|converged|rounding_floor|max_iterations|diverged|invalid_input")
_KEY_NAME = re.compile(
    r"(.*[ _.])?(id|index|idx|key|dates?|time|datetime|timestamp|year|quarter|month|week|day|period"
    r"|obs|observation|subject|trial|item|row|rownames?|names?|labels?|variable|draw|sample)|t|#|no\.?",
    re.IGNORECASE,
)
_UNNAMED = re.compile(r"Unnamed: \d+|\.\.\.\d+|__index_level_\d+__")  # pandas, readr, Arrow


class Column(NamedTuple):
    """A column of the sample. `name` is None in a table without a header."""

    place: int
    name: str | None
    cells: Sequence[str]
    kind: str

    @property
    def named_as_key(self) -> bool:
        """Whether its name is blank, or one such as date."""
        return self.name == "" or bool(self.name and _KEY_NAME.fullmatch(self.name))


@dataclass(frozen=True)
class Frame:
    """The rows of the sample under the header, and the columns that hold data or keys."""

    body: list[Row]
    columns: list[Column]
    span: range
    header: Sequence[str]

    def leading_text(self) -> int:
        """How many columns there are up to the last one of text that comes before the numbers."""
        kinds = "".join(column.kind for column in self.columns).rstrip(TEXT)
        return kinds.partition(FRACTION)[0].rfind(TEXT) + 1

    def layout(self, numbers: list[Column], keys: list[Column], ragged: bool = False) -> Layout:
        """The Layout with these consecutive columns of numbers, and these of keys."""
        if not numbers:
            raise InvalidInput("The table has no column of numbers beside its keys and labels.")
        places = range(numbers[0].place, numbers[-1].place + 1)
        return Layout(places, [key.place for key in keys], self.span, self.header, ragged)


class _Seen(NamedTuple):
    row: Row
    kinds: str  # a letter for each cell, up to the last one that is filled


def outline(table: Table, reading: Reading, matrix: bool) -> Frame:
    """The Frame of a table that should hold vectors, or else a `matrix` or several."""
    rows = [_see(row, table) for row in table.sample if not row.is_comment]
    declared = table.header if reading.header is None else reading.header
    start, header = (1, rows[0]) if table.header else _find_header(rows, table)
    if header is None and start < len(rows) and declared is not False:
        if declared or _names_in_numbers(rows[start:], table, matrix):
            start, header = start + 1, rows[start]
    elif header and reading.header is False and not table.header:
        start, header = rows.index(header), None
    if titles := [seen.row for seen in rows[:start] if seen is not header]:
        first = " ".join(titles[0].cells).strip()
        lines = "the title" if len(titles) == 1 else f"{len(titles)} lines of titles, from"
        table.note(f"Skipped {lines} {first!r:.40}.")

    body = rows[start:]
    names = header.row.cells[: len(header.kinds)] if header else None
    shown = [seen for seen in body if not table.is_remark(seen.row, names or ())] or body
    if not shown and names is None:
        raise InvalidInput("The file holds no numbers.")
    width = _width(shown, matrix)
    if names is None and declared is not False:
        names = _commented_header(table, shown[0].row, width)
    if names is not None:
        if width == len(names) + 1 and _keyed_last(_column_kinds(shown)):
            names = [*names, ""]
        elif shown and (short := width - len(names)) > 0 and (table.spaced or short == 1):
            names = [""] * short + names  # R's write.table gives the labels no name
        width = len(names)
        if body and _names_the_index(body[0], names):
            names[: len(body[0].kinds)] = body[0].row.cells[: len(body[0].kinds)]
            body, shown = body[1:], [seen for seen in shown if seen is not body[0]]
    columns = _columns(shown, names, width)
    if not columns:
        raise InvalidInput("The file holds no numbers.")
    span = range(columns[0].place, width)
    return Frame(
        [seen.row for seen in body],
        _without_diagnostics(columns),
        span,
        header.row.cells if header else (),
    )


def _see(row: Row, table: Table) -> _Seen:
    return _Seen(row, "".join(_cells.kind(cell, table.decimal) for cell in row.cells).rstrip())


def _column_kinds(rows: list[_Seen]) -> str:
    """What each column mostly holds."""
    letters = []
    for cells in zip_longest(*(seen.kinds for seen in rows), fillvalue=BLANK):
        kinds = "".join(cells)
        if kinds.count(TEXT) > count_numbers(kinds):
            letters.append(TEXT)
        else:
            letters.append(next((k for k in (FRACTION, WHOLE, GAP) if k in kinds), BLANK))
    return "".join(letters)


def _find_header(rows: list[_Seen], table: Table) -> tuple[int, _Seen | None]:
    """Where the body starts, and the row of words above it, if that spans the numbers."""
    data = [seen for seen in rows if count_numbers(seen.kinds) or GAP * 2 in seen.kinds]
    data = [seen for seen in data if seen.kinds.count(TEXT) <= count_numbers(seen.kinds)] or data
    if not data:
        return (1, rows[0]) if rows else (0, None)
    columns = _column_kinds(data)
    numeric = [place for place, kind in enumerate(columns) if kind not in (TEXT, BLANK)]

    def over_numbers(seen: _Seen) -> str:
        return "".join(seen.kinds[place : place + 1] for place in numeric)

    found, solid = None, len(rows)
    for index, seen in enumerate(rows):
        over = over_numbers(seen)
        wordy = over.count(TEXT) >= over.count(WHOLE) or (index == 0 and FRACTION in columns)
        wordy &= TEXT in over and FRACTION not in seen.kinds
        if wordy and _spans(seen, columns, data, table):
            found = index
        elif 2 * count_numbers(over) > len(numeric) and (not table.spaced or TEXT not in over):
            solid = index
            break
    if found is not None:
        return found + 1, rows[found]
    for index, seen in enumerate(rows[:solid]):
        numbers = count_numbers(seen.kinds) or GAP in seen.kinds
        words = TEXT in over_numbers(seen) and len(seen.kinds) != len(columns)
        if _cells.is_date(seen.row.cells[0]) or (numbers and not words):
            return index, None
    return solid, None


def _spans(seen: _Seen, columns: str, data: list[_Seen], table: Table) -> bool:
    """Whether a row has a name for every column that could not do without one."""
    if table.spaced:
        triangle = len({len(each.kinds) for each in data}) > 1
        short = len(columns) - len(seen.kinds)
        return short >= -triangle and FRACTION not in columns[: max(0, short)]
    if len(seen.kinds) == len(columns) - 1 and len(seen.row.cells) < len(data[-1].row.cells):
        return columns[0] != FRACTION or _keyed_last(columns)
    unnamed = [
        kind
        for name, kind in zip_longest(
            seen.kinds.lstrip(), columns[_indent(seen) :], fillvalue=BLANK
        )
        if name == BLANK and kind != BLANK
    ]
    named = len(seen.kinds.replace(BLANK, ""))
    return len(unnamed) < named and FRACTION not in columns[: max(0, _indent(seen) - 1)]


def _keyed_last(columns: str) -> bool:
    return columns.startswith(FRACTION) and columns.endswith(TEXT)


def _indent(seen: _Seen) -> int:
    return len(seen.kinds) - len(seen.kinds.lstrip())


def _names_in_numbers(rows: list[_Seen], table: Table, matrix: bool) -> bool:
    """Whether the first row is a header although it holds numbers, as pandas' 0, 1, 2 does."""
    first, *below = rows
    corner = len(first.kinds) - len(first.kinds.lstrip(BLANK + TEXT))
    names = [cell.strip() for cell in first.row.cells[corner : len(first.kinds)]]
    if not below or not names or len(set(names)) < len(names):
        return False
    columns = _column_kinds(below)
    short = len(names) > 1 and all(len(seen.kinds) == len(first.kinds) + 1 for seen in below)
    beside = 0 if short and not corner else corner - 1  # the column where row labels would be
    labels = {seen.row.cells[beside].strip() for seen in below if beside < len(seen.kinds)}
    if matrix and beside >= 0 and len(labels) > 1 and labels <= set(names):
        values = [_cells.number(name, table.decimal) for name in names]
        if FRACTION in first.kinds and all(v is not None and abs(v) <= 1 for v in values):
            raise InvalidInput(
                f"Line {first.row.line} may hold labels, or correlations without their first "
                "cell. Fill in that cell, or set the option header to true."
            )
        return True
    if not all(map(str.isdigit, names)):
        return False
    if beside >= 0 and (short or first.kinds[beside] == BLANK):
        if columns[beside : beside + 1] in (TEXT, WHOLE):
            return True
    elif corner and (columns[beside : beside + 1] == WHOLE or _names_a_key(first, below, beside)):
        return True
    if matrix:
        return len(below) == len(names) if table.complete else _cells.is_counter(names)
    if not _cells.is_counter(names) or (names[0] == "1" and FRACTION not in columns):
        return False
    spelt = f"Line {first.row.line} reads {', '.join(names[:3])}"
    if names[0] == "1" or FRACTION not in columns:
        raise InvalidInput(
            f"{spelt}, which may be a header or a z. Set the option header to true or to false."
        )
    table.note(f"{spelt}, and was taken for a header. If it is a z, set header to false.")
    return True


def _names_a_key(first: _Seen, below: list[_Seen], place: int) -> bool:
    name, cells = first.row.cells[place].strip(), below[0].row.cells
    dated = place < len(cells) and _cells.is_date(cells[place]) and not _cells.is_date(name)
    return dated or _KEY_NAME.fullmatch(name) is not None


def _names_the_index(seen: _Seen, names: list[str]) -> bool:
    """Whether a row only names the keys, on a line of their own as pandas prints them."""
    first, unnamed = seen.row.cells[0], not any(names[: len(seen.kinds)])
    return unnamed and first not in names and _KEY_NAME.fullmatch(first) is not None


def _commented_header(table: Table, first: Row, width: int) -> list[str] | None:
    """The names in a comment just above the numbers, where numpy.savetxt puts its header."""
    above = [row for row in table.sample if row.line == first.line - 1 and row.is_comment]
    if not above:
        return None
    names = [name for cell in above[0].cells if (name := cell.lstrip("# ").strip())]
    words = all(_cells.kind(name, table.decimal) == TEXT for name in names)
    return names if words and len(names) == width else None


def _width(rows: list[_Seen], matrix: bool) -> int:
    """The number of columns. Among vectors, a row that is longer than most is at fault."""
    widest = max((len(seen.kinds) for seen in rows), default=0)
    if matrix or not rows:
        return widest
    counts = Counter(min(len(seen.row.cells), widest) for seen in rows)
    return max(counts, key=lambda width: (counts[width], width))


def _columns(rows: list[_Seen], names: list[str] | None, width: int) -> list[Column]:
    """The columns from the first one that holds anything."""
    kinds = _column_kinds(rows).ljust(width)
    cells = zip(*((seen.row.cells + [""] * width)[:width] for seen in rows), strict=True)
    columns: list[Column] = []
    for place, sample in zip_longest(range(width), cells, fillvalue=()):
        assert isinstance(place, int)
        name = None if names is None else _name(names[place])
        if columns or name or kinds[place] != BLANK:
            columns.append(Column(place, name, sample, kinds[place]))
    return columns


def _name(cell: str) -> str:
    check_name_length(len(cell) // 2)  # it may be a pair of labels
    return "" if _UNNAMED.fullmatch(cell.strip()) else _cells.name_in(cell)


def _without_diagnostics(columns: list[Column]) -> list[Column]:
    for index, column in enumerate(columns):
        named = (column.name or "").partition("_")[0] == STATUS
        if index and named and all(map(_STATUSES.fullmatch, column.cells)):
            return columns[:index]
    return columns
