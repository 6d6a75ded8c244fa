"""A grid as a table: its titles, its header, and what each column holds."""

from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import takewhile, zip_longest
from typing import NamedTuple

from invgft._core.errors import InvalidInput
from invgft._tables import cells as spelling
from invgft._tables import words
from invgft._tables.cells import count_numbers
from invgft._tables.grid import Grid, Row, Selection
from invgft._tables.headers import named, own_name, without_diagnostics
from invgft._tables.table import (
    BLANK,
    INTEGER,
    MISSING,
    REAL,
    TEXT,
    Block,
    Column,
    SizeCheck,
    Table,
)

_EMPTY = "The file holds no numbers."


class _Seen(NamedTuple):
    """A row of the sample."""

    row: Row
    kinds: str  # a letter for each cell, up to the last one that is filled

    @property
    def filled(self) -> list[str]:
        return self.row.cells[: len(self.kinds)]


class GridTable(Table):
    """The table in a grid.

    Args:
        header: Whether the first row holds names, if the user has said so.
        matrix: Whether it should hold matrices, whose rows may end early.
    """

    def __init__(
        self, grid: Grid, header: bool | None, matrix: bool, check_size: SizeCheck
    ) -> None:
        self._grid, self.check_size = grid, check_size
        self.notes, self.complete = grid.notes, grid.complete
        self.index_columns = grid.index_columns
        rows = [_see(row, grid) for row in grid.sample if not row.is_comment]
        start, names = _start_and_header(rows, grid, header, matrix)
        body = rows[start:]
        data = [s for s in body if not grid.is_remark(s.row, names.filled if names else ())] or body
        if not (data or names):
            raise InvalidInput(_EMPTY)

        # The header is the row of names, and those above it that may be further levels.
        width, levels = _width(data, matrix), list[_Seen]()
        if names:
            above = takewhile(lambda seen: _may_be_level(seen, width), reversed(rows[: start - 1]))
            levels = [*reversed(list(above)), names]
        titles = [_placed(seen.filled, data, width, grid) for seen in levels]
        if not names and header is not False:
            titles = _commented_header(grid, data[0].row, width)
        width = max(map(len, titles), default=width)
        titles = [[*map(own_name, level), *[""] * (width - len(level))] for level in titles]

        # A row of dashes for units, and one that names only the keys, still belong to the header.
        if names and body[1:] and _dashes(body[0], width) and not (matrix and len(body) == width):
            self.note(f"Skipped the dashes on line {body.pop(0).row.line}.")
        key_names = body.pop(0).row.cells if body and _names_keys(body[0], titles) else []
        key_names = [*map(own_name, key_names), *[""] * width]
        data = [seen for seen in data if body and seen.row.line >= body[0].row.line]

        if not (columns := _columns(data, titles, width)):
            raise InvalidInput(_EMPTY)
        self._span, used = range(columns[0].place, width), list[int]()
        if titles:
            columns, used = named(columns, [level[self._span.start :] for level in titles])
        self.columns = without_diagnostics(
            [column._replace(name=key_names[column.place] or column.name) for column in columns]
        )
        self._body = [seen.row for seen in body]
        headings = [levels[index] for index in used if levels]
        self._header = headings[0].row.cells if headings else ()
        if skipped := [seen.row for seen in rows[:start] if seen not in headings]:
            lines = "the line" if len(skipped) == 1 else f"{len(skipped)} lines, from"
            self.note(f"Skipped {lines} {' '.join(skipped[0].cells).strip()!r:.40}, as no header.")

    def blocks(
        self, numbers: Sequence[Column], keys: Sequence[Column], ragged: bool = False
    ) -> Iterator[Block]:
        number_places, key_places = ([c.place for c in columns] for columns in (numbers, keys))
        selection = Selection(number_places, key_places, self._span, self._header, ragged)
        block = None
        for block in self._grid.blocks(self._body, selection):
            yield block
        if block is None and self._grid.skipped_rows:  # a header alone is an empty batch
            raise InvalidInput(_EMPTY)


def _start_and_header(
    rows: list[_Seen], grid: Grid, stated: bool | None, matrix: bool
) -> tuple[int, _Seen | None]:
    """Where the body starts, and the row of names just above it, if there is one."""
    if grid.has_header:
        return 1, rows[0]
    start, header = _find_header(rows, grid)
    if stated is False:
        return start - (header is not None), None
    if header or not rows[start:]:
        return start, header
    if stated or _names_in_numbers(rows[start:], grid, matrix):
        return start + 1, rows[start]
    return start, None


def _may_be_level(seen: _Seen, width: int) -> bool:
    """Whether a row above the header may be a part of it, and not only a title."""
    return TEXT in seen.kinds[1:] and REAL not in seen.kinds and len(seen.kinds) <= width


def _placed(names: list[str], data: list[_Seen], width: int, grid: Grid) -> list[str]:
    """A row of names over their columns. R's write.table gives the row labels no name."""
    if width == len(names) + 1 and _keyed_last(_column_kinds(data)):
        return [*names, ""]
    short = width - len(names)
    return [""] * short + names if grid.spaced or short == 1 else names


def _dashes(seen: _Seen, width: int) -> bool:
    cells = [cell.strip().strip("-\u2013\u2014") for cell in seen.row.cells]
    unnamed = not cells[0] or words.UNITS.fullmatch(cells[0]) is not None
    return unnamed and not any(cells[1:]) and seen.kinds[1:] == MISSING * max(1, width - 1)


def _names_keys(seen: _Seen, titles: list[list[str]]) -> bool:
    """Whether a row only names the keys, on a line of their own as pandas writes them."""
    first, count = seen.row.cells[0].strip(), len(seen.kinds)
    if not titles or count >= len(titles[0]) or any(first in level[count:] for level in titles):
        return False
    if len(titles) > 1 and set(seen.kinds) <= {TEXT, BLANK} and not words.is_date(first):
        return True
    return not any(titles[-1][:count]) and words.is_key_name(first)


def _see(row: Row, grid: Grid) -> _Seen:
    return _Seen(row, "".join(spelling.kind(cell, grid.decimal) for cell in row.cells).rstrip())


def _column_kinds(rows: list[_Seen]) -> str:
    """What each column mostly holds."""
    columns = zip_longest(*(seen.kinds for seen in rows), fillvalue=BLANK)
    return "".join(spelling.kind_of_most("".join(kinds)) for kinds in columns)


def _find_header(rows: list[_Seen], grid: Grid) -> tuple[int, _Seen | None]:
    """Where the body starts, and the row of words above it, if that spans the numbers."""
    data = [seen for seen in rows if count_numbers(seen.kinds) or MISSING * 2 in seen.kinds]
    numeric_rows = [seen for seen in data if not _is_wordy(seen)]
    wordy_rows = [seen for seen in data if _is_wordy(seen) and REAL in seen.kinds]
    # A title may hold a number, but in a long table every row has more names than numbers.
    data = data if len(wordy_rows) > len(numeric_rows) + 1 else numeric_rows or data
    if not data:
        return (1, rows[0]) if rows else (0, None)
    columns = _column_kinds(data)
    numeric = [place for place, kind in enumerate(columns) if kind not in (TEXT, BLANK)]

    def over_numbers(seen: _Seen) -> str:
        return "".join(seen.kinds[place : place + 1] for place in numeric)

    found, solid = None, len(rows)
    for index, seen in enumerate(rows):
        over = over_numbers(seen)
        wordy = over.count(TEXT) >= over.count(INTEGER) or (
            REAL in columns and (index == 0 or _ends_in_a_count(seen))
        )
        wordy &= TEXT in over and REAL not in seen.kinds
        if found is not None and any(map(words.is_date, _keys_in(seen, columns))):
            break  # an item, whatever has become of its numbers
        if wordy and _spans(seen, columns, data, grid):
            found = index
        elif 2 * count_numbers(over) > len(numeric) and (not grid.spaced or TEXT not in over):
            solid = index
            break
    if found is not None:
        return found + 1, rows[found]
    for index, seen in enumerate(rows[:solid]):
        numbers = count_numbers(seen.kinds) or MISSING in seen.kinds
        title = TEXT in over_numbers(seen) and len(seen.kinds) != len(columns)
        if words.is_date(seen.row.cells[0]) or (numbers and not title):
            return index, None
    return solid, None


def _ends_in_a_count(seen: _Seen) -> bool:
    """Whether a row ends in 1, 2, 3, as the header of a journal's table does."""
    return words.is_counter(seen.filled[len(seen.kinds.rstrip(INTEGER)) :])


def _keys_in(seen: _Seen, columns: str) -> list[str]:
    return [cell for cell, kind in zip(seen.row.cells, columns, strict=False) if kind == TEXT]


def _is_wordy(seen: _Seen) -> bool:
    return seen.kinds.count(TEXT) > count_numbers(seen.kinds)


def _spans(seen: _Seen, columns: str, data: list[_Seen], grid: Grid) -> bool:
    """Whether a row has a name for every column that could not do without one."""
    if grid.spaced:
        triangle = len({len(each.kinds) for each in data}) > 1
        short = len(columns) - len(seen.kinds)
        return short >= -triangle and REAL not in columns[: max(0, short)]
    if len(seen.kinds) == len(columns) - 1 and len(seen.row.cells) < len(data[-1].row.cells):
        return columns[0] != REAL or _keyed_last(columns)
    unnamed = [
        kind
        for name, kind in zip_longest(
            seen.kinds.lstrip(), columns[_indent(seen) :], fillvalue=BLANK
        )
        if name == BLANK and kind != BLANK
    ]
    named = len(seen.kinds.replace(BLANK, ""))
    return len(unnamed) < named and REAL not in columns[: max(0, _indent(seen) - 1)]


def _keyed_last(columns: str) -> bool:
    return columns.startswith(REAL) and columns.endswith(TEXT)


def _indent(seen: _Seen) -> int:
    return len(seen.kinds) - len(seen.kinds.lstrip())


def _names_in_numbers(rows: list[_Seen], grid: Grid, matrix: bool) -> bool:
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
        values = [spelling.number(name, grid.decimal) for name in names]
        if REAL in first.kinds and all(v is not None and abs(v) <= 1 for v in values):
            raise InvalidInput(
                f"Line {first.row.line} may hold labels, or correlations without their first "
                "cell. Fill in that cell, or set the option header to true."
            )
        return True
    if not all(map(str.isdigit, names)):
        return False
    if beside >= 0 and (short or first.kinds[beside] == BLANK):
        if columns[beside : beside + 1] in (TEXT, INTEGER):
            return True
    elif corner and (columns[beside : beside + 1] == INTEGER or _names_a_key(first, below, beside)):
        return True
    if names == ["0"] and corner > 1:  # a stacked DataFrame, whose keys recur but not their names
        firsts = [seen.row.cells[0] for seen in below]
        if first.row.cells[0] not in firsts and len(set(firsts)) < len(firsts):
            return True
    if matrix:
        return len(below) == len(names) if grid.complete else words.is_counter(names)
    if not words.is_counter(names) or (names[0] == "1" and REAL not in columns):
        return False
    spelt = f"Line {first.row.line} reads {', '.join(names[:3])}"
    if names[0] == "1" or REAL not in columns:
        raise InvalidInput(
            f"{spelt}, which may be a header or a z. Set the option header to true or to false."
        )
    grid.note(f"{spelt}, and was taken for a header. If it is a z, set header to false.")
    return True


def _names_a_key(first: _Seen, below: list[_Seen], place: int) -> bool:
    name, cells = first.row.cells[place].strip(), below[0].row.cells
    dated = place < len(cells) and words.is_date(cells[place]) and not words.is_date(name)
    return dated or words.is_key_name(name)


def _commented_header(grid: Grid, first: Row, width: int) -> list[list[str]]:
    """The names in a comment just above the numbers, where numpy.savetxt puts its header."""
    above = [row for row in grid.sample if row.line == first.line - 1 and row.is_comment]
    if not above:
        return []
    names = [name for cell in above[0].cells if (name := cell.lstrip("# ").strip())]
    wordy = all(spelling.kind(name, grid.decimal) == TEXT for name in names)
    return [names] if wordy and len(names) == width else []


def _width(rows: list[_Seen], matrix: bool) -> int:
    """The number of columns. Among vectors, a row that is longer than most is at fault."""
    widest = max((len(seen.kinds) for seen in rows), default=0)
    if matrix or not rows:
        return widest
    counts = Counter(min(len(seen.row.cells), widest) for seen in rows)
    return max(counts, key=lambda width: (counts[width], width))


def _columns(rows: list[_Seen], titles: list[list[str]], width: int) -> list[Column]:
    """The columns from the first one that holds anything. They have no names yet."""
    kinds = _column_kinds(rows).ljust(width)
    cells = list(zip(*((seen.row.cells + [""] * width)[:width] for seen in rows), strict=True))
    columns: list[Column] = []
    for place, kind in enumerate(kinds[:width]):
        if columns or kind != BLANK or any(level[place] for level in titles):
            sample = cells[place] if cells else ()
            sample = sample if kind == REAL else tuple(map(spelling.name_in, sample))
            columns.append(Column(place, None, sample, kind))
    return columns
