"""From a destination's manifest and the source as it is now to the manifest that it should have."""

import asyncio
import itertools
from collections.abc import Awaitable, Callable, Sequence
from functools import partial
from typing import Any, Protocol, TypeVar

import pyarrow as pa

from invgft import InvalidInput
from invgft_service.datasets import cutting, names, parquet, schemas
from invgft_service.datasets.checksums import checksum_of
from invgft_service.datasets.manifest import (
    FileEntry,
    Manifest,
    assignments_of,
    digest,
    schema_of,
    schema_text,
)
from invgft_service.datasets.model import DatasetRun, Part, SourceFile, pack, unpack
from invgft_service.datasets.readers import open_file
from invgft_service.datasets.request import DatasetRequest
from invgft_service.datasets.status import Listing, footer_at, recall
from invgft_service.datasets.storage import StorageError, retrying

T = TypeVar("T")
U = TypeVar("U")

_FILES_PER_CALL = 32
_CALLS_AT_ONCE = 256
_FIRST_ROWS = 1024  # that are looked at to tell z from correlation matrices
_SYNC = "--sync, or `sync` in a job,"


class Caller(Protocol):
    """Runs a function wherever the storage can be reached: on a thread, or on a worker."""

    def __call__(self, function: Callable[..., T], /, *args: Any) -> Awaitable[T]: ...


async def next_manifest(
    request: DatasetRequest,
    run: DatasetRun,
    files: list[SourceFile],
    listing: Listing,
    call: Caller,
) -> Manifest:
    """The destination's own manifest if it still holds, or else the next one.

    Raises InvalidInput for a file that cannot be used, or a change that needs `sync`.
    """
    old, settings = listing.manifest, request.settings()
    _check_names(files)
    if old:
        _check_settings(old, settings, run)
    kept, stale = await _compare(run, files, listing, call)
    if old and stale and not request.sync:
        raise InvalidInput(_describe(stale, old, run))

    unread = [
        file for file in files if not (file.info.name in kept and kept[file.info.name].schema)
    ]
    read = await _for_each(call, _read_file, run, unread)
    if first := next((entry for entry in read if entry.parts[0].rows), None):
        await call(_check_first_rows, run, first.parts[0])
    entries = {entry.file.info.name: entry for entry in read}
    for name, entry in kept.items():
        entries[name] = entry if entry.schema else entry._replace(schema=entries[name].schema)
    ordered = [entries[file.info.name] for file in files]

    schema, change = _schema(ordered, old if kept else None)
    if change and not request.sync:
        raise InvalidInput(f"{change} With {_SYNC} every part is made anew.")
    shared = digest([settings, schema_text(schema)])
    stamped = tuple(
        entry
        if entry.stamp and not change
        else entry._replace(stamp=digest([shared, entry.file, entry.parts]))
        for entry in ordered
    )
    if old and (old.entries, old.settings, old.generation) == (
        stamped,
        settings,
        listing.generation,
    ):
        return old
    parts = {part.name for entry in stamped for part in entry.parts}
    before = {*old.retired, *(part.name for e in old.entries for part in e.parts)} if old else set()
    retired = tuple(sorted(before & listing.data.keys() - parts))
    # Markers with no manifest are from a run that was killed, or from a shard with the same plan.
    newest = names.manifest_generation(listing.manifests[0].name) if listing.manifests else 0
    generation = max(listing.generation, (newest or 0) + 1)
    return Manifest(generation, settings, str(run.source), schema, stamped, retired).named()


async def _for_each(
    call: Caller, function: Callable[[DatasetRun, T], U], run: DatasetRun, items: Sequence[T]
) -> list[U]:
    """Raises for the first item at fault, whichever call ends first."""
    results: list[U] = []
    some = [items[i : i + _FILES_PER_CALL] for i in range(0, len(items), _FILES_PER_CALL)]
    for i in range(0, len(some), _CALLS_AT_ONCE):
        calls = (call(_map, function, run, each) for each in some[i : i + _CALLS_AT_ONCE])
        for result in await asyncio.gather(*calls, return_exceptions=True):
            if isinstance(result, BaseException):
                raise result
            results += result
    return results


def _map(function: Callable[[DatasetRun, T], U], run: DatasetRun, items: Sequence[T]) -> list[U]:
    return [function(run, item) for item in items]


def _check_names(files: Sequence[SourceFile]) -> None:
    seen: dict[str, str] = {}
    for file in files:
        name = file.info.name
        if (other := seen.setdefault(names.part_name(file.target, 0), name)) != name:
            raise InvalidInput(
                f"{other} and {name} would give parts of one name. "
                "Rename one, or pick the files with a glob."
            )


def _check_settings(old: Manifest, settings: dict[str, Any], run: DatasetRun) -> None:
    """A column that no part has may be dropped from now on, as when a new file brings it."""
    dropped = set(old.settings.get("drop", ()))
    if dropped == {
        name for name in settings.get("drop", ()) if name in {*dropped, *old.schema.names}
    }:
        settings = settings | {"drop": old.settings.get("drop")}
    for name in old.settings | settings:
        if old.settings.get(name) != settings.get(name):
            raise InvalidInput(
                f"{run.destination} holds another run: it had {name} = "
                f"{old.settings.get(name, 'the default')}. "
                "Choose a new destination, or empty this one."
            )


async def _compare(
    run: DatasetRun, files: list[SourceFile], listing: Listing, call: Caller
) -> tuple[dict[str, FileEntry], dict[str, str]]:
    """The manifest's entries that still hold, and what has become of the others' files."""
    now = {file.info.name: file for file in files}
    kept, stale, doubtful = {}, {}, []
    for entry in listing.manifest.entries if listing.manifest else ():
        then = entry.file.info
        if (file := now.get(then.name)) is None:
            stale[then.name] = "is gone"
        elif (then.size, entry.file.deleted, entry.parts[0].name) != (
            file.info.size,
            file.deleted,
            names.part_name(file.target, 0),
        ):
            stale[then.name] = "has changed"
        elif then.tag == file.info.tag:
            kept[then.name] = entry
        elif not then.tag and then.modified == file.info.modified:
            kept[then.name] = entry._replace(file=file)
        elif any(part.name in listing.data for part in entry.parts):
            doubtful.append(entry._replace(file=file))
    verdicts = await _for_each(call, _has_same_bytes, run, doubtful)
    for entry, same in zip(doubtful, verdicts, strict=True):
        if same:
            kept[entry.file.info.name] = entry
        else:
            stale[entry.file.info.name] = "has changed"
    return kept, stale


def _has_same_bytes(run: DatasetRun, entry: FileEntry) -> bool:
    """Whether a file that was touched or copied still has the checksums that its parts keep."""
    location = run.source / entry.file.info.name
    for each in assignments_of(entry):
        footer = footer_at(run.destination / each.part.name)
        if not (footer and recall(each, footer) and footer.get("source_checksum") is not None):
            return False
        now = retrying(f"read {location}", partial(checksum_of, location, *each.share))
        if now != footer["source_checksum"]:
            return False
    return True


def _describe(stale: dict[str, str], old: Manifest, run: DatasetRun) -> str:
    listed = [f"{name} {change}" for name, change in itertools.islice(sorted(stale.items()), 5)]
    more = f", and {len(stale) - len(listed):,} more" if len(stale) > len(listed) else ""
    return (
        f"{run.destination} was made from files of {old.source} that are no longer so in this "
        f"source: {', '.join(listed)}{more}. With {_SYNC} their parts are replaced or removed."
    )


def _read_file(run: DatasetRun, file: SourceFile) -> FileEntry:
    """A file's entry, with no stamp yet."""
    location, transform = run.source / file.info.name, run.transform

    def read() -> FileEntry:
        with open_file(location, transform) as reader:
            _, schema = schemas.for_file(transform, reader.schema)
            steps = file.target.split("/")[:-1]
            transform.check_names([step.partition("=")[0] for step in steps if "=" in step])
            for field in itertools.islice(schema, len(schema) - len(transform.wanted)):
                parquet.leaves_of(field)  # which refuses what Parquet cannot hold
            groups = reader.groups()
        parts = cutting.cut(
            transform, file.info.name, groups, partial(names.part_name, file.target)
        )
        if file.deleted:
            deleted = unpack(file.deleted, parts[-1].first_row + parts[-1].rows)
            parts = [p._replace(deleted=pack(deleted[p.first_row :][: p.rows])) for p in parts]
        return FileEntry(file, schema_text(schema), "", tuple(parts))

    try:
        return retrying(f"read {location}", read)
    except StorageError as error:
        raise error if error.errno else InvalidInput(str(error)) from None


def _check_first_rows(run: DatasetRun, part: Part) -> None:
    def check() -> None:
        with open_file(run.source / part.source, run.transform) as reader:
            rows = min(part.rows, part.batch_rows or 1, _FIRST_ROWS)
            for batch in itertools.islice(reader.batches(part.group, 0, rows, rows), 1):
                run.transform.check_not_matrices(batch)

    retrying(f"read {run.source / part.source}", check)


def _schema(entries: Sequence[FileEntry], old: Manifest | None) -> tuple[pa.Schema, str | None]:
    """The schema for all parts, and why the parts of the `old` manifest do not have it."""
    first_with = {entry.schema: entry.file.info.name for entry in reversed(entries)}
    files = sorted((name, schema_of(text)) for text, name in first_with.items() if text)
    united = schemas.unite(files)
    if old is None:
        return united, None
    if old.generation == 0:  # whose manifest has its schema only as Parquet stores it
        column = schemas.first_difference(old.schema, parquet.as_stored(united))
        return united, column and f"An earlier release gave the column {column!r} another type."
    for name, schema in files:
        try:
            both = schemas.unite([("the destination", old.schema), (name, schema)])
        except InvalidInput:
            both = schema
        if column := schemas.first_difference(both, old.schema):
            return united, f"With {name}, the column {column!r} is new or has a wider type."
    return old.schema, None
