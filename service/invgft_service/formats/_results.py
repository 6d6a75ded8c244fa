"""A result in the two shapes that the writers take: a table, or an array for each field."""

import math
import mmap
import tempfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from invgft._operations import Order, matrix_size
from invgft._operations.labels import STATUS, Labels, Texts, pair_names, words
from invgft_service.formats import codec
from invgft_service.formats._arrays import KEY_PREFIX, Array

_BLOCK_CELLS = 1 << 18


class ResultPart(NamedTuple):
    """Consecutive items of a result. Every array has one row for each."""

    fields: Mapping[str, Array]
    keys: Mapping[str, Texts]


class Sheet(NamedTuple):
    """A result as a table.

    Attributes:
        names: Those of the columns.
        keys: The first columns, by the names that they came with.
        has_header: False for one bare matrix, which needs no names.
        row_count: With the header.
        blocks: At least one. Each is a list of arrays with two axes, to be set side by side.
    """

    names: list[str]
    keys: list[str]
    has_header: bool
    row_count: int
    blocks: Iterator[list[Array]]


@dataclass(frozen=True)
class ResultFile:
    """What a writer is given. The attributes are the arguments of `encode`."""

    parts: Iterable[ResultPart]
    shape: tuple[int, ...]
    labels: Labels
    order: Order
    key_types: Mapping[str, str]
    scratch: Path | None

    def sheet(self) -> Sheet:
        """The table that the readers take back with its labels and keys.

        A z is a row under the names of its pairs. A C is n rows, stacked as pandas stacks them.
        Any other fields follow, beginning with the status.
        """
        first = next(parts := iter(self.parts))
        fields = sorted(first.fields, key=lambda name: (name not in ("C", "z"), name != STATUS))
        stacked = "C" in fields
        n = next((first.fields[name].shape[1] for name in ("C", "x") if name in fields), 0)
        variables = list(self.labels or (f"V{i + 1}" for i in range(n)))
        main, others = list[str](), list[str]()
        for name in fields:
            if name == "z":
                size = matrix_size(first.fields[name].shape[1])
                main += pair_names(size, self.labels, self.order)
            elif name == "C":
                main += variables
            elif name == "x" and not stacked:
                others += [f"x_{variable}" for variable in variables]
            else:
                others.append(name)
        has_header = bool(fields != ["C"] or self.shape or self.labels or first.keys)
        numbered = stacked and self.shape != () and not first.keys
        keys = [*first.keys, *["item"] * numbered, *["variable"] * (stacked and has_header)]
        keys = words.distinct(keys, main)
        names = keys + main + words.distinct(others, keys + main)
        item_rows = n if stacked else 1

        def blocks() -> Iterator[list[Array]]:
            done, most = 0, max(1, _BLOCK_CELLS // max(1, item_rows * len(names)))
            for part in _cut(chain([first], parts), most):
                count = len(part.fields[fields[0]])
                columns = [*part.keys.values(), *[np.arange(done, done + count)] * numbered]
                block = [_as_rows(column, item_rows) for column in columns]
                if stacked and has_header:
                    block.append(np.tile(variables, count)[:, None])
                yield block + [_as_rows(part.fields[name], item_rows) for name in fields]
                done += count

        row_count = has_header + item_rows * math.prod(self.shape)
        return Sheet(names, list(first.keys), has_header, row_count, blocks())

    def arrays(self) -> dict[str, codec.Pieces]:
        """Each field and key over the whole batch, then the labels, the order and the failures."""
        parts = self.parts if isinstance(self.parts, Sequence) else self._parked()
        fields, keys = zip(*parts, strict=True)
        arrays = {name: _Column(fields, name).over(self.shape) for name in fields[0]}
        for name in keys[0]:
            arrays[KEY_PREFIX + name] = _Column(keys, name).over((math.prod(self.shape),))
        facts: dict[str, Any] = {"labels": self.labels} if self.labels else {}
        facts["order"] = self.order
        if "reason" in arrays:
            facts["failed"] = sum(np.count_nonzero(each != "") for each in arrays["reason"].pieces)
        return arrays | {name: codec.whole(value) for name, value in facts.items()}

    def _parked(self) -> list[ResultPart]:
        """The parts of an iterator in a mapped file, since each field needs a pass over all."""
        ahead = list(islice(parts := iter(self.parts), 2))
        if len(ahead) == 1:
            return ahead
        with tempfile.TemporaryFile(dir=self.scratch) as file:

            def park(array: Array) -> slice:
                file.write(bytes(-file.tell() % 8))  # an array that is aligned needs no copy
                return slice(file.tell(), file.tell() + file.write(codec.dump_npy(array)))

            places = [
                [{name: park(array) for name, array in arrays.items()} for arrays in part]
                for part in chain(ahead, parts)
            ]
            file.flush()
            view = memoryview(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ))
        return [
            ResultPart(
                *({name: codec.load_npy(view[at]) for name, at in each.items()} for each in part)
            )
            for part in places
        ]


@dataclass(frozen=True)
class _Column:
    """One field or key of each part. A part may load it anew whenever it is asked."""

    sources: Sequence[Mapping[str, Array]]
    name: str

    def __iter__(self) -> Iterator[Array]:
        return (source[self.name] for source in self.sources)

    def over(self, batch: tuple[int, ...]) -> codec.Pieces:
        dtype = np.result_type(*{piece.dtype for piece in self})  # strings differ in width
        return codec.Pieces(batch + self.sources[0][self.name].shape[1:], dtype, self)


def _cut(parts: Iterable[ResultPart], most: int) -> Iterator[ResultPart]:
    for part in parts:
        part = ResultPart(*map(dict, part))  # so that each array is loaded once
        for start in range(0, max(1, *map(len, part.fields.values())), most):
            rows = slice(start, start + most)
            yield ResultPart(
                *({name: array[rows] for name, array in each.items()} for each in part)
            )


def _as_rows(values: Array, item_rows: int) -> Array:
    """A field with two axes, in a table that gives each item so many rows."""
    if values.ndim == 1:
        return np.repeat(values, item_rows)[:, None]
    return values.reshape(len(values) * item_rows, math.prod(values.shape[1:]) // item_rows)
