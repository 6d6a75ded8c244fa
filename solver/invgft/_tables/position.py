"""Keys and numbers in a table whose names say nothing, told apart by their place and content."""

from collections.abc import Sequence
from itertools import pairwise, takewhile

import numpy as np

from invgft._core.errors import InvalidInput
from invgft._tables import words
from invgft._tables.families import size_for
from invgft._tables.table import INTEGER, MOST_KEYS, REAL, TEXT, Column, Table


def leading_text(columns: Sequence[Column]) -> int:
    """How many columns there are up to the last one of text that comes before the numbers."""
    kinds = "".join(column.kind for column in columns).rstrip(TEXT)
    return kinds.partition(REAL)[0].rfind(TEXT) + 1


def without_outer_keys(columns: Sequence[Column]) -> Sequence[Column]:
    """`columns` without those at either end that hold text, or are named as keys."""
    end = len(columns)
    while end > 1 and _is_trailing_key(columns[end - 1], columns[: end - 1]):
        end -= 1
    lead = min(leading_text(columns[:end]), end - 1)
    while lead < min(end - 1, MOST_KEYS) and columns[lead].named_as_key:
        lead += 1
    return columns[lead:end]


def _is_trailing_key(column: Column, before: Sequence[Column]) -> bool:
    if not any(other.kind in (INTEGER, REAL) for other in before):
        return False
    if column.kind != TEXT:
        return bool(column.name) and column.named_as_key
    return bool(column.name) or column.dated


def columns_of_z(columns: Sequence[Column], table: Table, n: int | None) -> Sequence[Column]:
    """`columns` without their keys, among which may be an index that only its content shows."""
    inner = without_outer_keys(columns)
    if table.in_memory or not inner:
        return inner
    candidates = columns[: columns.index(inner[-1]) + 1]
    possible = len(list(takewhile(_may_be_key, candidates[: min(len(candidates) - 1, MOST_KEYS)])))
    if n and 0 <= (lead := len(candidates) - n * (n - 1) // 2) <= possible:
        return candidates[lead:]
    lead = len(candidates) - len(inner)
    while lead < possible and _looks_like_index(candidates[lead], candidates[lead + 1 :]):
        column, width = candidates[lead], len(candidates) - lead
        begins = f"Column {column.place + 1} begins {', '.join(column.cells[:3]):.40}"
        if size_for(width):
            if _counts_rows(column, candidates[lead + 1 :]):
                raise InvalidInput(
                    f"{begins} like an index, but then {width - 1} columns are left, which is no "
                    "length of a z. If it is part of z, set the option index_columns to "
                    f"{column.place - table.columns[0].place}."
                )
            break
        table.note(f"{begins}, and was read as an index.")
        lead += 1
    return candidates[lead:]


def _may_be_key(column: Column) -> bool:
    return column.named_as_key or column.kind != REAL


def _looks_like_index(column: Column, after: Sequence[Column]) -> bool:
    values = [words.whole_number(cell) or 0 for cell in column.cells]
    if column.kind != INTEGER or len(set(values)) < 2:
        return False
    steps = {np.sign(float(b - a)) for a, b in pairwise(values)}
    fractions = any(other.kind == REAL for other in after)
    orderly = column.name is not None or len(steps) == 1
    return (orderly and fractions) or words.is_counter(column.cells)


def _counts_rows(column: Column, after: Sequence[Column]) -> bool:
    """Whether a column numbers the rows. Two rows that begin with 0, 0, 0 are too few to say."""
    fractions = any(words.whole_number(other.cells[0]) is None for other in after)
    return words.is_counter(column.cells) and (len(column.cells) > 2 or fractions)
