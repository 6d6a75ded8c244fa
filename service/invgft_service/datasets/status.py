"""What a destination holds, and how that compares with its manifest. Nothing here writes."""

import errno
from collections.abc import Container, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

from invgft import InvalidInput
from invgft_service.datasets import names
from invgft_service.datasets.checksums import checksum_of
from invgft_service.datasets.manifest import Assignment, Manifest, read_manifest
from invgft_service.datasets.model import RowCounts
from invgft_service.datasets.parquet import read_footer
from invgft_service.datasets.storage import FileInfo, Location, StorageError, is_draft, retrying

_LOOKS = 3  # a listing takes time, and may miss the manifest while another run replaces it
_REQUESTS_AT_ONCE = 16


@dataclass
class Listing:
    """The files of a destination, by their kind."""

    location: Location
    manifest: Manifest | None = None  # the one that counts
    manifests: list[FileInfo] = field(default_factory=list)
    markers: dict[str, int] = field(default_factory=dict)  # with their generations
    drafts: list[str] = field(default_factory=list)
    success: FileInfo | None = None
    data: dict[str, FileInfo] = field(default_factory=dict)  # all else that a reader would open

    @property
    def generation(self) -> int:
        """The highest that any file mentions."""
        found = [names.manifest_generation(file.name) or 0 for file in self.manifests]
        return max([0, *found, *self.markers.values()])


class Footer(NamedTuple):
    """What a file of the destination says of itself. `content` is as from `read_footer`."""

    file: FileInfo
    content: dict[str, Any] | None


@dataclass
class DestinationStatus:
    """A destination, held against a manifest."""

    listing: Listing
    manifest: Manifest | None
    footers: dict[str, Footer]
    done: list[tuple[Assignment, RowCounts]] = field(default_factory=list)
    missing: list[Assignment] = field(default_factory=list)  # or damaged, or out of date
    obsolete: list[str] = field(default_factory=list)  # parts of ours that it does not list
    foreign: list[str] = field(default_factory=list)

    @property
    def leftovers(self) -> list[str]:
        """Our files that must go before the destination is whole."""
        current = self.manifest and self.manifest.name
        manifests = [file.name for file in self.listing.manifests if file.name != current]
        return [*self.obsolete, *manifests, *self.listing.drafts, *self.listing.markers]

    @property
    def whole(self) -> bool:
        """Whether a reader gets every row once. Format 1 had no _SUCCESS."""
        if self.manifest is None or self.missing or self.foreign or self.leftovers:
            return False
        return self.listing.success is not None or self.manifest.generation == 0

    @property
    def counts(self) -> RowCounts:
        """Of the parts that are done."""
        return RowCounts.total(counts for _, counts in self.done)

    def follows(self, manifest: Manifest) -> bool:
        """Whether that manifest is still the one that counts."""
        return self.manifest is not None and self.manifest.name == manifest.name


def status(destination: Location) -> DestinationStatus:
    """How far the destination is. Raises InvalidInput if no run has begun there."""
    listing = list_destination(destination)
    if not (listing.manifests or listing.markers):
        raise InvalidInput(f"{destination} is no destination of invgft: it has no manifest.")
    return examine(listing, listing.manifest, {}, listing.data if listing.success else ())


def list_destination(location: Location, known: Manifest | None = None) -> Listing:
    """Look at the destination. A manifest that is `known` is not read again."""
    if retrying(f"list {location}", location.info):
        raise InvalidInput(f"{location} is a file. The destination must be a folder.")
    for look in range(1, _LOOKS + 1):
        listing = _sorted_out(location, retrying(f"list {location}", location.files))
        try:
            listing.manifest = retrying(f"read {location}", partial(_current, listing, known))
        except StorageError as error:
            if error.errno != errno.ENOENT or look == _LOOKS:
                raise
            continue
        if listing.manifest or not listing.data:
            break
    return listing


def examine(
    listing: Listing,
    manifest: Manifest | None,
    known: Mapping[str, Footer],
    in_full: Container[str] = (),
) -> DestinationStatus:
    """Judge each file by its footer. One that is `known` and unchanged is not read again.

    Of the files named `in_full`, those that were written since the destination was last whole are
    read to their end, and held against their checksum.
    """
    footers = _footers(listing, known, in_full)
    found = DestinationStatus(listing, manifest, footers)
    others = {name: footer.content for name, footer in footers.items()}
    before = listing.manifest.entries if listing.manifest else ()
    ours = {part.name for entry in before for part in entry.parts}
    ours.update(listing.manifest.retired if listing.manifest else ())
    for each in manifest.assignments() if manifest else ():
        name = each.part.name
        content = others.get(name)
        if counts := recall(each, content):
            found.done.append((each, counts))
            del others[name]
        else:
            found.missing.append(each)
    wanted = {each.part.name for each in found.missing}
    for name, content in others.items():
        if not _may_go(listing.location, name, content, name in ours):
            found.foreign.append(name)
        elif name not in wanted:
            found.obsolete.append(name)
    return found


def recall(assignment: Assignment, footer: Mapping[str, Any] | None) -> RowCounts | None:
    """The counts of a part, if this is its footer."""
    part = assignment.part
    if not footer or (footer.get("run"), footer.get("part")) != (assignment.stamp, part.name):
        return None
    # Files that came since have moved its rows among all, but not within their own file.
    failures = [
        failure | {"index": part.index_of(int(failure["key"].rpartition(" ")[2]))}
        for failure in footer["failures"]
    ]
    return RowCounts(footer["rows"], footer["failed"], failures, reused=footer["rows"])


def is_intact(location: Location, footer: Mapping[str, Any]) -> bool:
    """Whether a part has the checksum in its footer. One of format 1 has none."""
    size, checksum = footer.get("checksum", (0, 0))
    return bool(checksum_of(location, 0, size) == checksum)


def footer_at(location: Location) -> dict[str, Any] | None:
    """As `read_footer`, and None if there is no file."""

    def read() -> dict[str, Any] | None:
        with suppress(FileNotFoundError):
            return read_footer(location)
        return None

    return retrying(f"read {location}", read)


def _may_go(location: Location, name: str, footer: Mapping[str, Any] | None, listed: bool) -> bool:
    """Whether we wrote this file here, as opposed to somebody who has copied it in."""
    if footer is None:
        return listed
    here = footer.get("destination", str(location)) == str(location)
    return footer.get("part") == name and (listed or here)


def _sorted_out(location: Location, files: list[FileInfo]) -> Listing:
    listing = Listing(location)
    for file in files:
        name = file.name
        if name == names.SUCCESS:
            listing.success = file
        elif is_draft(name):
            listing.drafts.append(name)
        elif (generation := names.marker_generation(name)) is not None:
            listing.markers[name] = generation
        elif names.manifest_generation(name) is not None:
            listing.manifests.append(file)
        elif name.endswith(".parquet") or not any(map(names.is_hidden, name.split("/"))):
            listing.data[name] = file
    listing.manifests.sort(
        key=lambda file: (-(names.manifest_generation(file.name) or 0), file.modified, file.name)
    )
    return listing


def _current(listing: Listing, known: Manifest | None) -> Manifest | None:
    if not listing.manifests:
        return None
    name = listing.manifests[0].name
    return known if known and known.name == name else read_manifest(listing.location, name)


def _footers(
    listing: Listing, known: Mapping[str, Footer], in_full: Container[str]
) -> dict[str, Footer]:
    last_whole = listing.success or next(iter(listing.manifests), None)

    def read(file: FileInfo) -> Footer | None:
        if (footer := known.get(file.name)) and footer.file == file:
            return footer
        location = listing.location / file.name
        try:
            content = read_footer(location)
            recent = last_whole is None or file.modified >= last_whole.modified
            if content and recent and file.name in in_full and not is_intact(location, content):
                content = None
        except FileNotFoundError:  # another run has just removed it
            return None
        return Footer(file, content)

    def read_or_fail(file: FileInfo) -> Footer | None:
        return retrying(f"read {listing.location / file.name}", lambda: read(file))

    with ThreadPoolExecutor(_REQUESTS_AT_ONCE) as threads:
        each = map if listing.location.on_disk else threads.map
        return {
            footer.file.name: footer
            for footer in each(read_or_fail, listing.data.values())
            if footer
        }
