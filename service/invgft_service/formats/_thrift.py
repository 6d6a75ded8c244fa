"""As much of Thrift's compact protocol as it takes to find the sizes in a Parquet file."""

import io
from collections.abc import Mapping
from typing import IO, Any, TypeAlias

Wanted: TypeAlias = Mapping[int, "Wanted"]
"""The numbers of the fields to keep, each with those to keep inside it."""

_BOOLEANS, _BYTE, _INTEGERS, _DOUBLE = (1, 2), 3, (4, 5, 6), 7
_BINARY, _LIST, _STRUCT = 8, 9, 12
_DEEPEST = 12


def read_struct(file: IO[bytes], wanted: Wanted, depth: int = 0) -> dict[int, Any]:
    """The `wanted` integers, structs and lists of the struct that comes next."""
    fields: dict[int, Any] = {}
    number = 0
    while byte := file.read(1)[0]:
        step, kind = divmod(byte, 16)
        number = number + step if step else _signed(file)
        if kind not in _BOOLEANS:  # whose value is the kind itself
            value = _read(file, kind, wanted.get(number, {}), depth + 1)
            if number in wanted:
                fields[number] = value
    return fields


def _read(file: IO[bytes], kind: int, wanted: Wanted, depth: int) -> Any:
    if kind in _INTEGERS:
        return _signed(file)
    if kind == _STRUCT and depth < _DEEPEST:
        return read_struct(file, wanted, depth)
    if kind == _LIST and depth < _DEEPEST:
        count, kind = divmod(file.read(1)[0], 16)
        count = _unsigned(file) if count == 15 else count
        items = (_read(file, kind, wanted, depth + 1) for _ in range(count))
        return [item for item in items if wanted]
    if kind == _BINARY:
        return file.seek(_unsigned(file), io.SEEK_CUR)
    if kind in (*_BOOLEANS, _BYTE, _DOUBLE):
        return file.read(8 if kind == _DOUBLE else 1)[0]
    raise ValueError("a header is damaged")


def _unsigned(file: IO[bytes]) -> int:
    value = 0
    for shift in range(0, 70, 7):
        byte = file.read(1)[0]
        value |= (byte & 0x7F) << shift
        if byte < 0x80:
            return value
    raise ValueError("a number has no end")


def _signed(file: IO[bytes]) -> int:
    value = _unsigned(file)
    return (value >> 1) ^ -(value & 1)
