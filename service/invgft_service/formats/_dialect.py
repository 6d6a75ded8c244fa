"""How a text sets its cells apart, and which mark it uses for decimals."""

import csv
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from invgft import InvalidInput
from invgft._operations.labels import Row, cells, words
from invgft_service.formats._format import DELIMITER_NAMES, Reading

DELIMITERS = "\t,;| "  # a tie goes to the first
_SNIFFED_CHARACTERS = 400
_SPACED_CELL = re.compile(r'"((?:[^"]|"")*)"(?!\S)|(\S+)')
_BARS = str.maketrans(dict.fromkeys("\u2502\u2503\u2506\u2551", "|"))
_RULE = re.compile(r"(?=.*(---|===|[\u2500\u2501\u2550]))[-=+|:\s\u2500-\u257f]+")
_COMMA_NUMBER = re.compile(r"([+-]?\d+)(,\d+)?([eE][+-]?\d+)?")
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")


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
            for row in reader:
                yield Row(before + reader.line_num, row)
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


def sniff(lines: list[str], reading: Reading, of_words: bool) -> Dialect:
    """The dialect that leaves the fewest characters outside of numbers.

    In a table `of_words` that tells nothing, and any other delimiter goes before a space.
    """
    lines = [_without_rules(_beginning(line)) for line in lines]
    lines = [line for line in lines if line.strip()]
    given = DELIMITER_NAMES.get(reading.delimiter or "", reading.delimiter)
    if of_words and not given:
        given = max("\t;,|", key=lambda mark: sum(mark in line for line in lines))
        given = given if 2 * sum(given in line for line in lines) >= len(lines) else " "
    if not given and not reading.decimal and _one_column_with_commas(lines):
        given = ";"
    given = given or next((mark for mark in "\t|" if _throughout(mark, lines)), None)
    dialects = [
        Dialect(delimiter, decimal)
        for delimiter in given or DELIMITERS
        for decimal in reading.decimal or (",." if delimiter == ";" else ".,")
    ]
    split = {
        delimiter: [c for row in Dialect(delimiter, ".").rows(lines) for c in row.cells]
        for delimiter in given or DELIMITERS
    }

    def misfit(dialect: Dialect) -> tuple[int, bool]:
        text = [c for c in split[dialect.delimiter] if cells.number(c, dialect.decimal) is None]
        absent = not any(dialect.delimiter in line for line in lines)
        # Words cost little, so that the commas of a title do not outweigh a few numbers.
        cost = sum(len("".join(c.split())) * (8 if re.search(r"\d", c) else 1) for c in text)
        return cost, absent != (dialect.delimiter == dialect.decimal == reading.decimal)

    best = min(dialects, key=misfit)
    if best.decimal == "," and not reading.decimal:
        numbers = [c.strip() for c in split[best.delimiter] if "," in c and cells.number(c, ",")]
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
    even = len({len(row) for row in rows}) == 1 and len(rows[0]) > 1
    return even and not any(re.search(r"[;|\s]|,$", "".join(row[1:])) for row in rows)


def _one_column_with_commas(lines: list[str]) -> bool:
    """Whether lines such as 0,6 are single numbers, and neither a 2 x 2 matrix nor indexed rows."""
    first = re.sub(r"\[.*\]", "", lines[0]) if lines else ""  # z[2,1] is one name
    named = "," not in first and cells.number(first, ",") is None
    lines = lines[named:]
    matches = [match for line in lines if (match := _COMMA_NUMBER.fullmatch(line.strip()))]
    if len(matches) != len(lines) or not any(match[2] for match in matches):
        return False
    wholes = [match[1] for match in matches]
    return not words.is_counter(wholes) and (named or len(lines) > 2 or wholes in (["0"], ["-0"]))
