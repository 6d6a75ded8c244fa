"""JSON files: the body of a request, a bare array, a table of pandas or R, or JSON Lines."""

import re
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import Any

import numpy as np
import orjson

from invgft import InvalidInput
from invgft._operations import Floats, ForwardOptions, Options, check_names
from invgft._operations.labels import Grid, Row, as_texts, text_of
from invgft_service.formats import codec
from invgft_service.formats._arrays import KEY_PREFIX, Archive, Stored, absent
from invgft_service.formats._format import Format, InputFile
from invgft_service.formats._results import ResultFile
from invgft_service.formats.codec import Ragged, check_size, json_floats

_START = re.compile(r'\s*(\{\s*["}]|\[\s*([-\d\[\]{"]|null|NaN|Infinity|true|false))')
_NEXT_LINE = re.compile(r"(?<=[}\]]) *[\r\n]\s*(?=[{\[])")  # within one value, a comma is here
_OPTIONS = {"z": Options.names(), "C": ForwardOptions.names()}
_NULL_BYTES = 1 << 26
_CELL_BYTES = 64
_ROW_NAMES = "_row"  # R's jsonlite


def _read(given: InputFile) -> Archive | Grid:
    given.check_size("the JSON", given.size)
    text, lines = _NEXT_LINE.subn(",", given.rewound().read().decode(given.encoding, "replace"))
    text, usual, variable = text.lstrip("\ufeff"), given.usual, given.reading.variable
    document = codec.load_json(f"[{text}]" if lines else text, given.max_bytes)
    name, options = variable or usual, _OPTIONS.get(usual, ())
    if not isinstance(document, dict):
        return (
            _items(document, name)
            or _frame(document, given)
            or Archive({name: _stored(document, name)})
        )
    by_column = len(document) > 1 and _all(dict, document.values())  # so z or C is a mere label
    if not variable and (name not in document or by_column):
        if not document.keys() & {"status", *options} and (frame := _frame(document, given)):
            return frame
        lists = [key for key in document if isinstance(document[key], list) and key != "labels"]
        name = lists[0] if len(lists) == 1 and not document.keys() & _OPTIONS else name
    if name not in document:
        raise absent(usual, variable, list(document))
    if name == usual and "status" not in document:  # a result has fields of its own
        starts = ["x0"] * (usual == "z")
        check_names(document, (usual, *starts, "labels", "keys", *options, "outputs"))
    if len(document) == 1 and (frame := _frame(document[name], given)):
        return frame
    chosen = {key: codec.unbox(document[key]) for key in options if key in document}
    return Archive(_members(document, name), chosen)


def _items(records: Any, name: str) -> Archive | None:
    """Records that each hold the array `name`, beside their keys."""
    if not (isinstance(records, list) and records and _all(dict, records)):
        return None
    if not any(isinstance(record.get(name), list) for record in records):
        return None
    columns = {key: [record.get(key) for record in records] for key in records[0]}
    if settings := columns.keys() & {"labels", "x0", *_OPTIONS.get(name, ())}:
        raise InvalidInput(
            f"Each record sets {min(settings)}. Set it once, beside a list of all {name}."
        )
    values = [record.get(name) for record in records]
    keys = {key: column for key, column in columns.items() if key != name}
    return Archive(_members({name: values, "keys": keys}, name))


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
    return Stored.of(as_texts([text_of(value).strip() for value in listed]))


def _frame(value: Any, given: InputFile) -> Grid | None:
    """The table in any of the orientations of pandas' to_json, of a DataFrame or a Series."""
    if isinstance(value, dict) and {"schema", "data"} <= value.keys():
        value = value["data"]
    if isinstance(value, list) and value and _all(dict, value):
        names = list(dict.fromkeys(name for record in value for name in record))
        given.check_size("the JSON records", _CELL_BYTES * len(names) * len(value))
        names.sort(key=lambda name: name != _ROW_NAMES)
        rows = [[record.get(name) for name in names] for record in value]
        return _grid(["" if name == _ROW_NAMES else name for name in names], rows)
    if not (isinstance(value, dict) and value):
        return None
    columns = list(value.values())
    if "data" in value and value.keys() & {"columns", "index"}:
        return _split_frame(value)
    if _all(dict, columns):
        index = list(dict.fromkeys(chain(*columns)))
        given.check_size("the JSON columns", _CELL_BYTES * len(index) * len(value))
        return _grid(list(value), [[column.get(key) for column in columns] for key in index], index)
    if not any(isinstance(column, list | dict) for column in columns):
        return _grid(list(value), [columns])
    even = len(value) > 2 and _all(list, columns) and len(set(map(len, columns))) == 1
    if even and not any(list in map(type, column) for column in columns):
        return _grid(list(value), list(zip(*columns, strict=True)))
    return None


def _split_frame(value: dict[str, Any]) -> Grid:
    names, rows, index = value.get("columns"), value["data"], value.get("index") or None
    if names is None:  # a Series
        names, rows, index = index, [rows], None
    lists = _all(list, [names, rows, index or []]) and _all(list, rows)
    if not lists or len(index or rows) != len(rows):
        raise InvalidInput("The JSON has columns and data, but not as lists that agree.")
    return _grid(names, rows, index)


def _grid(names: Any, rows: list[Any], index: list[Any] | None = None) -> Grid:
    if index is not None:
        names, rows = ["", *names], [[key, *row] for key, row in zip(index, rows, strict=True)]
    if not any(map(text_of, names)):
        raise InvalidInput("The JSON holds no numbers.")
    texts = (["NaN" if cell is None else text_of(cell) for cell in row] for row in (names, *rows))
    grid = Grid(Row(line, row) for line, row in enumerate(texts))
    grid.has_header, grid.index_columns = True, int(index is not None)
    return grid


def _all(kind: type, values: Any) -> bool:
    return all(isinstance(value, kind) for value in values)


def _write(result: ResultFile) -> Iterator[bytes]:
    """The form of a reply over HTTP."""
    members, keys = dict[str, Iterable[bytes]](), dict[str, Iterable[bytes]]()
    for name, array in result.arrays().items():
        if name.startswith(KEY_PREFIX):
            keys[name.removeprefix(KEY_PREFIX)] = codec.stream_json(array.pieces, array.shape)
        elif name in ("labels", "order", "failed"):
            members[name] = map(codec.dump_json, array.pieces)
        elif name == "history":  # each one is JSON already
            lists = ([orjson.Fragment(text) for text in piece.tolist()] for piece in array.pieces)
            members[name] = codec.stream_json(lists, result.shape)
        else:
            members[name] = codec.stream_json(array.pieces, result.shape)
    yield from _object(members | ({"keys": _object(keys)} if keys else {}))
    yield b"\n"


def _object(members: dict[str, Iterable[bytes]]) -> Iterator[bytes]:
    for index, (name, content) in enumerate(members.items()):
        yield (b"," if index else b"{") + codec.dump_json(name) + b":"
        yield from content
    yield b"}"


JSON = Format(
    "json", "application/json", lambda given: bool(_START.match(given.beginning)), _read, _write
)
