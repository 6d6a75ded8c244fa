"""Finding the files of a source: a file, a folder, a glob or a Delta table."""

import fnmatch
import glob
import itertools
import posixpath
import re
from collections.abc import Sequence
from dataclasses import replace

from invgft import InvalidInput
from invgft_service.datasets import table_formats
from invgft_service.datasets.model import SourceFile
from invgft_service.datasets.names import is_hidden, marker_generation
from invgft_service.datasets.storage import FileInfo, Location, retrying

_WILDCARD = re.compile(r"[*?\[]")


def list_source(source: Location, destination: Location) -> tuple[Location, list[SourceFile]]:
    """The folder of a source, and its files. Hidden ones and the destination are left out."""
    folder, files = retrying(f"list {source}", lambda: _list(source, destination))
    if not files:
        raise InvalidInput(f"There are no files at {source}.")
    return folder, files


def _list(source: Location, destination: Location) -> tuple[Location, list[SourceFile]]:
    if source.is_under(destination):
        raise InvalidInput(f"The destination {destination} holds the source. Choose a new folder.")
    steps = fixed = source.path.split("/")
    if file := source.info():
        fixed = steps[:-1]
    elif not source.is_folder():
        fixed = list(itertools.takewhile(lambda step: not _WILDCARD.search(step), steps))
    folder = replace(source, path="/".join(fixed) or "/").resolved()
    pattern = [glob.escape(file.name)] if file else steps[len(fixed) :] or ["**"]
    if table := table_formats.delta_table_around(folder):
        return folder, table_formats.current_files(
            table, folder, lambda name: _matches(name.split("/"), pattern, False)
        )
    files = [file] if file else _find(folder, pattern, destination)
    return folder, [SourceFile(each, each.name) for each in files]


def _find(folder: Location, pattern: Sequence[str], destination: Location) -> list[FileInfo]:
    inside = destination.is_under(folder)
    results = posixpath.relpath(destination.resolved().path, folder.path) if inside else None
    logs: set[str] = set()
    markers: set[str] = set()

    def wanted(name: str, is_folder: bool) -> bool:
        if results and f"{name}/".startswith(f"{results}/"):
            return False
        steps = name.split("/")
        logs.update(
            "/".join(steps[:i]) for i in range(1, len(steps)) if steps[i] in table_formats.LOGS
        )
        if marker_generation(name) is not None:
            markers.add(posixpath.dirname(name))
        return _matches(steps, pattern, is_folder)

    files = folder.files(wanted)
    if unfinished := markers & {posixpath.dirname(file.name) for file in files}:
        raise InvalidInput(
            f"{folder / min(unfinished)} is the destination of a run that is not finished. "
            "Finish that run first."
        )
    for root in sorted(logs):
        holds_some = any(file.name.startswith(f"{root}/") for file in files)
        if holds_some and table_formats.is_delta_table(folder / root):
            raise InvalidInput(f"{folder / root} is a Delta table. Make it a source of its own.")
    return files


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
