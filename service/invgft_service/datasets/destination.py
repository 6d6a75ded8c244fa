"""The destination's manifest, which says whose the folder is and what it will hold.

The manifest is JSON in the footer of a Parquet file with no rows, beside the first part. polars
refuses a folder with any other kind of file in it, and a file outside the partitions.
"""

import hashlib
import posixpath
from collections.abc import Sequence
from typing import Any

import orjson
import pyarrow.parquet as pq

from invgft import Error, InvalidInput
from invgft_service.datasets import footers
from invgft_service.datasets.model import DatasetPart, DatasetRun
from invgft_service.datasets.readers import open_file
from invgft_service.datasets.request import DatasetRequest
from invgft_service.datasets.storage import ListedFile, Place, meant_for, retrying

FORMAT = 1
MANIFEST = "_invgft.parquet"

_NEW_FOLDER = "Choose a new destination, or empty this one."


def resume(
    request: DatasetRequest, folder: Place, files: list[ListedFile]
) -> tuple[DatasetRun, list[DatasetPart]] | None:
    """The run that the destination holds, or None if it holds nothing.

    Raises InvalidInput if it holds another run, or files that are not ours.
    """
    place = request.destination
    names = [name for name in _names(place) if not meant_for(name)]
    found = next((name for name in names if posixpath.basename(name) == MANIFEST), None)
    if found is None:
        _refuse_others(place, names)
        return None
    manifest = _read(place / found)
    identity = _identity(request, folder, files)
    if difference := _difference(manifest, identity):
        raise InvalidInput(f"{place} holds another run: {difference}. {_NEW_FOLDER}")
    parts = [DatasetPart(**part | {"source": files[part["source"]]}) for part in manifest["parts"]]
    if any(posixpath.isabs(part.name) or ".." in part.name.split("/") for part in parts):
        raise InvalidInput(f"{place / found} names parts outside its folder. {_NEW_FOLDER}")
    _refuse_others(place, sorted(set(names) - {found, *(part.name for part in parts)}))
    return DatasetRun(request, folder, manifest["digest"], found), parts


def claim(
    request: DatasetRequest, folder: Place, files: list[ListedFile], parts: list[DatasetPart]
) -> tuple[DatasetRun, list[DatasetPart]]:
    """Write the manifest, and give the run as `resume` does. Another shard may have come first."""
    indices = {file: index for index, file in enumerate(files)}
    manifest = _identity(request, folder, files)
    manifest["parts"] = [part._asdict() | {"source": indices[part.source]} for part in parts]
    manifest["digest"] = hashlib.sha256(orjson.dumps(manifest)).hexdigest()
    place = request.destination / posixpath.join(posixpath.dirname(parts[0].name), MANIFEST)

    def write() -> None:
        with open_file(folder / files[0].name) as reader:
            schema = footers.without_ours(request.transform.schema(reader.schema))
        with place.create() as file, pq.ParquetWriter(file, schema) as writer:
            footers.write(writer, manifest)

    retrying(f"write {place}", write)
    if (found := resume(request, folder, files)) is None:
        raise Error(f"{place} was deleted as soon as it was written. Try again.")
    return found


def conclude(run: DatasetRun, names: Sequence[str]) -> None:
    """Check that the parts of these `names` are there, and remove what was left of failed tries."""
    place = run.request.destination
    present, ours = set(_names(place)), {*names, run.manifest}
    if missing := sorted(ours - present):
        raise Error(f"{place / missing[0]} was deleted during the run. Run it again.")
    if _read(place / run.manifest)["digest"] != run.digest:
        raise Error(f"Another run has claimed {place} at the same time. {_NEW_FOLDER}")
    for name in present:
        if meant_for(name) in ours:
            retrying(f"remove {place / name}", (place / name).remove)


def _names(place: Place) -> list[str]:
    if retrying(f"list {place}", place.stat):
        raise InvalidInput(f"{place} is a file. The destination must be a folder.")
    return [file.name for file in retrying(f"list {place}", place.files)]


def _refuse_others(place: Place, names: Sequence[str]) -> None:
    if names:
        raise InvalidInput(f"{place} holds {names[0]}, which is not from this run. {_NEW_FOLDER}")


def _read(place: Place) -> dict[str, Any]:
    manifest = footers.read(place)
    if "format" not in manifest:
        raise InvalidInput(f"{place} is not a manifest of invgft. {_NEW_FOLDER}")
    if manifest["format"] != FORMAT:
        raise InvalidInput(
            f"{place} has format {manifest['format']}, and this release reads format {FORMAT}. "
            "Upgrade invgft."
        )
    return manifest


def _identity(
    request: DatasetRequest, folder: Place, files: Sequence[ListedFile]
) -> dict[str, Any]:
    """All that two runs must share for their parts to be the same."""
    return {
        "format": FORMAT,
        "settings": request.settings(),
        "source": str(folder),
        "files": [list(file) for file in files],
    }


def _difference(then: dict[str, Any], now: dict[str, Any]) -> str | None:
    if then["source"] != now["source"]:
        return f"its source was {then['source']}"
    for name in then["settings"] | now["settings"]:
        if then["settings"].get(name) != now["settings"].get(name):
            return f"it had {name} = {then['settings'].get(name, 'the default')}"
    before, after = ({name: rest for name, *rest in each["files"]} for each in (then, now))
    for name in before | after:
        if before.get(name) != after.get(name):
            change = (
                "is new" if name not in before else "has changed" if name in after else "is gone"
            )
            return f"the source's file {name} {change}"
    return None
