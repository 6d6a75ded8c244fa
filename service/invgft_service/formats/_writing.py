"""Results in every format, as a stream of bytes that needs bounded memory."""

import math
import re
import secrets
import shutil
import tempfile
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from itertools import chain, islice
from pathlib import Path
from typing import IO, Any

import numpy as np
import orjson
from numpy.typing import NDArray

from invgft import InvalidInput
from invgft._operations import Order, check_choice
from invgft._operations.labels import Labels, text_of
from invgft._operations.labels import cells as _cells
from invgft_service.disk import sync_file
from invgft_service.formats import codec
from invgft_service.formats._arrays import KEY_PREFIX
from invgft_service.formats._mat import write_mat
from invgft_service.formats._model import MEDIA_TYPES, Part
from invgft_service.formats._sheet import Sheet, Slab, lay_out
from invgft_service.formats._xlsx import write_xlsx

_DELIMITERS = {"csv": ",", "tsv": "\t", "txt": " "}
TABLE_FORMATS = (*_DELIMITERS, "parquet", "xlsx")
_NEEDS_QUOTES = re.compile(r'[,;|"\s#]|^$')
_SPOOLED_BYTES = 1 << 20  # of each field stay in memory


def encode(
    parts: Iterable[Part],
    file_format: str,
    *,
    shape: tuple[int, ...],
    labels: Labels = None,
    order: Order = "column",
    scratch: Path | None = None,
    key_types: Mapping[str, str] | None = None,
) -> Iterator[codec.Buffer]:
    """The content of a file of results.

    Args:
        parts: At least one, each with the same fields and keys. An iterator is gone through once.
        file_format: One of `MEDIA_TYPES`.
        shape: The batch axes. Tables list the items in C order.
        labels: The names of the variables.
        order: The order of z, which the file records.
        scratch: A folder for temporary files.
        key_types: Those of the Batch that the keys came from. Parquet restores them.
    """
    check_choice("format", file_format, MEDIA_TYPES)
    if file_format in TABLE_FORMATS:
        sheet = lay_out(parts, shape, labels, order)
        if file_format in _DELIMITERS:
            yield from _write_text(sheet, _DELIMITERS[file_format])
        elif file_format == "xlsx":
            yield from write_xlsx(sheet, scratch)
        else:
            from invgft_service.formats._parquet import write_parquet  # pyarrow is slow to load

            yield from write_parquet(sheet, key_types or {})
    elif file_format == "npy":
        yield from _write_npy(iter(parts), shape, order)
    else:
        with ExitStack() as stack:
            arrays, failed = _by_field(parts, shape, stack, scratch)
            arrays |= {"labels": codec.whole(labels)} if labels else {}
            arrays |= {"order": codec.whole(order)}
            arrays |= {} if failed is None else {"failed": codec.whole(failed)}
            if file_format == "npz":
                yield from filter(len, codec.npz_pieces(arrays.items()))
            else:
                yield from write_mat(arrays) if file_format == "mat" else _write_json(arrays, shape)


def encode_table(table: Any, file_format: str) -> Iterator[codec.Buffer]:
    """The content of a file of an Arrow table. Its columns of dates or text come first."""
    fields, keys, key_types = {}, {}, {}
    for name, column in zip(table.column_names, table.columns, strict=True):
        if str(column.type).startswith(("int", "uint", "float", "double", "bool")):
            fields[name] = column.to_numpy()
        else:
            keys[name] = np.array(list(map(text_of, column.to_pylist())), np.str_)
            if str(column.type).startswith(("date", "timestamp")):
                key_types[name] = str(column.type)
    return encode([Part(fields, keys)], file_format, shape=(len(table),), key_types=key_types)


def _write_text(sheet: Sheet, delimiter: str) -> Iterator[bytes]:
    if sheet.headed:
        yield (delimiter.join(map(_quoted, sheet.names)) + "\n").encode()
    for slabs in sheet.blocks:
        if len(slabs[0]):
            rows = zip(*(_spell(slab, delimiter) for slab in slabs if slab.size), strict=True)
            yield ("\n".join(map(delimiter.join, rows)) + "\n").encode()


def _spell(slab: Slab, delimiter: str) -> list[str]:
    """The text of each row of a slab. Floats get the fewest digits that read back exactly."""
    if slab.dtype.kind == "U":
        cells = slab[:, 0].tolist()
        return list(map({cell: _quoted(cell) for cell in set(cells)}.__getitem__, cells))
    if np.isinf(slab).any():
        return [delimiter.join(map(repr, row)) for row in slab.tolist()]
    text = codec.dump_json(np.ascontiguousarray(slab)).decode()[2:-2].replace("null", "NaN")
    return text.replace(",", delimiter).split(f"]{delimiter}[")


def _quoted(name: str) -> str:
    name = _cells.defused(name)
    return '"' + name.replace('"', '""') + '"' if _NEEDS_QUOTES.search(name) else name


def _write_npy(
    parts: Iterator[Part], shape: tuple[int, ...], order: Order
) -> Iterator[codec.Buffer]:
    """The first array of the result, which is all that NPY has room for."""
    fields = next(parts).fields
    name = next((name for name in fields if fields[name].ndim > 1), next(iter(fields)))
    if fields[name].dtype.kind == "U":
        raise InvalidInput(f"NPY holds one array of numbers, which {name} is not. Choose NPZ.")
    pieces = chain([fields[name]], (part.fields[name] for part in parts))
    array = codec.Pieces(shape + fields[name].shape[1:], fields[name].dtype, pieces)
    yield codec.header_for(array.shape, array.dtype, name == "z" and order == "row")
    yield from islice(array.npy(), 1, None)


class _Field:
    """The pieces of one field or key, which can be gone through again and again.

    Those of a list of Parts are asked for each time. Others are parked in a file.
    """

    def __init__(self, file: IO[bytes] | None) -> None:
        self._file = file
        self._sources: list[tuple[Mapping[str, NDArray[Any]], str]] = []
        self._forms: list[tuple[tuple[int, ...], np.dtype[Any]]] = []

    def add(self, source: Mapping[str, NDArray[Any]], name: str) -> None:
        piece = source[name]
        self._forms.append((piece.shape, piece.dtype))
        if self._file:
            self._file.write(piece.tobytes())
        else:
            self._sources.append((source, name))

    def array(self, batch: tuple[int, ...]) -> codec.Pieces:
        dtype = np.result_type(*{dtype for _, dtype in self._forms})  # strings differ in width
        return codec.Pieces(batch + self._forms[0][0][1:], dtype, self)

    def __iter__(self) -> Iterator[NDArray[Any]]:
        if not self._file:
            yield from (source[name] for source, name in self._sources)
            return
        self._file.seek(0)
        for shape, dtype in self._forms:
            yield np.ndarray(shape, dtype, self._file.read(math.prod(shape) * dtype.itemsize))


def _by_field(
    parts: Iterable[Part], shape: tuple[int, ...], stack: ExitStack, scratch: Path | None
) -> tuple[dict[str, codec.Pieces], int | None]:
    """Each field and key over the whole batch, and how many items failed, if the fields tell."""

    def new_field() -> _Field:
        if isinstance(parts, Sequence):
            return _Field(None)
        folder = None if scratch is None else str(scratch)
        return _Field(
            stack.enter_context(tempfile.SpooledTemporaryFile(_SPOOLED_BYTES, dir=folder))
        )

    found, failed = defaultdict[str, _Field](new_field), None
    for fields, keys in parts:
        for prefix, source in (("", fields), (KEY_PREFIX, keys)):
            for name in source:
                found[prefix + name].add(source, name)
        if "reason" in fields:
            failed = (failed or 0) + int(np.count_nonzero(fields["reason"] != ""))
    flat = (math.prod(shape),)
    return {
        name: field.array(flat if name.startswith(KEY_PREFIX) else shape)
        for name, field in found.items()
    }, failed


def _write_json(arrays: dict[str, codec.Pieces], shape: tuple[int, ...]) -> Iterator[bytes]:
    """The form of a reply over HTTP."""
    keys = {n.removeprefix(KEY_PREFIX): a for n, a in arrays.items() if n.startswith(KEY_PREFIX)}
    members: dict[str, Iterable[bytes]] = {}
    for name, array in arrays.items():
        if name in ("labels", "order", "failed"):
            members[name] = map(codec.dump_json, array.pieces)
        elif name == "history":  # each one is JSON already
            lists = ([orjson.Fragment(text) for text in piece.tolist()] for piece in array.pieces)
            members[name] = codec.stream_json(lists, shape)
        elif not name.startswith(KEY_PREFIX):
            members[name] = codec.stream_json(array.pieces, shape)
    if keys:
        members["keys"] = _object(
            {n: codec.stream_json(a.pieces, a.shape) for n, a in keys.items()}
        )
    return chain(_object(members), [b"\n"])


def _object(members: dict[str, Iterable[bytes]]) -> Iterator[bytes]:
    for index, (name, content) in enumerate(members.items()):
        yield (b"," if index else b"{") + codec.dump_json(name) + b":"
        yield from content
    yield b"}"


@contextmanager
def replacing(path: Path | IO[bytes]) -> Iterator[IO[bytes]]:
    """A file whose content goes to a path or a stream if the block succeeds, and not otherwise."""
    if not isinstance(path, Path):
        with tempfile.TemporaryFile() as spool:
            yield spool
            spool.seek(0)
            shutil.copyfileobj(spool, path)
        path.flush()
        return
    if path.exists() and not path.is_file():  # a device or a pipe cannot be replaced
        with path.open("wb") as device, replacing(device) as held:
            yield held
        return
    target = path.resolve()
    draft = target.with_name(f".{target.name:.100}.{secrets.token_hex(4)}.part")
    try:
        with draft.open("x+b") as file:
            yield file
            sync_file(file)
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    except OSError as error:
        if error.filename == str(draft):
            error.filename = str(path)
        raise
    finally:
        draft.unlink(missing_ok=True)
