"""Broadcasting solutions against their operands, without copying either."""

import math
from collections.abc import Mapping
from typing import TypeAlias

import numpy as np

from invgft._core.arrays import Floats
from invgft._core.errors import InvalidInput
from invgft._kernels.eigenbasis import ALIGNED, Index
from invgft._kernels.spectral.state import PLACES, TARGET

Shape: TypeAlias = tuple[int, ...]


def common_batch(batches: Mapping[str, Shape]) -> Shape:
    """The shape that the batch axes of the named arrays broadcast to."""
    if len(stretched := {batch for batch in batches.values() if batch}) <= 1:
        return stretched.pop() if stretched else ()  # the usual case, which a small call feels
    try:
        return np.broadcast_shapes(*batches.values())
    except ValueError:
        listed = ", and ".join(f"of {name}, {batch}" for name, batch in batches.items())
        raise InvalidInput(
            f"The batch axes {listed}, do not broadcast. "
            "Make them equal, or give one of them length 1."
        ) from None


def _rows_in(own: Shape, batch: Shape) -> Index:
    """For each item of `batch`, the row that it has in an array with the batch axes `own`."""
    return np.broadcast_to(np.arange(math.prod(own)).reshape(own), batch)


def shared_last(batch: Shape, of_z: Shape) -> list[int]:
    """The axes of `batch`, with those along which z stays the same moved to the back."""
    padded = (1,) * (len(batch) - len(of_z)) + of_z
    return sorted(range(len(batch)), key=lambda axis: padded[axis] == 1)


def index_for(batch: Shape, of_z: Shape, *of_operands: Shape) -> Index:
    """The places of each item, as the kernels take them. Items that share a z follow each other."""
    items = math.prod(batch)
    if all(math.prod(own) in (1, items) for own in (of_z, *of_operands)):
        return ALIGNED
    axes, index = shared_last(batch, of_z), np.zeros((items, PLACES), np.intp)
    for place, own in (*enumerate((of_z, *of_operands)), (TARGET, batch)):
        index[:, place] = _rows_in(own, batch).transpose(axes).ravel()
    return index


def summed_to(values: Floats, shape: Shape) -> Floats:
    """The gradient in an array of `shape`, from that in the same array after broadcasting."""
    added = values.ndim - len(shape)
    stretched = (added + k for k, size in enumerate(shape) if size != values.shape[added + k])
    return np.asarray(values.sum(axis=(*range(added), *stretched))).reshape(shape)
