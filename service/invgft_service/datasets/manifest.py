"""The manifest, which says what a destination is to hold. One that is written never changes.

It is JSON in the footer of a Parquet file with no rows, beside the last part. polars refuses a
folder with any other kind of file in it, and a file outside the partitions hides those.
"""

import base64
import hashlib
import posixpath
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import orjson
import pyarrow as pa
import pyarrow.parquet as pq

from invgft import InvalidInput
from invgft_service.datasets import names, parquet
from invgft_service.datasets.model import Part, SourceFile
from invgft_service.datasets.storage import FileInfo, Location

FORMAT = 2


class FileEntry(NamedTuple):
    """A file of the source, and the parts that it gives."""

    file: SourceFile
    schema: str | None  # of its results, from `schema_text`. Format 1 has none
    stamp: str  # which its parts carry. It differs whenever their content could
    parts: tuple[Part, ...]  # whose `first_index` is 0


class Assignment(NamedTuple):
    """A part, with what it takes to make it or to recognize it."""

    part: Part
    file: FileInfo
    stamp: str
    share: tuple[int, int]  # the range of the file's bytes whose checksum it keeps


@dataclass(frozen=True)
class Manifest:
    """The highest generation counts. Among equals, the first that was written does."""

    generation: int
    settings: dict[str, Any]
    source: str
    schema: pa.Schema  # of every part
    entries: tuple[FileEntry, ...]  # sorted by name
    retired: tuple[str, ...] = ()  # parts of earlier generations, which are to go
    name: str = ""  # in the destination

    def assignments(self) -> list[Assignment]:
        """All parts, in order."""
        found, index = [], 0
        for entry in self.entries:
            for each in assignments_of(entry):
                found.append(each._replace(part=each.part._replace(first_index=index)))
                index += each.part.results
        return found

    def named(self) -> "Manifest":
        """The same with its name, so that runs which plan alike write one file."""
        folder = posixpath.dirname(self.entries[-1].parts[-1].name)
        return replace(
            self, name=names.manifest_name(folder, self.generation, digest(self._json()))
        )

    def write(self, destination: Location, notes: Mapping[bytes, bytes]) -> None:
        """`notes` is the metadata of a part, since DuckDB may take its types from this file."""
        schema = self.schema.with_metadata(notes)
        settings = parquet.writer_settings(schema, ())
        with (
            (destination / self.name).create() as file,
            pq.ParquetWriter(file, schema, **settings) as writer,
        ):
            parquet.write_footer(writer, self._json())

    def _json(self) -> dict[str, Any]:
        schemas = {text: i for i, text in enumerate(dict.fromkeys(e.schema for e in self.entries))}
        files = [
            {
                **entry.file._asdict(),
                "info": list(entry.file.info),
                "schema": schemas[entry.schema],
                "stamp": entry.stamp,
                "parts": [list(part) for part in entry.parts],
            }
            for entry in self.entries
        ]
        return {
            "format": FORMAT,
            "settings": self.settings,
            "source": self.source,
            "schema": schema_text(self.schema),
            "schemas": list(schemas),
            "files": files,
            "retired": self.retired,
        }


def assignments_of(entry: FileEntry) -> Iterator[Assignment]:
    """The parts of one file, which share its bytes evenly."""
    info, count = entry.file.info, len(entry.parts)
    for number, part in enumerate(entry.parts):
        share = info.size * number // count, info.size * (number + 1) // count
        yield Assignment(part, info, entry.stamp, share)


def read_manifest(destination: Location, name: str) -> Manifest | None:
    """The manifest of this name, unless its file is damaged. Raises InvalidInput if it is none."""
    location = destination / name
    if (content := parquet.read_footer(location)) is None:
        return None
    if content.get("format", FORMAT) not in (1, FORMAT):
        raise InvalidInput(
            f"{location} has format {content['format']}, and this release reads formats 1 and "
            f"{FORMAT}. Upgrade invgft."
        )
    try:
        if content["format"] == 1:
            with location.open() as file:
                schema, entries = pq.read_schema(file).remove_metadata(), _format_1(content)
        else:
            schema, entries = schema_of(content["schema"]), _format_2(content)
        manifest = Manifest(
            names.manifest_generation(name) or 0,
            dict(content["settings"]),
            content["source"],
            schema,
            tuple(entries),
            tuple(content.get("retired", ())),
            name,
        )
        parts = [part.name for entry in manifest.entries for part in entry.parts]
        if not parts or any({"", ".."} & set(part.split("/")) for part in parts):
            raise ValueError("Parts must lie in the folder.")
    except (LookupError, TypeError, ValueError):
        raise InvalidInput(f"{location} is not a manifest of invgft. Move it away.") from None
    return manifest


def digest(content: Any) -> str:
    """A hash of anything that JSON can hold."""
    return hashlib.sha256(orjson.dumps(content, default=list)).hexdigest()[:24]


def schema_text(schema: pa.Schema) -> str:
    """The columns of a schema as text."""
    return base64.b64encode(schema.remove_metadata().serialize()).decode()


def schema_of(text: str) -> pa.Schema:
    """What `schema_text` was given."""
    return pa.ipc.read_schema(pa.py_buffer(base64.b64decode(text)))


def _format_2(content: Mapping[str, Any]) -> Iterator[FileEntry]:
    for each in content["files"]:
        file = SourceFile(FileInfo(*each["info"]), each["target"], each["deleted"])
        parts = tuple(Part(*part) for part in each["parts"])
        yield FileEntry(file, content["schemas"][each["schema"]], each["stamp"], parts)


def _format_1(content: Mapping[str, Any]) -> Iterator[FileEntry]:
    """Its files have no tags, and all its parts carry the manifest's digest."""
    parts: list[list[Part]] = [[] for _ in content["files"]]
    for each in content["parts"]:
        source, first = content["files"][each["source"]][0], each["first_in_file"]
        reading = each["seconds"], each["batch_rows"], each["group"], first - each["skip"]
        parts[each["source"]].append(Part(each["name"], source, first, each["rows"], 0, *reading))
    for (name, size, modified), own in zip(content["files"], parts, strict=True):
        file = SourceFile(FileInfo(name, size, modified, tag=""), name)
        yield FileEntry(file, None, content["digest"], tuple(own))
