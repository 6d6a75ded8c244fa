"""JSON as Python, R and MATLAB write it, and its nested lists as arrays."""

import json
import math
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import Any

import numpy as np
import orjson

from invgft import InvalidInput
from invgft._operations import Floats
from invgft_service.formats.codec._guards import Buffer, check_size

MAX_DEPTH = 32

# Bytes of memory that each mark stands for: a number, half a string, a list, an object, a member.
_COSTS = {b",": 56, b'"': 32, b"[": 96, b"{": 208, b":": 48}
_WORST_COST = 1 + max(_COSTS.values())  # of any one byte
_NOT_MARKS = bytes(set(range(256)) - set(b',"[]{}:'))
_SCAN = 1 << 22  # bytes judged at a time, so that a refusal comes early
_STEPS = np.zeros(256, np.int8)
_STEPS[list(b"[{")], _STEPS[list(b"]}")] = 1, -1

_NUMBERS = {float, int, type(None)}
# R's jsonlite writes these as strings, even in a numeric vector.
_SPELLED = {"NA": math.nan, "NaN": math.nan, "Inf": math.inf, "-Inf": -math.inf}


class Ragged(InvalidInput):
    """Nested lists that do not form one array."""


def load_json(data: Buffer | str, max_bytes: int | None = None) -> Any:
    """Parse `data`, unless it nests deeply or its objects would take over `max_bytes` of memory."""
    if not isinstance(data, str) and (encoding := json.detect_encoding(bytes(data[:4]))) != "utf-8":
        data = str(data, encoding, "replace")
    text = data.encode() if isinstance(data, str) else bytes(data)
    _check_structure(text, max_bytes)
    try:
        try:
            return orjson.loads(text)
        except orjson.JSONDecodeError:
            if b"NaN" not in text and b"Infinity" not in text:
                raise
        return json.loads(text)  # slower, but it takes the bare NaN that Python itself writes
    except json.JSONDecodeError as error:
        cause = f"at line {error.lineno}, column {error.colno}: {error.msg}"
    except ValueError:
        cause = "in its encoding or in the length of a number"
    raise InvalidInput(f"The JSON is malformed {cause}.")


def _check_structure(text: bytes, max_bytes: int | None) -> None:
    """Judge size and depth from the punctuation alone, before any object is built."""
    surely_fits = max_bytes is None or _WORST_COST * len(text) <= max_bytes
    if surely_fits and text.count(b"[") + text.count(b"{") <= MAX_DEPTH:
        return
    cost, depth, quoted, escaped = len(text), 0, 0, False
    for start in range(0, len(text), _SCAN):
        block = text[start + escaped : start + _SCAN]
        if b"\\" in block:
            block = block.replace(b"\\\\", b"").replace(b'\\"', b"")
        escaped = block.endswith(b"\\")
        marks = block.translate(None, _NOT_MARKS)
        cost += sum(marks.count(mark) * size for mark, size in _COSTS.items())
        check_size("the JSON", cost, max_bytes)
        if len(text) <= _SCAN and marks.count(b"[") + marks.count(b"{") <= MAX_DEPTH:
            return
        stretches = marks.translate(None, b",:").split(b'"')
        brackets = np.frombuffer(b"".join(stretches[quoted::2]), np.uint8)
        quoted = (quoted + len(stretches) - 1) % 2
        depths = depth + _STEPS[brackets].cumsum()
        if depths.max(initial=0) > MAX_DEPTH:
            raise InvalidInput(f"The JSON nests over {MAX_DEPTH} levels deep. Send plain arrays.")
        depth = depths[-1] if len(depths) else depth


def json_floats(value: Any, name: str) -> Floats:
    """A number or regular nested lists as an array, with NaN for null."""
    shape: list[int] = []
    level = [value]
    while list in (kinds := set(map(type, level))):
        if len(kinds) > 1 or len(set(map(len, level))) > 1:
            raise Ragged(f"{name} has rows of different lengths. Give every row the same length.")
        shape.append(len(level[0]))
        level = level[0] if len(level) == 1 else list(chain.from_iterable(level))
    if not kinds <= _NUMBERS:
        level = [_number(element, name, index, shape) for index, element in enumerate(level)]
    try:
        return np.array(level, np.float64).reshape(shape)
    except OverflowError:
        raise InvalidInput(f"{name} holds a whole number beyond float64.") from None


def _number(element: Any, name: str, index: int, shape: list[int]) -> Any:
    if type(element) in _NUMBERS:
        return element
    if isinstance(element, str) and element in _SPELLED:
        return _SPELLED[element]
    place = "".join(f"[{axis}]" for axis in np.unravel_index(index, shape or 1)[: len(shape)])
    kind = {bool: "a boolean", str: "text"}.get(type(element), "an object")
    raise InvalidInput(f"{name}{place} is {kind}. Pass real numbers.")


def unbox(value: Any) -> Any:
    """The scalar inside a list or array of one, as R and MATLAB send scalars. Else `value`."""
    if isinstance(value, np.ndarray) and value.size == 1:
        return value.item()
    return value[0] if isinstance(value, list) and len(value) == 1 else value


def dump_json(value: Any) -> bytes:
    """JSON in which floats read back exactly, arrays are lists and non-finite numbers are null."""
    return orjson.dumps(value, default=_plain, option=orjson.OPT_SERIALIZE_NUMPY)


def stream_json(pieces: Iterable[Any], batch: tuple[int, ...]) -> Iterator[bytes]:
    """Lists nested like `batch`, from arrays or lists that hold its items in C order."""
    if 0 in batch:
        yield dump_json(np.empty(batch).tolist())
        return
    runs = [math.prod(batch[axis:]) for axis in range(1, len(batch))]  # items in each inner list
    done = 0
    yield b"[" * len(batch)
    for piece in pieces:
        while len(piece):
            count = min(len(piece), runs[-1] - done % runs[-1]) if runs else len(piece)
            closed = sum(done % run == 0 for run in runs)
            gap = b"]" * closed + b"," + b"[" * closed if done else b""
            yield gap + dump_json(piece[:count])[1:-1]
            piece, done = piece[count:], done + count
    yield b"]" * len(batch)


def _plain(value: Any) -> Any:
    """What orjson does not write by itself: strided, 0-d and string arrays, and named tuples."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, tuple):
        return list(value)
    raise TypeError(f"{type(value).__name__} has no form in JSON.")
