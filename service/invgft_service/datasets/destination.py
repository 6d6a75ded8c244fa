"""Keeping a destination whole or unreadable, with no lock and no rename.

Before a run changes anything, it removes _SUCCESS and puts a marker into each folder that will
change. Readers take a marker for a part, and fail on it. Whichever run finds every part done
removes the markers and writes _SUCCESS. Each step leaves a state from which any run can go on.

A marker names its generation, so that a run which ends an earlier one leaves it alone.
"""

import posixpath
from collections.abc import Mapping
from functools import partial

from invgft_service.datasets import names, schemas
from invgft_service.datasets.manifest import Manifest
from invgft_service.datasets.model import DatasetRun
from invgft_service.datasets.readers import open_file
from invgft_service.datasets.status import DestinationStatus, Footer, examine, list_destination
from invgft_service.datasets.storage import Location, retrying

_MARKER_TEXT = (
    b"This dataset is not finished, and this file makes its readers fail until it is.\n"
    b"`invgft status` says what is missing. To finish it, run the same command again.\n"
)
_ROUNDS = 5  # of looking and mending, of which other runs can cause more than two


def propose(run: DatasetRun, manifest: Manifest, found: DestinationStatus) -> None:
    """Write a new manifest, against which the destination was `found`. Another may come first."""
    first = run.source / manifest.entries[0].file.info.name

    def write() -> None:
        with open_file(first, run.transform) as reader:
            _, schema = schemas.for_file(run.transform, reader.schema)
        manifest.write(run.destination, schema.metadata or {})

    _mark(found, manifest.generation)  # first, since a manifest alone reads as having no rows
    retrying(f"write {run.destination / manifest.name}", write)


def begin(found: DestinationStatus) -> None:
    """Make ready for the missing parts. Runs of other manifests stop once theirs is gone."""
    assert found.manifest
    if found.missing or found.obsolete:
        _mark(found, found.manifest.generation)
    for file in found.listing.manifests[1:]:
        _remove(found.listing.location / file.name)


def conclude(
    location: Location, known: Manifest, footers: Mapping[str, Footer]
) -> DestinationStatus:
    """Make the destination whole if every part is done, and else unreadable.

    It goes by whichever manifest counts by now. What is `known`, and `footers`, only save reading.
    """
    for _ in range(_ROUNDS):
        listing = list_destination(location, known)
        found = examine(listing, listing.manifest, footers)
        if not _mend(found):
            break
        footers = found.footers
    return found


def _mend(found: DestinationStatus) -> bool:
    """Whether there was anything to do. If so, another run may have acted meanwhile."""
    listing, manifest = found.listing, found.manifest
    if manifest is None or found.foreign:
        return False
    if found.missing or listing.generation > manifest.generation:
        return _mark(found, manifest.generation)
    if found.whole:
        return False
    if found.obsolete:
        _mark(found, manifest.generation)
    location, leftovers = listing.location, found.leftovers
    for name in leftovers:  # the markers come last
        _remove(location / name)
    parts = {each.part.name for each, _ in found.done}
    emptied = {folder for name in leftovers for folder in _folders_above(name)}
    retrying(f"tidy {location}", partial(location.tidy, {*parts, *manifest.retired, *emptied}))
    retrying(f"write {location / names.SUCCESS}", partial((location / names.SUCCESS).write, b""))
    return True


def _mark(found: DestinationStatus, generation: int) -> bool:
    """Make each folder that is to change unreadable. False if all were."""
    listing = found.listing
    changing = [*(each.part.name for each in found.missing), *found.obsolete]
    folders = set(map(posixpath.dirname, changing))
    markers = {names.marker_name(folder, generation) for folder in folders} - listing.markers.keys()
    if not (markers or listing.success):
        return False
    _remove(listing.location / names.SUCCESS)
    for name in sorted(markers):
        marker = listing.location / name
        retrying(f"write {marker}", partial(marker.write, _MARKER_TEXT))
        listing.markers[name] = generation
    return True


def _folders_above(name: str) -> list[str]:
    return [name[: place + 1] for place, character in enumerate(name) if character == "/"]


def _remove(location: Location) -> None:
    retrying(f"remove {location}", location.remove)
