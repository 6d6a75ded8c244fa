"""What an operation is. Routes, jobs, tables and the client all follow from this description."""

import math
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, SupportsIndex, TypeAlias

import numpy as np

from invgft._blocks.pattern import as_groups
from invgft._core.arrays import Floats, as_real
from invgft._core.options import check_choice
from invgft._core.result import Result, lazy
from invgft._core.vecl import matrix_size
from invgft._forward.forward import check_square
from invgft._tables.arguments import matrices_fault

if TYPE_CHECKING:
    from invgft._operations.remote import Remote

Fields: TypeAlias = Mapping[str, Any]
"""Arrays, or lists, by name, with one entry for each item along their first axis."""


Extents: TypeAlias = tuple[tuple[str, tuple[int, ...]], ...]
"""The shape that each letter other than n and d stands for in some call."""


def item_shape(axes: str, n: int, extents: Extents = ()) -> tuple[int, ...]:
    """The shape of one item, from the letters of its axes.

    d is n (n - 1) / 2. L is a length that does not follow from n, and M is L + 1. Any other letter
    belongs to a coefficient, which is a number, a vector of one, or a vector of d.
    """
    shapes = {"n": (n,), "d": (n * (n - 1) // 2,), **dict(extents)}
    return tuple(size for axis in axes for size in shapes[axis])


class Input(NamedTuple):
    """An array that an operation takes. Axes before the `axes` of one item are batch axes."""

    axes: str
    help: str
    required: bool = True
    groups: bool = False  # it puts each variable in one of n groups, and has no batch axes

    @property
    def coefficient(self) -> bool:
        """Whether one number may stand for a whole vector."""
        return _is_coefficient(self.axes)

    @property
    def ndim(self) -> int:
        """The fewest axes that one item has."""
        return 0 if self.coefficient else len(self.axes)

    def array(self, values: Any, name: str) -> Any:
        """Plain `values` as real numbers. Groups become their rows in the table of values."""
        array = as_groups(values) if self.groups else as_real(values, name)
        return np.atleast_1d(array) if self.ndim else array

    def size(self, name: str, shape: tuple[int, ...]) -> int:
        """The n that a first input of this shape stands for."""
        if self.axes == "d":
            return matrix_size(shape[-1])
        check_square(shape, name=name)
        return shape[-1]

    def extents(self, n: int, shape: tuple[int, ...]) -> dict[str, tuple[int, ...]]:
        """What an array of this shape says about the letters that n leaves open."""
        if self.coefficient:
            return {self.axes: shape[-1:] if shape[-1:] in ((), (1,)) else item_shape("d", n)}
        if self.axes.startswith("L"):
            length = shape[-len(self.axes)] if len(shape) >= len(self.axes) else 1
            return {"L": (length,), "M": (length + 1,)}
        return {}


def _is_coefficient(axes: str) -> bool:
    return not set(axes) <= set("ndLM")


class Field(NamedTuple):
    """Something that an operation gives for each item."""

    help: str
    axes: str = ""
    blank: Any = math.nan  # its value, and thus its type, for an item that could not be worked on
    choices: tuple[str, ...] = ()
    when: str | None = None  # the option that asks for it

    @property
    def ndim(self) -> int:
        """The fewest axes that it has for one item."""
        return 0 if _is_coefficient(self.axes) else len(self.axes)

    @property
    def labelled(self) -> bool:
        """Whether it is a number or an array over variables or pairs, and so keeps labels."""
        return isinstance(self.blank, float) and set(self.axes) <= set("nd")


class Compute(Protocol):
    """The one signature of all operations. A bad item gets a status and a reason, and no error.

    `arrays` holds the inputs by name, as C-ordered float64 arrays whose shapes agree. Each has m
    rows, or one row that stands for all, as groups always do. It may also hold two hints.
    "labels" names the variables, for the reasons. "shared" names the inputs whose one row also
    serves other chunks of the batch, so that no answer depends on how the batch was cut.

    The result has m rows in each field. `threads` is the most cores to use, and None is all.
    """

    def __call__(self, arrays: Fields, options: Any, threads: int | None = 1) -> Fields: ...


async def _plain_call(remote: "Remote", /, **given: Any) -> Any:
    returns, fields = remote.operation.returns, await remote.fields(**given)
    if isinstance(returns, str):
        return getattr(remote.result(Result, fields), returns)
    return remote.result(returns, fields)


@dataclass(frozen=True, kw_only=True, eq=False)
class Operation:
    """A function of a batch, in which the answer for an item depends on that item alone.

    Attributes:
        name: That of the library's function, and of the client's method.
        path: Where it is served over HTTP.
        inputs: The first one sets n.
        options: A subclass of BaseOptions.
        returns: The class of the client's result, or the one field that it returns.
        call: The client's method, if that has more to do. It gets a `Remote`, and the arguments
            of the library's function by name.
        seconds: From n and the options, an estimate for one item.
        seconds_per_length: What each place along an axis L adds to that.
        operand_seconds: From n, that for an item whose first input is that of the item before.
        check: Raises if n and the options do not fit.
        example: The required inputs and options of one item.
    """

    name: str
    path: str
    summary: str
    inputs: Mapping[str, Input]
    options: type[Any]
    fields: Mapping[str, Field]
    compute: Compute
    returns: type[Result] | str = Result
    call: Callable[..., Awaitable[Any]] = _plain_call
    seconds: Callable[[int, Any], float]
    seconds_per_length: Callable[[int, Any], float] | None = None
    operand_seconds: Callable[[int], float] | None = None
    check: Callable[[int, Any], None] | None = None
    example: Mapping[str, Any]

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        """One of the definitions travels to a worker by its name."""
        defined = _definitions().get(self.name) is self
        return (_named, (self.name,)) if defined else super().__reduce_ex__(protocol)

    @lazy
    def outputs(self) -> tuple[str, ...]:
        """The large fields, which a request may pick from."""
        return tuple(name for name, field in self.fields.items() if field.axes)

    @lazy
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

    def mistake_in(self, arrays: Fields) -> str:
        """Why the first input cannot be meant as it is. Empty if it can."""
        name, spec = next(iter(self.inputs.items()))
        return matrices_fault(arrays[name], name) if spec.axes == "d" and name in arrays else ""

    def blanks(
        self, names: tuple[str, ...], n: int, count: int, reason: str, extents: Extents = ()
    ) -> Fields:
        """The named fields for `count` items that could not be worked on."""
        values = {name: self.fields[name].blank for name in names} | {"reason": reason}
        return {
            name: [value] * count
            if isinstance(value, list)
            else np.full((count, *item_shape(self.fields[name].axes, n, extents)), value)
            for name, value in values.items()
        }


def _definitions() -> Mapping[str, Operation]:
    from invgft._operations.definitions import OPERATIONS  # which imports this module

    return OPERATIONS


def _named(name: str) -> Operation:
    return _definitions()[name]


def same_rows(arrays: Fields, name: str) -> tuple[Floats, Floats | None]:
    """The named input and x0, with as many rows as each other."""
    values, x0 = arrays[name], arrays.get("x0")
    if x0 is None or len(x0) == len(values):
        return values, x0
    m = max(len(values), len(x0))
    return np.repeat(values, m // len(values), axis=0), np.repeat(x0, m // len(x0), axis=0)
