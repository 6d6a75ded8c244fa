"""Tables in text: their encoding, their dialect and their lines."""

import codecs
import csv
import io
import json
import re
from collections.abc import Callable, Iterable, Iterator
from itertools import chain, pairwise
from typing import IO, NamedTuple

from invgft import InvalidInput
from invgft._operations.labels import Block, words
from invgft._operations.labels import cells as _cells
from invgft_service.formats._grid import Grid, Row, Selection
from invgft_service.formats._model import DELIMITER_NAMES, Reading
from invgft_service.formats._plain import plain_block
from invgft_service.formats.codec._guards import check_size

HEAD_BYTES = 1 << 16
_STRETCH = 1 << 18  # characters parsed at a time: their objects stay in the cache
_CELL_BYTES = 100  # what a cell takes as Python objects
_SNIFFED_LINES, _SNIFFED_CHARACTERS = 40, 400
_DELIMITERS = "\t,;| "  # a tie goes to the first
_SPACED_CELL = re.compile(r'"((?:[^"]|"")*)"(?!\S)|(\S+)')
_BARS = str.maketrans(dict.fromkeys("\u2502\u2503\u2506\u2551", "|"))
_RULE = re.compile(r"(?=.*(---|===|[\u2500\u2501\u2550]))[-=+|:\s\u2500-\u257f]+")
_COMMA_NUMBER = re.compile(r"([+-]?\d+)(,\d+)?([eE][+-]?\d+)?")
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")


def _as_cp1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("invgft-cp1252", _as_cp1252)


class Dialect(NamedTuple):
    """How cells are set apart, where a space means any white space, and the decimal mark."""

    delimiter: str
    decimal: str

    def rows(self, lines: Iterable[str], before: int = 0) -> Iterator[Row]:
        """The rows in `lines`, which come after `before` others."""
        if self.delimiter in " |":
            lines = map(_without_rules, lines)
        if self.delimiter == " ":
            for number, line in enumerate(lines, before + 1):
                yield Row(number, _spaced_cells(line))
            return
        reader = csv.reader(lines, delimiter=self.delimiter, skipinitialspace=True)
        try:
            for cells in reader:
                yield Row(before + reader.line_num, cells)
        except csv.Error:
            raise InvalidInput(
                f"Line {before + reader.line_num} has a cell without end. "
                "Close its quotation marks, or set the option delimiter."
            ) from None


def _without_rules(line: str) -> str:
    """A line of a drawn table: nothing for a horizontal rule, and with one kind of bar."""
    return "\n" if _RULE.fullmatch(line) else line if line.isascii() else line.translate(_BARS)


def _spaced_cells(line: str) -> list[str]:
    line = re.sub(r"(?<!\S)\|+(?!\S)", "", line) if "|" in line else line
    if '"' not in line:
        return line.split()
    return [bare or quoted.replace('""', '"') for quoted, bare in _SPACED_CELL.findall(line)]


def encoding_of(head: bytes) -> str:
    """The Unicode encoding that a file begins in. Stray bytes in UTF-8 will be read as cp1252."""
    return json.detect_encoding(head[:4])


class TextGrid(Grid):
    """CSV, TSV, or columns between spaces."""

    def __init__(self, file: IO[bytes], reading: Reading, max_bytes: int | None) -> None:
        head = file.read(HEAD_BYTES)
        file.seek(0)
        encoding = reading.encoding or encoding_of(head)
        self._text = io.TextIOWrapper(file, encoding, "invgft-cp1252")
        self._max_bytes, self._lines_read = max_bytes, 0
        self._ahead: list[str] = []
        size = 0
        while len(self._ahead) < 3 or (len(self._ahead) < _SNIFFED_LINES and size < _STRETCH):
            if not (line := self._finish_line("")):
                break
            self._ahead.append(line)
            size += len(line)
        if self._ahead:
            self._ahead[0] = self._ahead[0].lstrip("\ufeff")
        self._dialect = _sniff(self._ahead, reading)
        self.decimal, self.spaced = self._dialect.decimal, self._dialect.delimiter == " "
        notes = []
        if encoding == "utf-8" and not reading.encoding and not _is_utf8(head):
            notes.append("Read the text as Windows-1252. If labels look wrong, set encoding.")
        super().__init__(self._dialect.rows(self._lines()), notes)

    def _lines(self) -> Iterator[str]:
        while line := self._ahead.pop(0) if self._ahead else self._finish_line(""):
            self._lines_read += 1
            yield line

    def _finish_line(self, start: str) -> str:
        """`start` and the rest of its line, unless that would take too much memory."""
        pieces, cost = [start], 0
        while not pieces[-1].endswith("\n") and (piece := self._read(self._text.readline)):
            pieces.append(piece)
            cost += len(piece) + _CELL_BYTES * sum(map(piece.count, _DELIMITERS))
            check_size("one line of the table", cost, self._max_bytes)
        return "".join(pieces)

    def _read(self, read: Callable[[int], str]) -> str:
        try:
            return read(_STRETCH)
        except UnicodeError:
            raise InvalidInput(f"The text is not in {self._text.encoding}. Set encoding.") from None

    def _stretches(self) -> Iterator[str]:
        """Runs of whole lines, which do not end inside quotation marks."""
        start = "".join(self._ahead)
        while text := self._finish_line(start + self._read(self._text.read)):
            if '"' in text and text.count('"') % 2:
                for _ in range(_SNIFFED_LINES):
                    text += (line := self._finish_line(""))
                    if line.count('"') % 2:
                        break
            start = ""
            yield text if text.endswith("\n") else text + "\n"

    def _remainder(self, selection: Selection) -> Iterator[Block]:
        before = self._lines_read
        for text, following in pairwise(chain(self._stretches(), [""])):
            lines = io.BytesIO(text.encode(errors="replace")).readlines()  # str.split is slow
            if block := plain_block(lines, before + 1, selection, *self._dialect):
                yield block
            else:
                rows = self._dialect.rows(io.StringIO(text), before)
                yield from self._parse(rows, selection, last=not following)
            before += len(lines)


def _is_utf8(head: bytes) -> bool:
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head, final=len(head) < HEAD_BYTES)
    except UnicodeDecodeError:
        return False
    return True


def _sniff(lines: list[str], reading: Reading) -> Dialect:
    """The dialect that leaves the fewest characters outside of numbers."""
    lines = [_without_rules(_beginning(line)) for line in lines]
    lines = [line for line in lines if line.strip()]
    given = DELIMITER_NAMES.get(reading.delimiter or "", reading.delimiter)
    if not given and not reading.decimal and _one_column_with_commas(lines):
        given = ";"
    given = given or next((mark for mark in "\t|" if _throughout(mark, lines)), None)
    dialects = [
        Dialect(delimiter, decimal)
        for delimiter in given or _DELIMITERS
        for decimal in reading.decimal or (",." if delimiter == ";" else ".,")
    ]
    cells = {
        delimiter: [c for row in Dialect(delimiter, ".").rows(lines) for c in row.cells]
        for delimiter in given or _DELIMITERS
    }

    def misfit(dialect: Dialect) -> tuple[int, bool]:
        text = [c for c in cells[dialect.delimiter] if _cells.number(c, dialect.decimal) is None]
        absent = not any(dialect.delimiter in line for line in lines)
        # Words cost little, so that the commas of a title do not outweigh a few numbers.
        cost = sum(len("".join(c.split())) * (8 if re.search(r"\d", c) else 1) for c in text)
        return cost, absent != (dialect.delimiter == dialect.decimal == reading.decimal)

    best = min(dialects, key=misfit)
    if best.decimal == "," and not reading.decimal:
        numbers = [c.strip() for c in cells[best.delimiter] if "," in c and _cells.number(c, ",")]
        if numbers and all(map(_THOUSANDS.fullmatch, numbers)):
            raise InvalidInput(
                f"In {numbers[0]} the comma may mark decimals or thousands. "
                "Set the option decimal to ',', or save the file without thousands separators."
            )
    return best


def _beginning(line: str) -> str:
    """Enough of a line to tell its dialect. Quotation marks that the cut leaves open are closed."""
    start = line[:_SNIFFED_CHARACTERS]
    return start + '"' * (start != line and start.count('"') % 2)


def _throughout(mark: str, lines: list[str]) -> bool:
    """Whether the last lines have equally many of `mark`, and after the first only lone cells."""
    last = [line.strip().strip("|") for line in lines[-3:] if len(line) < _SNIFFED_CHARACTERS]
    rows = [[cell.strip() for cell in line.split(mark)] for line in last]
    even = len({len(cells) for cells in rows}) == 1 and len(rows[0]) > 1
    return even and not any(re.search(r"[;|\s]|,$", "".join(cells[1:])) for cells in rows)


def _one_column_with_commas(lines: list[str]) -> bool:
    """Whether lines such as 0,6 are single numbers, and neither a 2 x 2 matrix nor indexed rows."""
    if lines and not re.search(r"[,\d]", lines[0]):
        lines = lines[1:]
    matches = [match for line in lines if (match := _COMMA_NUMBER.fullmatch(line.strip()))]
    if len(matches) != len(lines) or len(lines) in (0, 2) or not any(m[2] for m in matches):
        return False
    wholes = [match[1] for match in matches]
    return not words.is_counter(wholes) and (len(lines) > 1 or wholes[0] in ("0", "-0"))
