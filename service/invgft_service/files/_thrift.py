"""As much of Thrift's compact protocol as the page headers of Parquet use."""

import io
from typing import IO, Any

_BOOLEANS, _INTEGERS, _BINARY, _STRUCT = (1, 2), (4, 5, 6), 8, 12
_DEEPEST = 4


def read_struct(file: IO[bytes], depth: int = 0) -> dict[int, Any]:
    """The integers and structs of the struct that comes next, by the numbers of their fields."""
    fields: dict[int, Any] = {}
    number = 0
    while byte := file.read(1)[0]:
        step, kind = divmod(byte, 16)
        number = number + step if step else _signed(file)
        if kind in _INTEGERS:
            fields[number] = _signed(file)
        elif kind == _STRUCT and depth < _DEEPEST:
            fields[number] = read_struct(file, depth + 1)
        elif kind == _BINARY:
            file.seek(_unsigned(file), io.SEEK_CUR)
        elif kind not in _BOOLEANS:
            raise ValueError("a page has a damaged header")
    return fields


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
