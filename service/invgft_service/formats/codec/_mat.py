"""A large array as a variable of a MAT file of version 5. SciPy would hold several copies of it."""

import math
import struct
from collections.abc import Iterator

import numpy as np

from invgft_service.formats.codec._npy import bytes_as
from invgft_service.formats.codec._npz import Pieces

_INT8, _INT32, _UINT32, _DOUBLE, _MATRIX = 1, 5, 6, 9, 14  # the types of elements
_DOUBLE_CLASS = 6
_SLAB_BYTES = 64 << 20


def stream_mat_variable(name: str, array: Pieces) -> Iterator[bytes]:
    """The variable for a float64 array that has two axes or more, and is not empty.

    MAT wants the first axis to run fastest. So each pass over the pieces gathers a slab: a few
    elements of every item.
    """
    item = next(iter(array.pieces)).shape[1:]
    batch, nbytes = array.shape[: len(array.shape) - len(item)], 8 * math.prod(array.shape)
    head = _element(_UINT32, struct.pack("II", _DOUBLE_CLASS, 0))
    head += _element(_INT32, np.array(array.shape, np.int32).tobytes())
    head += _element(_INT8, name.encode()) + struct.pack("II", _DOUBLE, nbytes)
    yield struct.pack("II", _MATRIX, len(head) + nbytes) + head
    elements = np.arange(math.prod(item)).reshape(item).ravel("F")
    for chosen in np.array_split(elements, min(len(elements), math.ceil(nbytes / _SLAB_BYTES))):
        slab = np.concatenate([each.reshape(-1, len(elements))[:, chosen] for each in array.pieces])
        yield from map(bytes, bytes_as(slab.reshape(*batch, -1).T, array.dtype))


def _element(kind: int, content: bytes) -> bytes:
    return struct.pack("II", kind, len(content)) + content + bytes(-len(content) % 8)
