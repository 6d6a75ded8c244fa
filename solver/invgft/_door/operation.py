"""What an operation is. The route, its schema, the worker's call and the client follow from it."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from invgft._core.options import check_choice
from invgft._core.vecl import matrix_size
from invgft._forward.forward import check_square

Fields: TypeAlias = Mapping[str, Any]
"""Arrays, or lists, by name, with one entry for each item along their first axis."""


def item_shape(axes: str, n: int) -> tuple[int, ...]:
    """The shape that the letters stand for: n, and d for n (n - 1) / 2."""
    return tuple(n if axis == "n" else n * (n - 1) // 2 for axis in axes)


class Input(NamedTuple):
    """An array that an operation takes. Axes before the `axes` of one item are batch axes."""

    axes: str
    help: str
    required: bool = True

    def size(self, name: str, shape: tuple[int, ...]) -> int:
        """The n that an array of this shape stands for."""
        if self.axes == "d":
            return matrix_size(shape[-1])
        check_square(shape, name=name)
        return shape[-1]


class Field(NamedTuple):
    """Something that an operation gives for each item."""

    help: str
    axes: str = ""
    blank: Any = math.nan  # its value, and thus its type, for an item that could not be worked on
    choices: tuple[str, ...] = ()
    when: str | None = None  # the option that asks for it


@dataclass(frozen=True, kw_only=True, eq=False)
class Operation:
    """A function of a batch, in which the answer for an item depends on that item alone.

    The first input sets n. `compute(arrays, options)` runs on a worker, where each input has m
    rows or one row that stands for all. It reports a bad item in `status` and `reason`, and never
    raises for one. `seconds(n, options)` estimates one item, and `operand_seconds(n)` one whose
    first input is that of the item before. `check(n, options)` raises if the two do not fit.
    """

    name: str
    path: str
    summary: str
    inputs: Mapping[str, Input]
    options: type[Any]
    fields: Mapping[str, Field]
    compute: Callable[[Fields, Any], Fields]
    seconds: Callable[[int, Any], float]
    operand_seconds: Callable[[int], float] | None = None
    check: Callable[[int, Any], None] = lambda n, options: None
    example: Mapping[str, Any]

    def __post_init__(self) -> None:
        _DEFINED[self.name] = self

    def __reduce__(self) -> tuple[Any, ...]:
        """An operation travels to a worker by its name."""
        return _defined, (self.name,)

    @cached_property
    def outputs(self) -> tuple[str, ...]:
        """The large fields, which a request may pick from."""
        return tuple(name for name, field in self.fields.items() if field.axes)

    @cached_property
    def diagnostics(self) -> tuple[str, ...]:
        """The fields that always come."""
        return tuple(name for name in self.fields if name not in self.outputs)

    def select(self, options: Any, outputs: Any = None) -> tuple[str, ...]:
        """The fields of a reply, given `outputs` as a list of names or as one text with commas."""
        if outputs is None:
            outputs = self.outputs
        else:
            outputs = outputs.tolist() if isinstance(outputs, np.ndarray) else outputs
            if isinstance(outputs, str):
                outputs = outputs.replace(",", " ").split()
            for name in outputs if isinstance(outputs, list | tuple) else [outputs]:
                check_choice("output", name, self.fields)
        return tuple(
            name
            for name, field in self.fields.items()
            if (not field.axes or name in outputs)
            and (field.when is None or getattr(options, field.when))
        )

    def blanks(self, names: tuple[str, ...], n: int, count: int, reason: str) -> Fields:
        """The named fields for `count` items that could not be worked on."""
        values = {name: self.fields[name].blank for name in names} | {"reason": reason}
        return {
            name: [value] * count
            if isinstance(value, list)
            else np.full((count, *item_shape(self.fields[name].axes, n)), value)
            for name, value in values.items()
        }


_DEFINED: dict[str, Operation] = {}


def _defined(name: str) -> Operation:
    return _DEFINED[name]
