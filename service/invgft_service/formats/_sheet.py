"""A result as a table, laid out so that the readers take it back with its labels and keys.

A z is a row under the names of its pairs. A C is n rows, stacked as pandas stacks them. Any other
fields follow, beginning with the status.
"""

import math
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from invgft._operations import Order, matrix_size
from invgft._operations.labels import Labels, pair_names, words
from invgft_service.formats._model import Part
from invgft_service.formats._outline import STATUS

Slab = NDArray[Any]
"""Neighbouring columns of one type, as an array with two axes."""

_BLOCK_CELLS = 1 << 18


class Sheet(NamedTuple):
    """The names of the columns, and the rows in blocks. There is at least one block."""

    names: list[str]
    keys: list[str]  # the first columns, by the names that they came with
    headed: bool  # False for one bare matrix, which needs no names
    height: int
    blocks: Iterator[list[Slab]]

    def rows(self) -> Iterator[list[Any]]:
        """Each row as Python values."""
        for slabs in self.blocks:
            for pieces in zip(*(slab.tolist() for slab in slabs), strict=True):
                yield list(chain.from_iterable(pieces))


def lay_out(parts: Iterable[Part], shape: tuple[int, ...], labels: Labels, order: Order) -> Sheet:
    """The Sheet of a result with the batch axes `shape`."""
    first = next(parts := iter(parts))
    fields = sorted(first.fields, key=lambda name: (name not in ("C", "z"), name != STATUS))
    stacked = "C" in fields
    n = next((first.fields[name].shape[1] for name in ("C", "x") if name in fields), 0)
    variables = list(labels or (f"V{i + 1}" for i in range(n)))
    main, others = list[str](), list[str]()
    for name in fields:
        if name == "z":
            main += pair_names(matrix_size(first.fields[name].shape[1]), labels, order)
        elif name == "C":
            main += variables
        else:
            others += [f"x_{each}" for each in variables] if name == "x" and not stacked else [name]
    headed = not (fields == ["C"] and shape == () and not labels and not first.keys)
    numbered = stacked and shape != () and not first.keys
    keys = [*first.keys, *["item"] * numbered, *["variable"] * (stacked and headed)]
    keys = words.distinct(keys, main)
    names = keys + main + words.distinct(others, keys + main)
    repeats = n if stacked else 1

    def blocks() -> Iterator[list[Slab]]:
        done = 0
        for part in _cut(
            chain([first], parts), max(1, _BLOCK_CELLS // max(1, repeats * len(names)))
        ):
            count = len(part.fields[fields[0]])
            columns = [*part.keys.values(), *[np.arange(done, done + count)] * numbered]
            slabs = [np.repeat(column, repeats)[:, None] for column in columns]
            if stacked and headed:
                slabs.append(np.tile(variables, count)[:, None])
            for values in (part.fields[name] for name in fields):
                if values.ndim == 1:
                    slabs.append(np.repeat(values, repeats)[:, None])
                else:
                    slabs.append(
                        values.reshape(count * repeats, math.prod(values.shape[1:]) // repeats)
                    )
            done += count
            yield slabs

    height = headed + repeats * math.prod(shape)
    return Sheet(names, list(first.keys), headed, height, blocks())


def _cut(parts: Iterable[Part], size: int) -> Iterator[Part]:
    for part in parts:
        for start in range(0, max(1, *map(len, part.fields.values())), size):
            rows = slice(start, start + size)
            yield Part(*({name: array[rows] for name, array in each.items()} for each in part))
