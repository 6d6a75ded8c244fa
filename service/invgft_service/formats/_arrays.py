"""Vectors and matrices from named arrays, as NPY, NPZ, MAT and JSON hold them."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import repeat
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from invgft import InvalidInput
from invgft._operations import Floats, as_floats, as_real, as_start, check_square, matrix_size
from invgft._operations.labels import (
    ArrowFileTable,
    Batch,
    Labels,
    Table,
    Texts,
    as_texts,
    check_length,
    check_order,
    layout_remedy,
    one_column_note,
    refusing_matrices,
    size_for,
    text_of,
    unfold,
)
from invgft_service.formats._format import BATCH_NUMBERS, InputFile, Reading

KEY_PREFIX = "keys/"
_COMMAND_FOR = {"z": "inverse", "C": "forward"}
_LAST = "Set the option batch_axis to 'last'."
_COLUMN_BYTES = 1000  # that the objects of a table's column take

Array: TypeAlias = NDArray[Any]


class Stored(NamedTuple):
    """An array that has not been read yet.

    `whole` gives all of it, and may be called for each chunk. `elements`, where a format has it,
    opens a function that reads the next so many elements in C order, in bounded memory.
    """

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    whole: Callable[[], Array]
    elements: Callable[[], Callable[[int], Array]] | None = None

    @classmethod
    def of(cls, array: Array) -> "Stored":
        """An array that is in memory already."""
        return cls(array.shape, array.dtype, lambda: array)

    def arranged(self, arrange: Callable[[Array], Array]) -> "Stored":
        """The same numbers with their axes moved."""
        shape = arrange(np.broadcast_to(np.int8(0), self.shape)).shape
        return Stored(shape, self.dtype, lambda: arrange(self.whole()))

    def chunks(self, batch: tuple[int, ...], size: int) -> Iterator[Array]:
        """Its items, `size` at a time. An empty batch gives one empty chunk."""
        item, total = self.shape[len(batch) :], math.prod(batch)
        read = self.elements() if self.elements else None
        for start in range(0, max(1, total), size):
            count = min(size, total - start)
            if read:
                yield read(count * math.prod(item)).reshape(count, *item)
            elif len(batch) == 1:
                yield self.whole()[start : start + count]
            elif total <= size:
                yield self.whole().reshape(count, *item)
            else:
                yield self.whole()[np.unravel_index(np.arange(start, start + count), batch)]


@dataclass(frozen=True)
class Archive:
    """The arrays of a file by name, and the options that it sets."""

    arrays: Mapping[str, Stored]
    options: Mapping[str, Any] = field(default_factory=dict)
    matlab: bool = False  # a vector has two axes there, and may be a column

    def choose(self, usual: str, variable: str | None) -> Stored:
        """The array that `variable` names, or else the `usual` one, or else the only one."""
        numeric = [name for name, array in self.arrays.items() if array.dtype.kind in "fiu"]
        large = [name for name in numeric if math.prod(self.arrays[name].shape) != 1]
        name, found = variable or usual, large or numeric or list(self.arrays)
        if name not in self.arrays:
            if variable or len(found) != 1 or found[0] in _COMMAND_FOR:
                raise absent(usual, variable, list(self.arrays))
            name = found[0]
        as_real(np.empty(0, self.arrays[name].dtype), name)
        return self.arrays[name]

    def labels(self, n: int | None = None) -> Labels:
        """The array called labels, which must have n names."""
        if (stored := self.arrays.get("labels")) is None:
            return None
        if n is not None and math.prod(stored.shape) != n:
            raise InvalidInput(
                f"The file has {math.prod(stored.shape):,} labels for {n} variables. "
                "Give one for each."
            )
        return tuple(_texts(stored.whole().ravel()).tolist())


def absent(usual: str, variable: str | None, names: list[str]) -> InvalidInput:
    """The refusal of a file that holds these `names`, and not the array that was wanted."""
    if not names:
        return InvalidInput(f"The file holds no plain array. Save the numbers as {usual}.")
    purpose = [
        f", and seems meant for {_COMMAND_FOR[name]}" for name in _COMMAND_FOR if name in names
    ]
    return InvalidInput(
        f"The file holds {', '.join(names):.200}, but no {variable or usual:.60}"
        f"{purpose[0] if purpose and not variable else ''}. "
        "Name the array to read with the option variable."
    )


def vectors_in(archive: Archive, given: InputFile) -> Iterator[Batch]:
    """The vectors of an archive."""
    reading = given.reading
    z, notes = archive.choose("z", reading.variable or reading.column), []
    keyed = any(name.startswith(KEY_PREFIX) for name in archive.arrays)
    column = len(z.shape) == 2 and z.shape[0] > 1 and z.shape[1] == 1
    if z.shape == (0,):
        n = _size_of_nothing(archive, reading)
        z = Stored.of(np.empty((0, n * (n - 1) // 2)))
    elif column and not reading.batch_axis and not keyed and "status" not in archive.arrays:
        if reading.n != 2 if reading.n else archive.matlab:
            check_length(z.shape[0], reading.n, "For 2 x 2 matrices, set the option n to 2.")
            notes += [] if reading.n else [one_column_note(z.shape[0])]
            z = z.arranged(np.ravel)
        elif not reading.n and (n := size_for(z.shape[0]) or 0):
            notes.append(f"Read shape {z.shape} as a batch with n = 2. For one z, set n to {n}.")
    elif not z.shape or (archive.matlab and z.shape[:-1] == (1,) and not keyed):
        z = z.arranged(np.ravel)
    elif reading.batch_axis == "last":
        z = z.arranged(lambda array: np.moveaxis(array, 0, -1))
    check_length(z.shape[-1], reading.n, _LAST if z.shape[1:] and size_for(z.shape[0]) else "")
    batches = _batches(archive, z, z.shape[:-1], matrix_size(z.shape[-1]), given, notes)
    return batches if reading.n else refusing_matrices(batches)


def matrices_in(archive: Archive, given: InputFile) -> Iterator[Batch]:
    """The matrices of an archive."""
    reading = given.reading
    C = archive.choose("C", reading.variable or reading.column)
    if reading.layout:
        return _unfolded(archive, C, given)
    if C.shape == (0,):
        C = Stored.of(np.empty((0, *[_size_of_nothing(archive, reading)] * 2)))
    elif reading.batch_axis == "last" and len(C.shape) > 2:
        C = C.arranged(lambda array: np.moveaxis(array, (0, 1), (-2, -1)))
    elif reading.batch_axis is None and _is_cube_with_batch_last(C):
        raise InvalidInput(
            f"C has shape {C.shape}, and is symmetric only with the batch last, as R and MATLAB "
            f"keep it, but shape (m, n, n) is expected. {_LAST}"
        )
    try:
        check_square(C.shape, _LAST)
    except InvalidInput as error:
        raise InvalidInput(f"{error}{layout_remedy(C.shape[-1]) if C.shape else ''}") from None
    check_order(C.shape[-1], reading.n)
    return _batches(archive, C, C.shape[:-2], C.shape[-1], given)


def _unfolded(archive: Archive, C: Stored, given: InputFile) -> Iterator[Batch]:
    """The matrices of an array that has one in each row, in the layout that was named."""
    reading = given.reading
    assert reading.layout
    if not C.shape or (archive.matlab and 1 in C.shape):
        C = C.arranged(np.ravel)
    elif reading.batch_axis == "last":
        C = C.arranged(lambda array: np.moveaxis(array, 0, -1))
    n = unfold(np.empty((0, C.shape[-1])), reading.layout).shape[-1]
    check_order(n, reading.n)
    for batch in _batches(archive, C, C.shape[:-1], n, given):
        yield replace(batch, values=unfold(batch.values, reading.layout), x0=None)


def table_of(archive: Archive, given: InputFile) -> Table:
    """An array with two axes as a table, with its keys first."""
    import pyarrow as pa

    array = archive.choose(given.usual, given.reading.variable)
    if len(array.shape) != 2:
        raise InvalidInput(f"The array has shape {array.shape}, but a table has two axes.")
    rows, n = array.shape
    given.check_size("the table", (8 * rows + _COLUMN_BYTES) * n)
    keys = _keys(archive, (rows,))
    columns = [
        *(_texts(key.whole().ravel()) for key in keys.values()),
        *as_floats(array.whole(), "The array").T,
    ]
    table = pa.table(columns, names=[*keys, *(archive.labels(n) or map(str, range(n)))])
    return ArrowFileTable(iter([table]), rows, given.check_size)


def _size_of_nothing(archive: Archive, reading: Reading) -> int:
    if n := reading.n or len(archive.labels() or ()):
        return n
    raise InvalidInput("The batch is empty, and does not show its size. Set the option n.")


def _is_cube_with_batch_last(C: Stored) -> bool:
    if len(C.shape) != 3 or len(set(C.shape)) > 1 or math.prod(C.shape) > BATCH_NUMBERS:
        return False
    cube = C.whole()
    with np.errstate(all="ignore"):
        return np.allclose(cube, cube.swapaxes(0, 1)) and not np.allclose(cube, cube.swapaxes(1, 2))


def _batches(
    archive: Archive,
    main: Stored,
    batch: tuple[int, ...],
    n: int,
    given: InputFile,
    notes: Sequence[str] = (),
) -> Iterator[Batch]:
    item = main.shape[len(batch) :]
    keys = _keys(archive, batch)
    item_bytes = 8 * max(1, math.prod(item)) + sum(key.dtype.itemsize for key in keys.values())
    given.check_size("one item", item_bytes)
    size = max(1, 8 * BATCH_NUMBERS // item_bytes)
    labels, options = archive.labels(n), dict(archive.options)
    order = archive.arrays.get("order")
    if order and order.dtype.kind == "U" and math.prod(order.shape) == 1:
        options["order"] = order.whole().item()
    starts = _starts(archive, main.shape, size) if len(item) == 1 else repeat(None)
    columns = {name: key.chunks(key.shape, size) for name, key in keys.items()}
    for chunk, x0 in zip(main.chunks(batch, size), starts, strict=False):
        with np.errstate(all="ignore"):  # a long double may overflow, and is then refused as such
            values = np.require(chunk, np.float64, ["C", "W", "E"])
        found = {name: _texts(next(column)) for name, column in columns.items()}
        if x0 is not None:
            x0 = np.broadcast_to(x0, (len(values), n))
        yield Batch(values, batch, labels, found, notes=tuple(notes), x0=x0, options=options)


def _keys(archive: Archive, batch: tuple[int, ...]) -> dict[str, Stored]:
    keys = {
        name.removeprefix(KEY_PREFIX): array
        for name, array in archive.arrays.items()
        if name.startswith(KEY_PREFIX)
    }
    for name, key in keys.items():
        if math.prod(key.shape) != math.prod(batch):
            raise InvalidInput(
                f"The key {name!r:.60} has {math.prod(key.shape):,} entries for "
                f"{math.prod(batch):,} items. Give one for each."
            )
    return keys


def _starts(archive: Archive, z_shape: tuple[int, ...], size: int) -> Iterator[Floats | None]:
    """The x0 of each chunk of z: a row for each item, or one for all."""
    if (x0 := archive.arrays.get("x0")) is None:
        return repeat(None)
    if archive.matlab and len(x0.shape) == 2 and 1 in x0.shape:
        x0 = x0.arranged(np.ravel)
    if x0.shape == (*z_shape[:-1], matrix_size(z_shape[-1])):
        return (as_floats(chunk, "x0") for chunk in x0.chunks(z_shape[:-1], size))
    as_start(x0.whole(), z_shape)
    return repeat(as_floats(x0.whole(), "x0"))


def _texts(array: Array) -> Texts:
    if array.dtype.kind == "S":
        array = np.strings.decode(array, "utf-8", "replace")
    elif array.dtype.kind == "M":
        array = np.datetime_as_string(array, "auto")
    elif array.dtype.kind == "U" and array.size:
        points = np.ascontiguousarray(array).view(array.dtype.byteorder + "u4")
        if ((points > 0x10FFFF) | (points >> 11 == 0xD800 >> 11)).any():
            raise InvalidInput("A label or key is not valid Unicode. Save the file again.")
    ending = ".0" if array.dtype.kind == "f" else ""  # MATLAB keeps identifiers as doubles
    return as_texts([text_of(value).removesuffix(ending) for value in array.tolist()])
