"""The matrix within a table, and what is set aside around it.

The matrix is the square, or the triangle, whose rows and columns are the same variables. Another
row or column is set aside only if it cannot be a variable that has lost its partner: it is named
as a statistic, or holds no numbers, or holds some that no correlation can be.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain, compress, count

import numpy as np
from numpy.typing import NDArray

from invgft._core.errors import InvalidInput
from invgft._tables import words
from invgft._tables.row_labels import SPARE_ROWS, Stack, names_no_variable
from invgft._tables.squares import looks_like_matrices
from invgft._tables.table import TEXT, Block, Column, Table, filled_down, names_of

_ROWS_FOR_A_VARIABLE = 8  # at most, in a table that has tests and counts beside each correlation


def without_margins(
    table: Table, roles: Stack, blocks: Iterator[Block]
) -> tuple[Stack, Iterator[Block]]:
    """The roles and the rows of the matrices alone. Blocks come with `roles.texts` as keys."""
    held, seen = [Block.empty(roles.texts, len(roles.numbers))], 0
    whole = True  # whether `head` is all of the table
    for block in blocks:
        held.append(block)
        if seen > SPARE_ROWS + _ROWS_FOR_A_VARIABLE * len(roles.numbers):
            whole = False
            break
        seen += len(block.numbers)
    head = Block.join(held[1:] or held)
    if roles.matched:
        return _by_labels(table, roles, head, whole, blocks)
    if whole and not roles.texts:
        roles, head = _by_numbers(table, roles, head)
    return roles, chain([head], blocks)


def _by_numbers(table: Table, roles: Stack, rows: Block) -> tuple[Stack, Block]:
    """In a table without row labels, the square of correlations among numbers that are none."""
    tall = len(rows.numbers) > len(roles.numbers)
    lines = rows.numbers if tall else rows.numbers.T
    n, beyond = lines.shape[1], np.asarray((np.abs(lines) > 1).any(axis=1))
    kept = np.flatnonzero(~beyond)
    if not (beyond.any() and len(kept) == n and looks_like_matrices(lines[kept])):
        return roles, rows
    if tall:
        first = table.where(rows.lines[int(beyond.argmax())])
        table.note(f"Set aside the rows that hold no correlations, of which the first is {first}.")
        return roles, rows.take(kept)
    places = ", ".join(str(column.place + 1) for column in compress(roles.numbers, beyond))
    table.note(f"Set aside the columns {places}, which hold no correlations.")
    numbers = list(compress(roles.numbers, ~beyond))
    return replace(roles, numbers=numbers), rows._replace(numbers=rows.numbers[:, kept])


def _by_labels(
    table: Table, roles: Stack, head: Block, whole: bool, rest: Iterator[Block]
) -> tuple[Stack, Iterator[Block]]:
    """In a table with row labels, the variables that have both a row and a column."""
    given = head
    if whole:
        head = _only_correlations(table, roles, head)
    own = _own_columns(roles.numbers, head)
    margin, variables, foreign = _find_margins(roles.numbers, head, own)
    if aside := names_of(compress(roles.numbers, margin)):
        table.note(f"Set aside the columns {words.listed(aside)}.")

    def trimmed(block: Block) -> Block:
        found = set(block.keys[-1].tolist()) - variables
        aside = sorted(label for label in found if label in foreign or names_no_variable(label))
        block = block._replace(numbers=block.numbers[:, ~margin]) if margin.any() else block
        if not aside:
            return block
        table.note(f"Set aside the rows labelled {words.listed(aside)}, which are no variables.")
        return block.take(np.flatnonzero(~np.isin(block.keys[-1], aside)))

    head, columns = trimmed(head), roles.numbers
    numbers = list(compress(columns, ~margin))
    used = [not _sorts_rows(key, head.keys[i], given.keys[i]) for i, key in enumerate(roles.keys)]
    used += [False] * len(roles.remarks) + [True]
    roles = replace(roles, numbers=numbers, keys=list(compress(roles.keys, used)), remarks=())
    lone_rows = list(dict.fromkeys(x for x in head.keys[-1].tolist() if x not in variables))
    lone_columns = names_of(compress(columns, ~(margin | np.isin(range(len(columns)), own))))
    single = whole and len(head.numbers) <= len(numbers) + len(lone_rows)
    if lone_columns or (lone_rows and single):  # in a stack, the reader will name the line
        roles, head = _squared(roles, head, lone_rows, lone_columns)
    blocks = chain([head], map(trimmed, rest))
    return roles, (block._replace(keys=list(compress(block.keys, used))) for block in blocks)


def _find_margins(
    columns: Sequence[Column], rows: Block, own: NDArray[np.intp]
) -> tuple[NDArray[np.bool_], set[str], set[str]]:
    """Which columns are no variables, and the labels of the rows that surely are and are not."""
    paired, diagonal = np.isin(range(len(columns)), own), np.full(len(columns), np.nan)
    diagonal[own[own >= 0]] = rows.numbers[own >= 0, own[own >= 0]]
    ones = diagonal == 1

    def by_name(index: int, column: Column) -> bool:
        name = column.name or ""
        if not paired[index]:
            return column.named_as_key or words.is_statistic(name)
        summary = words.SUM.fullmatch(name) or words.MEAN.fullmatch(name)  # on both margins
        return bool(summary and not ones[index] and 2 * ones.sum() > paired.sum())

    margin = np.array([by_name(*each) for each in enumerate(columns)], bool)
    inner_rows, inner_columns = (own >= 0) & ~margin[own], paired & ~margin
    # A number beyond one shows a margin, unless the matrix itself may hold covariances.
    beyond = np.abs(rows.numbers) > 1
    unit_diagonal = (ones | np.isnan(diagonal))[inner_columns].all()
    beyond &= unit_diagonal and not beyond[np.ix_(inner_rows, inner_columns)].any()
    margin |= ~paired & beyond[inner_rows].any(axis=0)

    heading = np.asarray(np.isnan(rows.numbers[:, ~margin]).all(axis=1))
    heading[-1:] = False  # no heading comes last, but a variable that has lost its column may
    labels = rows.keys[-1]
    foreign = labels[heading | beyond[:, ~margin].any(axis=1)]
    return margin, set(labels[inner_rows].tolist()), set(foreign.tolist())


def _own_columns(columns: Sequence[Column], rows: Block) -> NDArray[np.intp]:
    """For each row, the index of the column that has its label, or else -1."""
    exact = {name: index for index, name in enumerate(names_of(columns))}
    loose = {words.bare(name): index for name, index in exact.items()}
    labels = rows.keys[-1].tolist()
    own = {label: exact.get(label, loose.get(words.bare(label), -1)) for label in set(labels)}
    return np.array([own[label] for label in labels], np.intp)


def _only_correlations(table: Table, roles: Stack, rows: Block) -> Block:
    """`rows` without those in which the variables have other statistics, such as N or p.

    A column names the correlations among those. Or else the statistics follow one another without
    a key, and only one of them has ones on its diagonal.
    """
    own = _own_columns(roles.numbers, rows)
    paired = np.flatnonzero(own >= 0)
    ones = rows.numbers[paired, own[paired]] == 1
    choices = []
    for column, cells in zip(roles.texts[:-1], rows.keys, strict=False):
        kinds = filled_down(cells)[paired]
        names = set(kinds.tolist()) if column.kind == TEXT else set()
        for name in sorted(n for n in names if words.quantity(n) == "correlation"):
            # A single letter, such as C or R, may as well stand for a group.
            if len(name) > 1 or all(map(words.is_statistic, names - {name})):
                choices.append(kinds == name)
    if not (choices or roles.keys):
        counters = defaultdict[str, Iterator[int]](count)
        turns = np.array([next(counters[label]) for label in rows.keys[-1][paired].tolist()])
        empty = np.asarray(np.isnan(rows.numbers[paired]).all(axis=1))
        turns_with_ones = (turns == turn for turn in set(turns[ones].tolist()))
        choices += [each for each in turns_with_ones if ones[each].all() and not empty[~each].all()]
    choices = [each for each in choices if 2 * ones[~each].sum() < (~each).sum()]
    if len(choices) != 1:
        return rows
    aside = paired[~choices[0]]
    first = table.where(rows.lines[aside[0]])
    table.note(f"Set aside the rows of other statistics, of which the first is {first}.")
    return rows.take(np.delete(np.arange(len(own)), aside))


def _sorts_rows(key: Column, kept: NDArray[np.str_], given: NDArray[np.str_]) -> bool:
    """Whether a key only tells the rows of the matrix from those that were set aside."""
    if key.kind != TEXT or key.dated:
        return False
    inside = set(kept.tolist()) - {""}
    return len(inside) <= 1 and bool(set(given.tolist()) - inside - {""})


def _squared(
    roles: Stack, rows: Block, lone_rows: Sequence[str], lone_columns: Sequence[str]
) -> tuple[Stack, Block]:
    """A triangle, with the row and the column that it left out because they had no numbers."""
    n = len(roles.numbers) + 1
    no_diagonal = np.count_nonzero(~np.isnan(rows.numbers)) == n * (n - 1) // 2
    fits = len(lone_columns) == 1 and no_diagonal and n > 2 if lone_columns else roles.numbered
    if not (fits and len(lone_rows) == 1 and len(rows.numbers) + len(lone_columns) == n):
        lacks = [f"no row for {words.listed(lone_columns)}"] * bool(lone_columns)
        lacks += [f"no column for {words.listed(lone_rows)}"] * bool(lone_rows)
        raise InvalidInput(
            f"The table has {' and '.join(lacks)}, but a correlation matrix is square. "
            "Give the rows and the columns the same labels."
        )
    if lone_columns:
        keys = [*(key[:1] for key in rows.keys[:-1]), np.array(lone_columns)]
        rows = Block.join([rows, Block(np.full((1, n - 1), np.nan), keys, rows.lines[-1:], {})])
    place = 0 if rows.keys[-1][0] == lone_rows[0] else n - 1
    numbers = np.insert(rows.numbers, place, np.nan, axis=1)
    if not lone_columns and (numbers.diagonal()[:-1] == 1).all():
        numbers[-1, -1] = 1
    columns = list(roles.numbers)
    columns.insert(place, roles.numbers[0]._replace(name=lone_rows[0]))
    return replace(roles, numbers=columns), rows._replace(numbers=numbers)
