"""A request once it is decoded: an operation, its options, and arrays whose shapes agree."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from invgft import InvalidInput
from invgft._operations import Extents
from invgft_service.formats.codec import TooLarge
from invgft_service.operations import Operation, item_shape

Arrays = Mapping[str, NDArray[Any]]

MAX_MIXED = 100_000  # items of mixed sizes are sorted and answered one by one, in Python
_MAX_BATCH_AXES = 8


@dataclass(slots=True)
class Group:
    """Items of one size. Each column has a row for every item; a shared input has one for all."""

    n: int
    count: int
    columns: Arrays
    shared: Mapping[str, Any]
    places: Sequence[int] | None = None  # in a batch of mixed sizes
    fault: str = ""  # why its items cannot be worked on
    extents: Extents = ()  # of the axes that n leaves open


@dataclass(slots=True)
class Call:
    """The work that a request asks for."""

    options: Any
    wanted: tuple[str, ...]  # the fields of the reply
    shape: tuple[int, ...]  # of the batch; () for one item
    groups: list[Group]
    extras: dict[str, Any] = field(default_factory=dict)  # passed through to the reply
    faults: Mapping[int, str] = field(default_factory=dict)  # why items could not be read, by row

    @property
    def nbytes(self) -> int:
        """The size of the items."""
        return sum(array.nbytes for group in self.groups for array in group.columns.values())


def align(operation: Operation, arrays: Arrays, max_bytes: int) -> tuple[tuple[int, ...], Group]:
    """The shape of the batch, and its items as rows. Batch axes broadcast, as in NumPy."""
    n, extents, batches = _check_shapes(operation, {name: a.shape for name, a in arrays.items()})
    shape = _broadcast(batches)
    count = math.prod(shape)
    if not count and math.prod(filter(None, shape)) > MAX_MIXED:  # JSON spells out every list
        raise InvalidInput(f"The batch has the axes {shape}, and so no items. Flatten it.")
    columns, shared = {}, {}
    for name, array in arrays.items():
        item = array.shape[len(batches[name]) :]
        rows = math.prod(batches[name])
        if operation.inputs[name].groups:
            shared[name] = _checked_groups(array, n)
        elif rows == count and array.ndim:
            columns[name] = array.reshape(count, *item)
        elif rows == 1:
            shared[name] = array.reshape(1, *item)
        elif count * max(1, math.prod(item)) * array.itemsize > max_bytes:
            raise TooLarge(
                f"{name} would take over the limit of {max_bytes:,} bytes once it is repeated "
                f"along the batch axes {shape}. Send the batch in parts."
            )
        else:
            columns[name] = np.broadcast_to(array, shape + item).reshape(count, *item)
    return shape, Group(n, count, columns, shared, extents=extents)


def _checked_groups(groups: NDArray[Any], K: int) -> NDArray[Any]:
    if groups.max() + 1 != K:
        raise InvalidInput(
            f"values is {K} x {K}, but groups has {groups.max() + 1} different labels. "
            "Pass one row and one column for each label."
        )
    return groups[None]


def sort_by_size(operation: Operation, items: Sequence[Arrays]) -> list[Group]:
    """A group for each size in a batch that mixes sizes. An impossible size fails on its own."""
    places: dict[tuple[Any, ...], list[int]] = {}
    for place, item in enumerate(items):
        places.setdefault(tuple(array.shape for array in item.values()), []).append(place)
    groups = []
    for members in places.values():
        shapes = {name: array.shape for name, array in items[members[0]].items()}
        try:
            n, extents, batches = _check_shapes(operation, shapes)
            if any(batches.values()):
                raise InvalidInput("This item is itself a batch. Send one flat list of items.")
        except InvalidInput as error:
            empty = tuple((axis, (0,)) for axis in _open_axes(operation))
            groups.append(Group(0, len(members), {}, {}, members, str(error), empty))
        else:
            columns = {name: np.stack([items[i][name] for i in members]) for name in shapes}
            groups.append(Group(n, len(members), columns, {}, members, extents=extents))
    return groups


def _open_axes(operation: Operation) -> set[str]:
    axes = "".join(spec.axes for spec in operation.inputs.values())
    axes += "".join(each.axes for each in operation.fields.values())
    return set(axes) - {"n", "d"}


def _check_shapes(
    operation: Operation, shapes: Mapping[str, tuple[int, ...]]
) -> tuple[int, Extents, dict[str, tuple[int, ...]]]:
    """The n and the other extents that the shapes agree on, and the batch axes of each."""
    first, *others = shapes
    spec = operation.inputs[first]
    n, extents = spec.size(first, shapes[first]), dict[str, tuple[int, ...]]()
    batches = {first: shapes[first][: -len(spec.axes)]}
    for name in others:
        spec, shape = operation.inputs[name], shapes[name]
        extents = spec.extents(n, shape) | extents
        item = item_shape(spec.axes, n, tuple(extents.items()))
        batches[name] = shape[: max(0, len(shape) - len(item))]
        if batches[name] + item != shape:
            sizes = " and ".join(f"{each} has shape {shapes[each]}" for each in batches)
            raise InvalidInput(
                (
                    f"{sizes}. "
                    if extents
                    else f"{name} has shape {shape}, but {first} has n = {n}. "
                )
                + f"Each item of {name} needs the shape {item}."
            )
    return n, tuple(extents.items()), batches


def _broadcast(batches: Mapping[str, tuple[int, ...]]) -> tuple[int, ...]:
    shapes = set(batches.values())
    if max(map(len, shapes)) > _MAX_BATCH_AXES:
        raise InvalidInput(f"The batch has more than {_MAX_BATCH_AXES} axes. Flatten it.")
    try:
        return shapes.pop() if len(shapes) == 1 else np.broadcast_shapes(*shapes)
    except ValueError:
        listed = " and ".join(f"{shape} in {name}" for name, shape in batches.items())
        raise InvalidInput(
            f"The batch axes do not match: {listed}. Give each the same number of items, or one."
        ) from None
