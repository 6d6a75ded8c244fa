"""An Answer as JSON or NPZ, in pieces that are each quick to make.

The parts that the workers returned are never joined: they go from Ray's object store to the socket.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from invgft_service.api.dispatch import Answer
from invgft_service.files import codec
from invgft_service.files.codec._npz import Pieces, stream_members, whole

_SLICE = 1 << 14  # numbers written at a time, which holds the event loop for about a millisecond


def encode(answer: Answer, binary: bool) -> Iterator[bytes | memoryview]:
    """The body of the reply."""
    return _npz(answer) if binary else _json(answer)


def _json(answer: Answer) -> Iterator[bytes]:
    summary = {"failed": answer.failed, **answer.extras}
    if not answer.shape:
        item = {name: _first(answer.parts[0][name]) for name in answer.wanted}
        if max(getattr(value, "size", 1) for value in item.values()) <= _SLICE:
            yield codec.dump_json(item | summary)
            return
    opening = b"{"
    for name in answer.wanted:
        yield b'%s"%s":' % (opening, name.encode())
        yield from _json_column([part[name] for part in answer.parts], answer.shape)
        opening = b","
    yield b"," + codec.dump_json(summary)[1:]


def _first(column: Any) -> Any:
    return column.item(0) if isinstance(column, np.ndarray) and column.ndim == 1 else column[0]


def _json_column(pieces: Sequence[Any], batch: tuple[int, ...]) -> Iterator[bytes]:
    if isinstance(pieces[0], list):
        return _json_items((item for piece in pieces for item in piece), batch)
    return _json_array(_Reader(pieces), batch + pieces[0].shape[1:])


def _json_items(items: Iterator[Any], batch: tuple[int, ...]) -> Iterator[bytes]:
    """Items of uneven size, such as histories, in lists nested like the batch."""
    if batch:
        yield b"["
        for index in range(batch[0]):
            yield b"," if index else b""
            yield from _json_items(items, batch[1:])
        yield b"]"
    elif isinstance(item := next(items), np.ndarray):
        yield from _json_array(_Reader([item]), item.shape)
    else:
        yield codec.dump_json(item)


def _json_array(reader: "_Reader", shape: tuple[int, ...]) -> Iterator[bytes]:
    """The next elements of `reader`, as nested lists of the given shape."""
    row = math.prod(max(1, axis) for axis in shape[1:])
    if not shape or shape[0] * row <= _SLICE:
        yield codec.dump_json(reader.read(shape))
        return
    step = max(1, _SLICE // row)
    for start in range(0, shape[0], step):
        yield b"," if start else b"["
        if row > _SLICE:
            yield from _json_array(reader, shape[1:])
        else:
            yield codec.dump_json(reader.read((min(step, shape[0] - start), *shape[1:])))[1:-1]
    yield b"]"


class _Reader:
    """The elements of consecutive arrays, in C order."""

    def __init__(self, arrays: Sequence[NDArray[Any]]) -> None:
        self._rest = iter(arrays)
        self._current = next(self._rest).reshape(-1)

    def read(self, shape: tuple[int, ...]) -> NDArray[Any]:
        count, taken = math.prod(shape), []
        while count > len(self._current):
            taken.append(self._current)
            count -= len(self._current)
            self._current = next(self._rest).reshape(-1)
        last, self._current = self._current[:count], self._current[count:]
        return (np.concatenate([*taken, last]) if taken else last).reshape(shape)


def _npz(answer: Answer) -> Iterator[bytes | memoryview]:
    members = {
        name: _npz_column([part[name] for part in answer.parts], answer.shape)
        for name in answer.wanted
    }
    extras = {"failed": answer.failed, **answer.extras}
    extras |= {f"keys/{name}": column for name, column in extras.pop("keys", {}).items()}
    members |= {name: whole(value) for name, value in extras.items()}
    return stream_members(members.items())


def _npz_column(pieces: Sequence[Any], batch: tuple[int, ...]) -> Pieces:
    if isinstance(pieces[0], list):
        return whole(b"".join(_json_column(pieces, batch)).decode())
    dtype = np.result_type(*{piece.dtype for piece in pieces})  # strings differ in width
    return Pieces(batch + pieces[0].shape[1:], dtype, pieces)
