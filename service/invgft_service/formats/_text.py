"""Tables in text: CSV, TSV, or columns between spaces."""

import io
import re
from collections.abc import Iterator
from functools import partial
from itertools import chain, pairwise
from typing import Any

import numpy as np

from invgft import InvalidInput
from invgft._operations.labels import Block, Grid, Selection, as_texts, cells
from invgft_service.formats import codec
from invgft_service.formats._arrays import Array
from invgft_service.formats._dialect import DELIMITERS, Dialect, sniff
from invgft_service.formats._format import Format, InputFile
from invgft_service.formats._results import ResultFile

_BINARY = re.compile(r"[\x00-\x07\x0e-\x19]")  # control characters that no text file has
_JSON_BELOW = re.compile(r'^\s*(\{\s*"|\[\s*\[)', re.MULTILINE)  # a table would lose its ends
_STRETCH = 1 << 20  # characters that are parsed at a time
_WORTH_PYARROW = 1 << 18  # bytes of a file. A smaller one is read before pyarrow has loaded
_CELL_BYTES = 100  # what a cell takes as Python objects
_SNIFFED_LINES = 40
# Text in no other quotation marks than one pair, which begins no comment and no defused formula.
_PLAIN_TEXT = r"""^( *"[^"#'`\pZ\pC][^"]*"| *[^"#'`\pZ\pC][^"]*|""|)$"""
_SWAP_MARKS = bytes.maketrans(b",.", b".,")
_NEEDS_QUOTES = re.compile(r'[,;|"\s#]|^$')


class _Lines(io.TextIOWrapper):
    """The text of a file, which stays open when this is dropped."""

    def close(self) -> None:
        pass


class _TextGrid(Grid):
    def __init__(self, given: InputFile) -> None:
        if _JSON_BELOW.search(given.beginning, endpos=1000):
            raise InvalidInput("The file is JSON with other lines above it. Remove those.")
        encoding, file = given.encoding, given.rewound()
        self._text = _Lines(file, encoding, "replace")
        self._given, self._lines_read, self._ahead = given, 0, list[str]()
        size = 0
        while len(self._ahead) < 3 or (len(self._ahead) < _SNIFFED_LINES and size < _STRETCH):
            if not (line := self._finish_line("")):
                break
            self._ahead.append(line.lstrip("\ufeff"))
            size += len(line)
        self._dialect = sniff(self._ahead, given.reading, of_words=given.usual == "groups")
        self.decimal, self.spaced = self._dialect.decimal, self._dialect.delimiter == " "
        super().__init__(self._dialect.rows(self._lines()))
        if "1252" in encoding and not given.reading.encoding:
            self.note("Read the text as Windows-1252. If labels look wrong, set encoding.")

    def _lines(self) -> Iterator[str]:
        while line := self._ahead.pop(0) if self._ahead else self._finish_line(""):
            self._lines_read += 1
            yield line

    def _finish_line(self, start: str) -> str:
        """`start` and the rest of its line, unless that would take too much memory."""
        pieces, cost = [start], 0
        while not pieces[-1].endswith("\n") and (piece := self._text.readline(_STRETCH)):
            pieces.append(piece)
            cost += len(piece) + _CELL_BYTES * sum(map(piece.count, DELIMITERS))
            self._given.check_size("one line of the table", cost)
        return "".join(pieces)

    def _stretches(self) -> Iterator[str]:
        """Runs of whole lines, which do not end inside quotation marks."""
        start = "".join(self._ahead)
        while text := self._finish_line(start + self._text.read(_STRETCH)):
            if '"' in text and text.count('"') % 2:
                for _ in range(_SNIFFED_LINES):
                    text += (line := self._finish_line(""))
                    if line.count('"') % 2:
                        break
            start = ""
            yield text.removesuffix("\n")

    def remainder(self, selection: Selection) -> Iterator[Block]:
        before, large = self._lines_read, self._given.size > _WORTH_PYARROW
        for text, following in pairwise(chain(self._stretches(), [None])):
            assert text is not None
            if large and (block := _regular_block(text, before + 1, selection, self._dialect)):
                yield block
                before += len(block.numbers)
            else:
                rows = self._dialect.rows(io.StringIO(text), before)
                yield from self.parse(rows, selection, last=following is None)
                before += text.count("\n") + 1


def _regular_block(text: str, first: int, selection: Selection, dialect: Dialect) -> Block | None:
    """The lines of `text` through pyarrow, or None unless all have just plain cells.

    pyarrow.csv spends on each column of each stretch, and a z may have 50,000 columns.
    """
    import pyarrow as pa
    from pyarrow import compute

    data, width = f"{text}\n".encode(errors="replace"), selection.span.stop
    codes = np.frombuffer(data, np.uint8)
    ends = np.flatnonzero((codes == ord(dialect.delimiter)) | (codes == ord("\n")))
    last_cells = np.flatnonzero(codes[ends] == ord("\n"))
    if selection.span.start or (np.diff(last_cells, prepend=-1) != width).any():
        return None
    # The bytes as they lie are an array of strings, in which cells and delimiters take turns.
    bounds = np.zeros(2 * len(ends) + 1, np.int64)
    bounds[1::2], bounds[2::2] = ends, ends + 1
    offsets, count = pa.py_buffer(bounds), len(last_cells)

    def cells_in(places: Any, content: bytes = data) -> Any:
        strings = pa.LargeStringArray.from_buffers(2 * len(ends), offsets, pa.py_buffer(content))
        return strings.take(2 * (np.arange(count)[:, None] * width + places).ravel())

    others = cells_in(np.delete(np.arange(width), selection.numbers))
    if not compute.all(compute.match_substring_regex(others, _PLAIN_TEXT), min_count=0).as_py():
        return None
    with_points = data.translate(_SWAP_MARKS) if dialect.decimal == "," else data
    numbers = cells_in(np.array(selection.numbers, np.intp), with_points)
    if any(ord(" ") in codes.take(edges) for edges in (bounds[:-1:2], ends - 1)):
        numbers = compute.ascii_trim_whitespace(numbers)
    try:
        values = numbers.cast(pa.float64()).to_numpy(zero_copy_only=False, writable=True)
    except pa.ArrowInvalid:
        return None
    keys = [compute.utf8_trim(cells_in(place), '" ').to_pylist() for place in selection.keys]
    texts = [np.strings.strip(as_texts(key)) for key in keys]
    return Block(values.reshape(count, -1), texts, range(first, first + count), {})


def _write(delimiter: str, result: ResultFile) -> Iterator[bytes]:
    sheet = result.sheet()
    if sheet.has_header:
        yield (delimiter.join(map(_quoted, sheet.names)) + "\n").encode()
    for block in sheet.blocks:
        if len(block[0]):
            rows = zip(*(_spell(array, delimiter) for array in block if array.size), strict=True)
            yield ("\n".join(map(delimiter.join, rows)) + "\n").encode()


def _spell(array: Array, delimiter: str) -> list[str]:
    """The text of each row. Floats get the fewest digits that read back exactly."""
    if array.dtype.kind == "U":
        names = array[:, 0].tolist()
        return list(map({name: _quoted(name) for name in set(names)}.__getitem__, names))
    if np.isinf(array).any():  # which JSON cannot spell
        return [delimiter.join(map(repr, row)) for row in array.tolist()]
    text = codec.dump_json(np.ascontiguousarray(array)).decode()[2:-2].replace("null", "NaN")
    return text.replace(",", delimiter).split(f"]{delimiter}[")


def _quoted(name: str) -> str:
    name = cells.defused(name)
    return '"' + name.replace('"', '""') + '"' if _NEEDS_QUOTES.search(name) else name


def _recognizes(given: InputFile) -> bool:
    return not _BINARY.search(given.beginning)


def _format(name: str, media_type: str, delimiter: str) -> Format:
    return Format(name, media_type, _recognizes, _TextGrid, partial(_write, delimiter), True)


CSV = _format("csv", "text/csv", ",")
TSV = _format("tsv", "text/tab-separated-values", "\t")
TXT = _format("txt", "text/plain", " ")
