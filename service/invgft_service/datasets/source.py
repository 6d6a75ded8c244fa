"""Finding the files of a source: a file, a folder or a glob."""

import fnmatch
import itertools
import posixpath
import re
from collections.abc import Sequence
from dataclasses import replace

from invgft import InvalidInput
from invgft_service.datasets.storage import ListedFile, Place, retrying

_WILDCARD = re.compile(r"[*?\[]")


def list_files(source: Place, destination: Place) -> tuple[Place, list[ListedFile]]:
    """The folder of a source, and its files. Hidden ones and the destination are left out."""
    folder, files = retrying(f"list {source}", lambda: _list(source, destination))
    if not files:
        raise InvalidInput(f"There are no files at {source}.")
    return folder, files


def _list(source: Place, destination: Place) -> tuple[Place, list[ListedFile]]:
    steps = source.path.split("/")
    if source.is_under(destination):
        raise InvalidInput(f"The destination {destination} holds the source. Choose a new folder.")
    if file := source.stat():
        return replace(source, path="/".join(steps[:-1]) or "/").resolved(), [file]
    fixed = steps
    if not source.is_folder():
        fixed = list(itertools.takewhile(lambda step: not _WILDCARD.search(step), steps))
    folder = replace(source, path="/".join(fixed) or "/").resolved()
    pattern = steps[len(fixed) :] or ["**"]
    inside = destination.is_under(folder)
    results = posixpath.relpath(destination.resolved().path, folder.path) if inside else None

    def wanted(name: str, is_folder: bool) -> bool:
        ours = f"{name}/".startswith(f"{results}/") if results else False
        return not ours and _matches(name.split("/"), pattern, is_folder)

    return folder, folder.files(wanted)


def _matches(steps: Sequence[str], pattern: Sequence[str], is_folder: bool) -> bool:
    """Whether a path fits a glob, or for a folder whether something in it could."""
    if not pattern:
        return not is_folder
    if not steps:
        return is_folder
    if pattern[0] == "**":
        deeper = not is_hidden(steps[0]) and _matches(steps[1:], pattern, is_folder)
        rest = pattern[1:] or ["*"]
        return deeper or _matches(steps, rest, is_folder)
    if is_hidden(steps[0]) and not is_hidden(pattern[0]):
        return False
    if not fnmatch.fnmatchcase(steps[0], pattern[0]):
        return False
    # A folder that the whole pattern matches stands for all that is in it.
    more = ["**"] if len(steps) > 1 or is_folder else []
    return _matches(steps[1:], pattern[1:] or more, is_folder)


def is_hidden(name: str) -> bool:
    """As pyarrow and Spark have it, where a partition's key may start with an underscore."""
    return name.startswith(".") or (name.startswith("_") and "=" not in name)
