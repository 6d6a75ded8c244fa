"""NPY and NPZ files, whose arrays are read a chunk at a time."""

import io
from collections.abc import Callable, Iterator
from functools import cache, partial
from itertools import chain
from typing import IO

import numpy as np

from invgft import InvalidInput
from invgft_service.formats import codec
from invgft_service.formats._arrays import Archive, Array, Stored
from invgft_service.formats._format import Format, InputFile
from invgft_service.formats._results import ResultFile
from invgft_service.formats.codec._npy import MAGIC, read_array
from invgft_service.formats.codec._npz import members_of, open_member


def _read_npy(given: InputFile) -> Archive:
    def opened() -> tuple[IO[bytes], codec.Header]:
        return (file := given.rewound()), codec.read_header(file.read, given.size)

    (file, header), stored = opened(), _stored(given, "the array", opened)
    if header.nbytes and isinstance(getattr(file, "raw", None), io.FileIO):
        # Mapped anew for each chunk, so that the pages already read are let go.
        place = header.length, header.shape, header.order
        stored = stored._replace(whole=partial(np.memmap, file, header.dtype, "r", *place))
    return Archive({"The array": stored}, header.options)


def _read_npz(given: InputFile) -> Archive:
    if not all(name.endswith(".npy") for name in given.members):
        raise InvalidInput(
            "This ZIP archive is neither NPZ nor XLSX, and holds several files. Unpack it."
        )
    return Archive(
        {
            name: _stored(given, f"{name:.60}", partial(open_member, given.archive, member))
            for name, member in members_of(given.archive).items()
        }
    )


def _stored(
    given: InputFile, name: str, opened: Callable[[], tuple[IO[bytes], codec.Header]]
) -> Stored:
    """The array of which `opened` gives the header, and a stream that stands just after it."""
    _, header = opened()

    @cache
    def whole() -> Array:
        given.check_size(f"{name} whole", header.nbytes)
        return read_array(*opened())

    def elements() -> Callable[[int], Array]:
        stream, _ = opened()
        return lambda count: read_array(stream, header._replace(shape=(count,)))

    in_order = header.order == "C" or len(header.shape) < 2
    return Stored(header.shape, header.dtype, whole, elements if in_order else None)


def _write_npy(result: ResultFile) -> Iterator[codec.Buffer]:
    """The first array of the result, which is all that NPY can hold."""
    fields = next(parts := iter(result.parts)).fields
    name = next((name for name in fields if fields[name].ndim > 1), next(iter(fields)))
    if (first := fields[name]).dtype.kind == "U":
        raise InvalidInput(f"NPY holds one array of numbers, which {name} is not. Choose NPZ.")
    by_rows = name == "z" and result.order == "row"
    yield codec.header_for(result.shape + first.shape[1:], first.dtype, by_rows)
    for piece in chain([first], (part.fields[name] for part in parts)):
        yield from codec.bytes_as(piece, first.dtype)


def _write_npz(result: ResultFile) -> Iterator[codec.Buffer]:
    return filter(len, codec.npz_pieces(result.arrays().items()))


NPY = Format(
    "npy", "application/x-npy", lambda given: given.head.startswith(MAGIC), _read_npy, _write_npy
)
NPZ = Format("npz", "application/x-npz", lambda given: bool(given.members), _read_npz, _write_npz)
