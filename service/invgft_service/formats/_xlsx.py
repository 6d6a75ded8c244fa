"""Excel workbooks, through openpyxl."""

import math
import re
import tempfile
import warnings
from collections.abc import Iterator
from functools import partial
from itertools import chain, islice
from typing import Any

from invgft import InvalidInput
from invgft._operations import check_choice
from invgft._operations.labels import Grid, Row, text_of, words
from invgft_service.formats._extras import require
from invgft_service.formats._format import Format, InputFile
from invgft_service.formats._results import ResultFile
from invgft_service.formats.codec import PIECE, damage_reported

_WORKBOOK = "xl/workbook.xml"
_WHAT = "XLSX workbook"
_FORMULA = re.compile(rb"<(\w+:)?f[\s/>]")
_MOST_ROWS, _MOST_COLUMNS = 1 << 20, 1 << 14
_PARSED = 4  # openpyxl's objects take about this many times the bytes of their XML
_CONTROL = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")  # XML cannot hold these


def _read(given: InputFile) -> Grid:
    """The sheet that the option variable names, or else the first visible one with numbers."""
    openpyxl = require("openpyxl", "xlsx")
    require("defusedxml", "xlsx")  # openpyxl then refuses XML entities, which expand without bound
    file, archive, name = given.rewound(), given.archive, given.reading.variable
    size = sum(member.file_size for member in archive.infolist())
    given.check_size("the workbook", _PARSED * size)

    def sheets(results: bool) -> dict[str, Any]:
        with damage_reported(_WHAT), warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(file, read_only=True, data_only=results, keep_links=False)
            return {sheet.title: sheet for sheet in book.worksheets}

    values, notes = sheets(results=True), []
    if name is None:
        name, *more = _filled(values, given)
        notes += [f"Read the sheet {name!r}. For another one, set the option variable."] * len(more)
    check_choice("sheet", name, values)
    with damage_reported(_WHAT):
        parts = (archive.read(part) for part in archive.namelist() if "worksheets/" in part)
        formulas = any(map(_FORMULA.search, parts))
        # XlsxWriter saves 0 as each result, and asks for a calculation when the file is opened.
        unsure = (None, 0) if b'fullCalcOnLoad="1"' in archive.read(_WORKBOOK) else (None,)
    if formulas:
        _check_calculated(values[name], sheets(results=False)[name], unsure)
    return Grid(_rows(values[name], given), notes)


def _filled(sheets: dict[str, Any], given: InputFile) -> list[str]:
    """The titles of the first two visible sheets that hold numbers."""
    visible = [title for title, sheet in sheets.items() if sheet.sheet_state == "visible"]
    numeric = (title for title in visible if Grid(_rows(sheets[title], given)).has_numbers())
    if not (titles := visible if len(visible) == 1 else list(islice(numeric, 2))):
        raise InvalidInput("No sheet of the workbook holds numbers.")
    return titles


def _check_calculated(results: Any, formulas: Any, unsure: tuple[int | None, ...]) -> None:
    """Refuse a formula without a result, unless it is in a row such as a total."""
    for sheet in results, formulas:
        sheet.reset_dimensions()
    with damage_reported(_WHAT):
        for saved, typed in islice(zip(results.rows, formulas.rows, strict=True), _MOST_ROWS):
            if any(words.is_statistic(text_of(cell.value)) for cell in saved[:2]):
                continue
            for result, cell in zip(saved, typed, strict=True):
                if cell.data_type == "f" and result.data_type == "n" and result.value in unsure:
                    raise InvalidInput(
                        f"Cell {cell.coordinate} holds a formula that was never calculated. "
                        "Open the workbook in a spreadsheet program, and save it again."
                    )


def _rows(sheet: Any, given: InputFile) -> Iterator[Row]:
    sheet.reset_dimensions()  # those that a sheet declares are often wrong
    rows, cells, widest = sheet.iter_rows(values_only=True), 0, 0
    for line in range(1, _MOST_ROWS + 1):
        with damage_reported(_WHAT):
            values = next(rows, None)
        if values is None:
            return
        if values:
            widest = max(widest, len(values))
            cells += widest
            given.check_size("the sheet", 8 * cells)
            yield Row(line, [*map(_text, values), *[""] * (widest - len(values))])
    if next(rows, None) is not None:
        raise InvalidInput("The sheet has more rows than Excel allows. Save it again.")


def _text(value: Any) -> str:
    """A cell's text. A number that was pasted as text keeps the decimal comma that it came with."""
    if isinstance(value, str) and re.fullmatch(
        r"\s*[-\u2212]?(0,\d+|\d+,(\d\d?|\d{4,}))\s*", value
    ):
        return value.replace(",", ".")
    return text_of(value)


def _write(result: ResultFile) -> Iterator[bytes]:
    """A workbook in which every number is exact, and no label is a formula."""
    openpyxl = require("openpyxl", "xlsx")
    sheet = result.sheet()
    if sheet.row_count > _MOST_ROWS or len(sheet.names) > _MOST_COLUMNS:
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

    with tempfile.TemporaryFile(dir=result.scratch) as file:
        try:
            if sheet.has_header:
                page.append(list(map(cell, sheet.names)))
            for block in sheet.blocks:
                for pieces in zip(*(array.tolist() for array in block), strict=True):
                    page.append(list(map(cell, chain(*pieces))))
        finally:
            book.save(file)  # which also removes openpyxl's own temporary file
        file.seek(0)
        yield from iter(partial(file.read, PIECE), b"")


XLSX = Format(
    "xlsx",
    "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet",
    lambda given: _WORKBOOK in given.members,
    _read,
    _write,
    is_table=True,
)
