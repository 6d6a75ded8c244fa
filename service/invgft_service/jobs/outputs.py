"""The finished parts of a job, checked and ready for the writers. A converter runs this."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from invgft import InvalidInput
from invgft._operations.tables import to_numpy
from invgft_service import datasets, formats
from invgft_service.formats.codec import Buffer
from invgft_service.jobs import npz_chunks
from invgft_service.jobs.content import Extent
from invgft_service.jobs.errors import Damaged
from invgft_service.jobs.folder import OUTPUT, Folder, output_name
from invgft_service.jobs.plans import Layout, key_columns
from invgft_service.operations import OPERATIONS, item_shape


class Outputs:
    """All `parts` of a job that has succeeded. Raises Damaged, which names the first bad one.

    Their arrays are loaded when they are asked for, with one file mapped into memory at a time.
    `keep(content, name)` puts a part that is in S3 on this machine's disk.
    """

    def __init__(
        self, folder: Folder, kind: str, layout: Layout, keep: Callable[[Buffer, str], Extent]
    ) -> None:
        fields = OPERATIONS[kind].fields if kind in OPERATIONS else {}
        self._shapes = {name: item_shape(each.axes, layout["n"]) for name, each in fields.items()}
        self._path, self._mapped = Path(), pa.py_buffer(b"")
        self._batch: pa.RecordBatch | None = None  # in that file, once it has been looked at
        self.parts: list[formats.ResultPart] = []
        self.nbytes = rows = 0
        found = {f"{OUTPUT}/{name}" for name in folder.names(OUTPUT)}
        columns = {name: name for name in layout["fields"]}, key_columns(layout)
        for chunk in range(layout["chunks"]):
            name, older = output_name(chunk), output_name(chunk, "npz")
            name = older if older in found and name not in found else name
            path = Path((folder / name).path)
            if not folder.location.on_disk:
                path = keep(folder.read(name), path.name).path
            try:
                rows += folder.using(name, partial(self._check, path, layout["fields"]))
            except (InvalidInput, KeyError) as error:
                raise Damaged.file(folder.id, name, error.__cause__ or error) from None
            self.nbytes += self._mapped.size
            load = partial(self._load, path)
            self.parts.append(formats.ResultPart(*(_Lazy(load, names) for names in columns)))
        if rows != (total := math.prod(layout["shape"])):
            raise Damaged.file(folder.id, OUTPUT, f"it holds {rows:,} of {total:,} items")

    def find(self, piece: Buffer) -> Extent | None:
        """Where `piece` is stored, if it is a view of the array that was loaded last."""
        offset = pa.py_buffer(piece).address - self._mapped.address
        inside = 0 <= offset < self._mapped.size
        return Extent(self._path, offset, len(piece)) if inside else None

    def _check(self, path: Path, fields: list[str]) -> int:
        """The rows of a part, if its checksums are right."""
        if path.suffix == ".npz":
            return npz_chunks.check_output(self._map(path), fields)
        return len(datasets.read_arrow(self._map(path)))

    def _load(self, path: Path, name: str) -> NDArray[Any]:
        content = self._map(path)
        if path.suffix == ".npz":
            return npz_chunks.read_output(content, name)
        if self._batch is None:
            self._batch = datasets.read_arrow(content, verify=False)
        return np.asarray(to_numpy(self._batch[name], self._shapes.get(name, ())))

    def _map(self, path: Path) -> pa.Buffer:
        if path != self._path:
            with pa.memory_map(str(path)) as file:
                self._path, self._mapped, self._batch = path, file.read_buffer(), None
        return self._mapped


@dataclass(frozen=True)
class _Lazy(Mapping[str, NDArray[Any]]):
    load: Callable[[str], NDArray[Any]]
    columns: Mapping[str, str]

    def __getitem__(self, name: str) -> NDArray[Any]:
        return self.load(self.columns[name])

    def __iter__(self) -> Iterator[str]:
        return iter(self.columns)

    def __len__(self) -> int:
        return len(self.columns)
