"""Rows among the vectors that are no items: totals, means, and a row of units."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from invgft._core.arrays import Floats
from invgft._tables import words
from invgft._tables.table import REAL, TEXT, Block, Column, Table, Texts

_MOST_DECIMALS = 9


def without_summaries(
    blocks: Iterable[Block], keys: Sequence[Column], table: Table
) -> Iterator[Block]:
    """The rows that are items.

    Among dates or numbers, a key such as Total is enough to set a row aside. Among names it may be
    one more group, so its numbers must also be the sum or the mean of the others.
    """
    ordinal = [_is_ordinal(key) for key in keys]
    identifying = sum(key.kind != REAL for key in keys)
    total, count = np.zeros(()), 0
    for block in blocks:
        suspects = defaultdict[int, list[tuple[str, bool]]](list)
        for cells, kind in zip(block.keys, ordinal, strict=True):
            for row in _odd_rows(cells, kind):
                suspects[row].append((cells.item(row), kind))
        ordinary = np.delete(block.numbers, list(suspects), axis=0) if suspects else block.numbers
        if keys:
            with np.errstate(all="ignore"):
                total, count = total + np.einsum("ij->j", ordinary), count + len(ordinary)
        aside = []
        for row, oddities in sorted(suspects.items()):
            name, among_ordinals = max(oddities, key=lambda odd: (words.is_statistic(odd[0]), odd))
            if not words.is_statistic(name) and len(oddities) < identifying:
                continue  # its other keys say which item it is
            place = f"{table.where(block.lines[row])}, {name!r:.40}"
            if _is_summary(name, among_ordinals, block.numbers[row], total, count):
                table.note(
                    f"Set aside the row on {place}, which is no item but a summary or units."
                )
                aside.append(row)
            elif count and (words.SUM.fullmatch(name) or words.MEAN.fullmatch(name)):
                table.note(f"Read the row on {place}, as an item: the others do not add up to it.")
        yield block.take(np.delete(np.arange(len(block.numbers)), aside)) if aside else block


def _is_ordinal(key: Column) -> bool:
    """Whether a key holds dates or numbers."""
    cells = [cell for cell in key.cells[:20] if cell and not words.is_statistic(cell)]
    return bool(cells) and (key.kind != TEXT or 2 * sum(map(words.is_date, cells)) > len(cells))


def _odd_rows(cells: Texts, ordinal: bool) -> list[int]:
    """The rows whose key is a word among dates or numbers, or a statistic among names."""
    if ordinal and _begin_with_digits(cells):
        return []
    names = set(cells.tolist())
    if ordinal:
        odd = [name for name in names if not any(map(str.isdigit, name)) and name != "NaN"]
    else:
        odd = [name for name in names if not name or (name[1:] and words.is_statistic(name))]
    return np.flatnonzero(np.isin(cells, odd)).tolist() if odd else []


def _begin_with_digits(cells: Texts) -> bool:
    firsts = np.ascontiguousarray(cells).view(np.uint32)[:: cells.itemsize // 4]
    return bool((firsts - ord("0") < 10).all())  # a lower code wraps around


def _is_summary(name: str, among_ordinals: bool, row: Floats, total: Floats, count: int) -> bool:
    if among_ordinals and words.is_statistic(name):
        return True
    if np.isnan(row).all():
        return words.UNITS.fullmatch(name) is not None or (among_ordinals and not name.strip("-"))
    if not count or not row.any():
        return False
    decimals = next((k for k in range(1, _MOST_DECIMALS) if (row.round(k) == row).all()), None)
    rounding = 0.51 * 10.0 ** -(decimals or _MOST_DECIMALS)
    is_sum = not words.MEAN.fullmatch(name) and np.allclose(row, total, 0, rounding * count**0.5)
    may_be_mean = bool(name) and not words.SUM.fullmatch(name)
    is_mean = may_be_mean and np.allclose(row, total / count, 0, rounding)
    return (is_sum or is_mean) and (count > 1 or words.is_statistic(name))
