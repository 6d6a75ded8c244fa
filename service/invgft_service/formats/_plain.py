"""The quick way through lines of text that hold nothing but their keys and plain numbers.

Such lines are nearly JSON, and orjson rounds correctly at several times the speed of float().
"""

import re
import struct
from collections.abc import Sequence
from itertools import repeat

import numpy as np
import orjson

from invgft._operations import Floats
from invgft._operations.labels import Block, Texts
from invgft_service.formats._grid import Selection
from invgft_service.formats._model import as_texts

_NOT_A_NUMBER = b'"[{tfn'  # how every other value of JSON begins
_LINE_END = -7e300  # marks the ends of lines. Lines that hold this number go the slow way


def plain_block(
    lines: Sequence[bytes], first: int, selection: Selection, delimiter: str, decimal: str
) -> Block | None:
    """The Block of `lines`, in UTF-8 and numbered from `first`, or None unless all are plain."""
    lead, width = len(selection.keys), len(selection.numbers)
    if (
        selection.span != range(lead + width)
        or selection.numbers[0] != lead
        or delimiter == decimal
    ):
        return None
    keys: list[Texts] = []
    if lead:
        mark = re.escape(delimiter)
        key = rf"""("[^"\n]+"|[^"\s{mark}][^"\n{mark}]*){mark}"""
        rows = list(map(re.compile(rf"\A{key * lead}".encode()).split, lines, repeat(1)))
        if min(map(len, rows)) == 1:
            return None
        _, *columns, lines = zip(*rows, strict=True)
        texts = [b"\n".join(column).replace(b'"', b"").decode() for column in columns]
        keys = [np.strings.strip(as_texts(text.split("\n"))) for text in texts]
        # These may begin a comment, or a formula that was defused.
        for text, names in zip(texts, keys, strict=True):
            if any(start in text and np.strings.startswith(names, start).any() for start in "#'`"):
                return None
    numbers = _numbers(lines, width, delimiter, decimal)
    return None if numbers is None else Block(numbers, keys, range(first, first + len(lines)), {})


def _numbers(lines: Sequence[bytes], width: int, delimiter: str, decimal: str) -> Floats | None:
    between = f"{delimiter}{_LINE_END!r}{delimiter}".encode()
    array = between.join([b"[" + lines[0], *lines[1:], b"0]"])  # the 0 is padding
    if (delimiter, decimal) != (",", "."):
        # The other mark becomes a letter, which JSON refuses.
        marks = {".": "x", ",": "x", decimal: ".", delimiter: ","}
        table = bytes.maketrans("".join(marks).encode(), "".join(marks.values()).encode())
        array = array.translate(table)
    if any(array.find(start, 1) > 0 for start in _NOT_A_NUMBER):
        return None
    try:
        values = orjson.loads(array)
    except orjson.JSONDecodeError:
        return None
    if len(values) != len(lines) * (width + 1) + 1:
        return None
    packed = struct.Struct(f"{len(values)}d").pack(*values)  # three times as fast as numpy.array
    cells = np.ndarray((len(lines), width + 1), buffer=packed)
    ends = cells == _LINE_END
    aligned = ends[:, width].all() and np.count_nonzero(ends) == len(lines)
    return np.ascontiguousarray(cells[:, :width]) if aligned else None
