"""Vectors from a table: which columns are keys, which are z, and in what order."""

import re
from collections.abc import Iterator
from itertools import pairwise, takewhile

import numpy as np
from numpy.typing import NDArray

from invgft import InvalidInput
from invgft._door import Floats, Order, matrix_size
from invgft_service.files import _cells
from invgft_service.files._cells import FRACTION, TEXT, WHOLE
from invgft_service.files._frame import Column, Frame, outline
from invgft_service.files._model import Batch, Labels, Reading, as_texts, distinct
from invgft_service.files._pairs import JOINT, pairing, size_for
from invgft_service.files._table import Block, Table
from invgft_service.files.codec._guards import check_size

_MOST_KEYS = 8
_NUMBERED = re.compile(r"(\D*)(\d{1,9})(\D*)")


def check_length(length: int, n: int | None, remedy: str = "") -> None:
    """Refuse a length that no z has, or that is not the one for `n`."""
    if n is not None and length != n * (n - 1) // 2:
        raise InvalidInput(f"z has {length} elements, but n = {n} needs {n * (n - 1) // 2}.")
    try:
        matrix_size(length)
    except InvalidInput as error:
        raise InvalidInput(f"{error} {remedy}".strip()) from None


def one_column_note(length: int) -> str:
    """What to say of a column that was read as one z."""
    return (
        f"Read the column of {length:,} numbers as one z, with n = {size_for(length)}. "
        "For a batch of 2 x 2 matrices, set the option n to 2."
    )


def vectors_in(
    table: Table, reading: Reading, order: Order, max_bytes: int | None
) -> Iterator[Batch]:
    """The vectors of a table, one to a row unless they are seen to run down its columns."""
    frame = outline(table, reading, matrix=False)
    numbers, keys = _split(frame, table, reading)
    blocks = table.blocks(frame.body, frame.layout(numbers, keys))
    if _runs_down(numbers, keys, reading):
        yield _from_columns(blocks, numbers, table, reading, order, max_bytes)
        return

    labels, places = _arrangement([column.name or "" for column in numbers], order, table)
    if not frame.body and not _named_as_z(numbers):
        raise InvalidInput("The file holds no numbers.")
    check_length(len(numbers), reading.n, _length_remedy(numbers, frame))
    names = distinct([key.name or "" for key in keys])
    empty = True
    for block in blocks:
        single = table.complete and empty and len(block.numbers) == len(frame.body) == 1
        if single and block.faults:
            raise InvalidInput(block.faults[0])
        if table.complete and _is_correlation(block.numbers):
            table.note("This looks like a correlation matrix, but each row was read as a z.")
        values = block.numbers if places is None else block.numbers[:, places]
        shape, empty = () if single and not keys else None, False
        found = dict(zip(names, block.keys, strict=True))
        yield Batch(values, shape, labels, found, {}, block.faults, tuple(table.notes))
    if empty:
        found = {name: as_texts([]) for name in names}
        yield Batch(np.empty((0, len(numbers))), (0,), labels, found, notes=tuple(table.notes))


def _split(frame: Frame, table: Table, reading: Reading) -> tuple[list[Column], list[Column]]:
    """The columns of z, and the columns of keys before and after them."""
    columns = frame.columns
    if reading.index_columns is not None:
        return columns[reading.index_columns :], columns[: reading.index_columns]
    end = len(columns)
    while end > 1 and _is_trailing_key(columns[end - 1], columns[: end - 1]):
        end -= 1
    lead = max(table.index_columns, _count_keys(frame, columns[:end], table, reading))
    return columns[lead:end], columns[:lead] + columns[end:]


def _is_trailing_key(column: Column, before: list[Column]) -> bool:
    if not any(other.kind in (WHOLE, FRACTION) for other in before):
        return False
    if column.kind != TEXT:
        return bool(column.name) and column.named_as_key
    if not column.name:
        return _cells.is_date(column.cells[0])
    return JOINT not in column.name and (not _stem(column) or _stem(column) != _stem(before[-1]))


def _count_keys(frame: Frame, columns: list[Column], table: Table, reading: Reading) -> int:
    """How many leading columns are keys: by their names if those tell, else by their content."""
    possible = list(takewhile(_may_be_key, columns[: min(len(columns) - 1, _MOST_KEYS)]))
    for lead in range(len(possible) + 1):
        rest = columns[lead:]
        if _named_as_z(rest) and not (lead and _stem(columns[lead - 1]) == _stem(rest[0]) != ""):
            return lead
    if reading.n and 0 <= (lead := len(columns) - reading.n * (reading.n - 1) // 2) <= len(
        possible
    ):
        return lead

    lead = min(frame.leading_text(), len(columns) - 1)
    while lead < len(possible) and columns[lead].named_as_key:
        lead += 1
    while lead < len(possible) and _looks_like_index(columns[lead], columns[lead + 1 :]):
        column, width = columns[lead], len(columns) - lead
        begins = f"Column {column.place + 1} begins {', '.join(column.cells[:3]):.40}"
        if size_for(width):
            if _counts_rows(column, columns[lead + 1 :], table):
                raise InvalidInput(
                    f"{begins} like an index, but then {width - 1} columns are left, which is no "
                    f"length of a z. If it is part of z, set the option index_columns to {lead}."
                )
            break
        table.note(f"{begins}, and was read as an index.")
        lead += 1
    return lead


def _may_be_key(column: Column) -> bool:
    return column.named_as_key or (column.kind != FRACTION and JOINT not in (column.name or ""))


def _stem(column: Column) -> str:
    """The name of a numbered column with # for its number, such as z#, or else nothing."""
    match = _NUMBERED.fullmatch(column.name or "")
    return f"{match[1]}#{match[3]}" if match else ""


def _named_as_z(columns: list[Column]) -> bool:
    if not size_for(len(columns)) or not columns[0].name:
        return False
    if pairing([column.name or "" for column in columns], "column"):
        return True
    stems = {_stem(column) for column in columns}
    counted = _cells.is_counter(list(columns[0].cells)) and not columns[0].name.startswith("z")
    return len(stems) == 1 and "" not in stems and not counted


def _looks_like_index(column: Column, after: list[Column]) -> bool:
    values = [_cells.number(cell, ".") or 0.0 for cell in column.cells]
    if column.kind != WHOLE or len(set(values)) < 2:
        return False
    steps = {np.sign(b - a) for a, b in pairwise(values)}
    fractions = any(other.kind == FRACTION for other in after)
    orderly = column.name is not None or len(steps) == 1
    return (orderly and fractions) or _cells.is_counter(list(column.cells))


def _counts_rows(column: Column, after: list[Column], table: Table) -> bool:
    """Whether a column numbers the rows. Two rows that begin with 0, 0, 0 are too few to say."""
    fractions = any(_cells.kind(other.cells[0], table.decimal) == FRACTION for other in after)
    return _cells.is_counter(list(column.cells)) and (len(column.cells) > 2 or fractions)


def _length_remedy(numbers: list[Column], frame: Frame) -> str:
    if numbers[0].kind == WHOLE and size_for(len(numbers) - 1):
        return "If the first number of a row is a key, set the option index_columns."
    if len(frame.body) > 2 and size_for(len(frame.body)):
        return "If each column is a z, set the option batch_axis to 'last'."
    return ""


def _arrangement(
    names: list[str], order: Order, table: Table
) -> tuple[Labels, NDArray[np.intp] | None]:
    """The labels in the names of z's elements, and where each element is if not in its place."""
    labels, places = None, np.arange(len(names))
    if paired := pairing(names, order):
        labels, places = paired
    elif all(JOINT in name for name in names) and not _cells.is_date(names[0]):
        table.note("The names are not all the pairs of some variables, so z was read by position.")
    else:
        matches = [match for name in names if (match := _NUMBERED.fullmatch(name))]
        numbers = np.array([int(match[2]) for match in matches], np.intp)
        alike = len(matches) == len(names) and len({(m[1], m[3]) for m in matches}) == 1
        if alike and np.array_equal(np.sort(numbers) - numbers.min(), places):
            places = numbers.argsort()
    if (np.diff(places) > 0).all():
        return labels, None
    table.note("Put the elements of z in the order that their names give.")
    return labels, places


def _is_correlation(numbers: Floats) -> bool:
    square = len(numbers) == numbers.shape[1] > 1
    return square and bool((numbers.diagonal() == 1).all() and (numbers == numbers.T).all())


def _runs_down(numbers: list[Column], keys: list[Column], reading: Reading) -> bool:
    """Whether each z is a column."""
    if reading.batch_axis:
        return reading.batch_axis == "last"
    if not numbers[0].cells or pairing([column.name or "" for column in numbers], "column"):
        return False
    if keys and reading.n != 2 and _names_pairs(keys[-1]):
        return True
    if len(numbers) > 1 or reading.n:
        return len(numbers) == 1 and reading.n != 2
    dated = any(_cells.is_date(key.cells[0]) or (key.name and key.named_as_key) for key in keys)
    return len(numbers[0].cells) > 1 and not dated


def _names_pairs(key: Column) -> bool:
    cells = [_cells.name_in(cell) for cell in key.cells]
    return not _cells.is_date(cells[0]) and pairing(cells, "column") is not None


def _from_columns(
    blocks: Iterator[Block],
    numbers: list[Column],
    table: Table,
    reading: Reading,
    order: Order,
    max_bytes: int | None,
) -> Batch:
    """All the vectors of a table in which they run down the columns."""
    parts, names, size = [np.empty((0, len(numbers)))], list[str](), 0
    for block in blocks:
        for fault in block.faults.values():
            raise InvalidInput(fault)
        parts.append(block.numbers)
        names += block.keys[-1].tolist() if block.keys else ()
        size += 2 * block.numbers.nbytes + 100 * len(block.numbers) * bool(block.keys)
        check_size("the columns of z", size, max_bytes)
    values = np.ascontiguousarray(np.concatenate(parts).T)
    length, single = values.shape[1], len(values) == 1
    remedy = "For a batch of 2 x 2 matrices, set the option n to 2." if single else ""
    if single and numbers[0].name is None and numbers[0].cells[0] == "0" and size_for(length - 1):
        remedy = "If the first 0 is a name, as pandas writes one, set the option header."
    check_length(length, reading.n, remedy)
    labels, places = _arrangement(names, order, table) if names else (None, None)
    if single and not (reading.n or reading.batch_axis or labels):
        table.note(one_column_note(length))
    keyed = not single and numbers[0].name is not None
    return Batch(
        values if places is None else values[:, places],
        () if single else (len(values),),
        labels,
        {"index": as_texts([column.name or "" for column in numbers])} if keyed else {},
        notes=tuple(table.notes),
    )
