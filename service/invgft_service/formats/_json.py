"""JSON files: the body of a request, a bare array, or a data frame of pandas or R."""

from typing import Any

import numpy as np

from invgft import InvalidInput
from invgft._operations import Floats, ForwardOptions, Options, check_names
from invgft._operations.labels import text_of
from invgft_service.formats._arrays import KEY_PREFIX, Archive, Stored, absent
from invgft_service.formats._grid import Grid, Row
from invgft_service.formats._model import Reading, as_texts
from invgft_service.formats.codec import Ragged, json_floats, load_json, unbox
from invgft_service.formats.codec._guards import check_size

_OPTIONS = {"z": Options.names(), "C": ForwardOptions.names(), "y": (), "groups": ()}
_COMPANIONS = {
    "z": ("x0", "labels", "keys"),
    "C": ("labels", "keys"),
    "y": ("labels", "keys"),
    "groups": (),
}
_NULL_BYTES = 1 << 26
_ROW_NAMES = "_row"  # R's jsonlite


class _Frame(Grid):
    header = True

    def __init__(self, names: list[Any], rows: list[Any], index: list[Any] | None = None) -> None:
        if index is not None:
            self.index_columns = 1
            names, rows = ["", *names], [[key, *row] for key, row in zip(index, rows, strict=True)]
        if not any(map(text_of, names)):
            raise InvalidInput("The JSON holds no numbers.")
        cells = ([_cell(value) for value in row] for row in (names, *rows))
        super().__init__(Row(line, row) for line, row in enumerate(cells))


def _cell(value: Any) -> str:
    return "NaN" if value is None else text_of(value)


def open_json(data: bytes, usual: str, reading: Reading, max_bytes: int | None) -> Archive | Grid:
    """The content of a JSON file, in which the array to read is most likely called `usual`."""
    document = load_json(data, max_bytes)
    if not isinstance(document, dict):
        return _frame(document, max_bytes) or Archive({usual: _stored(document, usual)})
    name = reading.variable or usual
    by_column = len(document) > 1 and _all(dict, document.values())  # so z or C is a mere label
    if not reading.variable and (name not in document or by_column):
        if "status" not in document and (frame := _frame(document, max_bytes)):
            return frame
        lists = [key for key in document if isinstance(document[key], list) and key != "labels"]
        name = lists[0] if len(lists) == 1 and not document.keys() & _OPTIONS else name
    if name not in document:
        raise absent(usual, reading.variable, list(document))
    if name == usual and "status" not in document:  # a result has fields of its own
        check_names(document, (usual, *_COMPANIONS[usual], *_OPTIONS[usual], "outputs"))
    if len(document) == 1 and (frame := _frame(document[name], max_bytes)):
        return frame
    options = {key: unbox(document[key]) for key in _OPTIONS[usual] if key in document}
    return Archive(_members(document, name), options)


def _members(document: dict[str, Any], name: str) -> dict[str, Stored]:
    stored = {name: _stored(document[name], name)}
    if document.get("x0") not in (None, [], {}):
        stored["x0"] = _stored(document["x0"], "x0")
    if document.get("labels"):
        stored["labels"] = _names(document["labels"])
    if keys := document.get("keys"):
        columns = keys if isinstance(keys, dict) else {"index": keys}
        stored |= {KEY_PREFIX + key: _names(values) for key, values in columns.items()}
    return stored


def _stored(value: Any, name: str) -> Stored:
    try:
        return Stored.of(_floats(value, name))
    except Ragged:
        raise Ragged(
            f"{name} has rows of different lengths. Put each size in a file of its own."
        ) from None


def _floats(value: Any, name: str) -> Floats:
    """Nested lists as an array. null may stand for a whole item, and C may be one triangle."""
    rows = [row for row in value if row is not None] if isinstance(value, list) else []
    if not rows or not _all(list, rows):
        return json_floats(value, name)
    if len(rows) < len(value):
        present = json_floats(rows, name)
        check_size("the null items", present[0].nbytes * (len(value) - len(rows)), _NULL_BYTES)
        array = np.full((len(value), *present.shape[1:]), np.nan)
        array[[row is not None for row in value]] = present
        return array
    n, lengths = len(rows), list(map(len, rows))
    if name == "C" and lengths == list(range(1, n + 1)):
        rows = [row + [None] * (n - len(row)) for row in rows]
    elif name == "C" and lengths == list(range(n, 0, -1)):
        rows = [[None] * (n - len(row)) + row for row in rows]
    return json_floats(rows, name)


def _names(values: Any) -> Stored:
    listed = values if isinstance(values, list) else [values]
    return Stored.of(as_texts([text_of(value) for value in listed]))


def _frame(value: Any, max_bytes: int | None) -> Grid | None:
    """The table in a list of records, in an object of columns, or in pandas' split form."""
    if isinstance(value, dict) and {"columns", "data"} <= value.keys():
        names, rows, index = value["columns"], value["data"], value.get("index")
        lists = _all(list, [names, rows, index or []]) and _all(list, rows)
        if not lists or len(index or rows) != len(rows):
            raise InvalidInput("The JSON has columns and data, but not as lists that agree.")
        return _Frame(names, rows, index or None)
    if isinstance(value, list) and value and _all(dict, value):
        names = list(dict.fromkeys(name for record in value for name in record))
        check_size("the JSON records", 64 * len(names) * len(value), max_bytes)
        names.sort(key=lambda name: name != _ROW_NAMES)
        rows = [[record.get(name) for name in names] for record in value]
        return _Frame(["" if name == _ROW_NAMES else name for name in names], rows)
    if isinstance(value, dict) and value and _all(dict, value.values()):
        index = list(dict.fromkeys(key for column in value.values() for key in column))
        check_size("the JSON columns", 64 * len(index) * len(value), max_bytes)
        return _Frame(list(value), [[c.get(key) for c in value.values()] for key in index], index)
    if isinstance(value, dict) and len(value) > 2 and _all(list, value.values()):
        columns = list(value.values())
        if len(set(map(len, columns))) == 1 and not any(list in map(type, c) for c in columns):
            return _Frame(list(value), list(zip(*columns, strict=True)))
    return None


def _all(kind: type, values: Any) -> bool:
    return all(isinstance(value, kind) for value in values)
