"""Putting numbers where the names of their pairs say, in a z or in a vech."""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from invgft._core.arrays import Floats
from invgft._core.errors import InvalidInput
from invgft._core.vecl import Order
from invgft._tables import words
from invgft._tables.families import JOINT, Indices, Pairs, size_for
from invgft._tables.table import Block, Hints, Layout, Table

_AGREEMENT = 1e-5  # between two numbers for one pair: a last digit of five


def length_of(family: Pairs, order: Order | None) -> int:
    """The number of elements in a z, or for an order of None in a vech."""
    return family.n * (family.n + (1 if order is None else -1)) // 2


def scatter(
    values: Floats,
    items: Indices,
    elements: Indices,
    shape: tuple[int, int],
    describe: Callable[[int], tuple[str, str]],
) -> tuple[Floats, dict[int, str]]:
    """An array with each value at its item and element, and the items that contradict themselves.

    `describe` gives the name of a value's element, and the place that the value came from.
    """
    array, source = np.full(shape, np.nan), np.zeros(shape, np.intp)
    given = np.flatnonzero(~np.isnan(values))[::-1]  # so that the first one is written last
    array[items[given], elements[given]] = values[given]
    source[items[given], elements[given]] = given
    scale = np.abs(values[given]).max(initial=0).clip(max=1)
    kept = array[items[given], elements[given]]
    faults = {}
    for second in given[~np.isclose(kept, values[given], _AGREEMENT, _AGREEMENT * scale)].tolist():
        first = source[items[second], elements[second]]
        (name, here), (_, there) = describe(first), describe(second)
        faults[int(items[second])] = (
            f"{name} is {values[first]:.8g} {here}, but {values[second]:.8g} {there}. "
            "Correct one of them."
        )
    array[list(faults)] = np.nan
    return array, faults


def check_columns(family: Pairs, names: Sequence[str], hints: Hints, matrix: bool) -> None:
    """Refuse the columns of a family if they are not those of a whole `matrix`, or else z."""
    check_names(family, names, matrix)
    said = words.quantity(family.stem) if len(family.stem) > 1 and not hints.column else None
    if said == ("other" if matrix else "correlation"):
        raise misnamed(family.stem, matrix)
    if missing := family.missing():
        raise InvalidInput(
            f"The columns are named by pairs, but there is none for {missing:.120}. "
            "Add it, or remove the other pairs of one of its variables."
        )


def check_names(family: Pairs, names: Sequence[str], matrix: bool) -> None:
    """Refuse a diagonal in a z, and a lone pair such as NYSE:A:B that shows no place to cut it."""
    if len(family.diagonal) and not matrix:
        raise InvalidInput(
            f"Names such as {names[family.diagonal[0]]!r:.60} show a diagonal, so these are "
            "matrices, and z has none. Give them to forward, or remove the diagonal, or set the "
            "option column to other columns."
        )
    uneven = len({label.count(JOINT) for label in family.variables}) > 1
    if uneven and len(family.members) == 1 and JOINT.join(family.variables) in names:
        raise InvalidInput(
            f"{names[family.members[0]]!r:.120} can be cut into two labels in several ways. "
            "Put spaces around the colon that parts them."
        )


def misnamed(name: str, matrix: bool) -> InvalidInput:
    """The refusal of numbers of this name as correlations, or else as z."""
    command = {"correlation": "forward", "z": "inverse"}.get(words.quantity(name) or "")
    wanted = "correlations" if matrix else "z"
    return InvalidInput(
        f"The numbers are called {name!r:.60}, so they "
        f"{f'seem meant for {command}' if command else 'may be something else'}. "
        f"If they are {wanted}, set the option column (--column) to that name."
    )


def by_element(
    blocks: Iterator[Block], family: Pairs, order: Order | None, table: Table
) -> Iterator[Block]:
    """Blocks that have a column for each member of `family`, with one for each element instead."""
    elements = family.elements(order)
    if len(elements) != length_of(family, order) or len(np.unique(elements)) < len(elements):
        return (_merged(block, family, order, table) for block in blocks)
    if (np.diff(elements) > 0).all():
        return blocks
    places = elements.argsort()
    return (block._replace(numbers=block.numbers[:, places]) for block in blocks)


def _merged(block: Block, family: Pairs, order: Order | None, table: Table) -> Block:
    """`by_element`, where an element may have two columns or none."""
    m, width = block.numbers.shape

    def describe(index: int) -> tuple[str, str]:
        row, member = divmod(index, width)
        name = family.name(family.first[member], family.second[member])
        return name, f"in one column of {table.where(block.lines[row])}"

    items, elements = np.repeat(np.arange(m), width), np.tile(family.elements(order), m)
    shape = m, length_of(family, order)
    numbers, faults = scatter(block.numbers.ravel(), items, elements, shape, describe)
    return block._replace(numbers=numbers, faults=faults | block.faults)


def size_in(layout: Layout, length: int) -> int | None:
    """The n of a matrix that this many numbers hold in `layout`, if there is one."""
    if layout == "flat":
        return n if (n := math.isqrt(length)) ** 2 == length else None
    return size - 1 if (size := size_for(length)) else None


def unfold(rows: Floats, layout: Layout) -> Floats:
    """The matrices in `rows`, which has shape (m, n^2) or (m, n(n+1)/2)."""
    m, length = rows.shape
    if not (n := size_in(layout, length)):
        needs = "n^2" if layout == "flat" else "n(n+1)/2"
        raise InvalidInput(
            f"A row has {length:,} numbers, but the layout {layout} needs {needs}. If some of them "
            "are keys, set the option column or index_columns."
        )
    if layout == "flat":
        return rows.reshape(m, n, n)
    first, second = np.triu_indices(n)
    matrices = np.empty((m, n, n))
    matrices[:, first, second] = matrices[:, second, first] = rows
    return matrices


def with_unit_diagonal(matrices: Floats) -> Floats:
    """`matrices`, with ones on each diagonal that is all missing beside other numbers."""
    index = np.arange(matrices.shape[-1])
    hollow = np.flatnonzero(np.isnan(matrices[:, index, index]).all(axis=1))
    hollow = hollow[~np.isnan(matrices[hollow]).all(axis=(1, 2))]
    if len(hollow):
        matrices = matrices.copy()
        matrices[hollow[:, None], index, index] = 1
    return matrices
