"""Excel workbooks, through openpyxl."""

import math
import re
import tempfile
import warnings
from collections.abc import Iterator
from functools import partial
from itertools import chain, islice
from pathlib import Path
from typing import IO, Any
from zipfile import ZipFile

from invgft import InvalidInput
from invgft._door import check_choice
from invgft_service.files import _cells
from invgft_service.files._extras import require
from invgft_service.files._sheet import Sheet
from invgft_service.files._table import Row, Table, cell_text
from invgft_service.files.codec._guards import check_size, damage_reported
from invgft_service.files.codec._npy import PIECE

WORKBOOK = "xl/workbook.xml"
_MOST_ROWS, _MOST_COLUMNS = 1 << 20, 1 << 14
_PARSED = 4  # openpyxl's objects take about this many times the bytes of their XML
_CONTROL = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")  # XML cannot hold these


def open_xlsx(file: IO[bytes], archive: ZipFile, name: str | None, max_bytes: int | None) -> Table:
    """The sheet of that `name`, or else the first visible one that holds numbers."""
    openpyxl = require("openpyxl", "xlsx")
    require("defusedxml", "xlsx")  # openpyxl then refuses XML entities, which expand without bound
    size = sum(member.file_size for member in archive.infolist())
    check_size("the workbook", _PARSED * size, max_bytes)
    with damage_reported("XLSX workbook"), warnings.catch_warnings(action="ignore"):
        book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
        sheets = {sheet.title: sheet for sheet in book.worksheets}
    if name is not None:
        check_choice("sheet", name, sheets)
        return Table(_rows(sheets[name], max_bytes))
    visible = [title for title, sheet in sheets.items() if sheet.sheet_state == "visible"]
    tables = ((title, Table(_rows(sheets[title], max_bytes))) for title in visible)
    filled = list(
        islice((pair for pair in tables if len(visible) == 1 or _has_numbers(pair[1])), 2)
    )
    if not filled:
        raise InvalidInput("No sheet of the workbook holds numbers.")
    title, table = filled[0]
    if len(filled) > 1:
        table.note(f"Read the sheet {title!r}. For another one, set the option variable.")
    return table


def _has_numbers(table: Table) -> bool:
    kinds = "".join(_cells.kind(cell, ".") for row in table.sample for cell in row.cells)
    return _cells.count_numbers(kinds) > kinds.count(_cells.TEXT) / 4 + (
        _cells.FRACTION not in kinds
    )


def _rows(sheet: Any, max_bytes: int | None) -> Iterator[Row]:
    sheet.reset_dimensions()  # those that a sheet declares are often wrong
    rows, cells, widest = sheet.iter_rows(values_only=True), 0, 0
    for line in range(1, _MOST_ROWS + 1):
        with damage_reported("XLSX workbook"):
            values = next(rows, None)
        if values is None:
            return
        if values:
            widest = max(widest, len(values))
            cells += widest
            check_size("the sheet", 8 * cells, max_bytes)
            yield Row(line, [*map(_text, values), *[""] * (widest - len(values))])
    if next(rows, None) is not None:
        raise InvalidInput("The sheet has more rows than Excel allows. Save it again.")


def _text(value: Any) -> str:
    """A cell's text. A number that was pasted as text keeps the decimal comma that it came with."""
    if isinstance(value, str) and re.fullmatch(
        r"\s*[-\u2212]?(0,\d+|\d+,(\d\d?|\d{4,}))\s*", value
    ):
        return value.replace(",", ".")
    return cell_text(value)


def write_xlsx(sheet: Sheet, scratch: Path | None) -> Iterator[bytes]:
    """A workbook in which every number is exact, and no label is a formula."""
    openpyxl = require("openpyxl", "xlsx")
    if sheet.height > _MOST_ROWS or len(sheet.names) > _MOST_COLUMNS:
        raise InvalidInput(
            f"The result does not fit in a sheet of {_MOST_ROWS:,} rows and {_MOST_COLUMNS:,} "
            "columns. Choose CSV, Parquet or NPZ."
        )
    book = openpyxl.Workbook(write_only=True)
    page = book.create_sheet("invgft")

    def cell(value: Any) -> Any:
        if isinstance(value, int):
            return value
        number = isinstance(value, float) and math.isfinite(value)
        text = {"nan": "NaN"}.get(str(value), str(value)) if isinstance(value, float) else value
        made = openpyxl.cell.WriteOnlyCell(page, _CONTROL.sub(" ", text))
        made.data_type = "n" if number else "s"  # given a float, openpyxl writes only 16 digits
        return made

    with tempfile.TemporaryFile(dir=scratch) as file:
        try:
            for row in chain([sheet.names] * sheet.headed, sheet.rows()):
                page.append([cell(value) for value in row])
        finally:
            book.save(file)  # which also removes openpyxl's own temporary file
        file.seek(0)
        yield from iter(partial(file.read, PIECE), b"")
