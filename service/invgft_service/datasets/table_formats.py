"""Tables whose log says which of their files count. Delta is read, and the others are refused."""

import os
import posixpath
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any
from urllib.parse import quote, unquote

import pyarrow as pa

from invgft import InvalidInput
from invgft_service.datasets.model import SourceFile, pack
from invgft_service.datasets.storage import Location

LOGS = ("_delta_log", ".hoodie", "metadata")  # the folder at the top of each kind of table

# Those that change nothing in how a data file is read, or that are seen to here.
_DELTA_FEATURES = {
    "columnMapping",
    "deletionVectors",
    "timestampNtz",
    "typeWidening",
    "v2Checkpoint",
    "vacuumProtocolCheck",
    "variantType",
}
_NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"


def is_delta_table(folder: Location) -> bool:
    """Whether a Delta table starts here. Raises InvalidInput if one of another format does."""
    if (folder / ".hoodie").is_folder():
        raise _refusal(folder, "a Hudi table")
    if (folder / "_delta_log").is_folder():
        return True
    if any(".metadata.json" in name for name in (folder / "metadata").names()):
        raise _refusal(folder, "an Iceberg table")
    return False


def delta_table_around(folder: Location) -> Location | None:
    """The Delta table that is this folder or holds it. Raises InvalidInput for another format."""
    path = folder.path
    while path not in ("", "/"):
        with suppress(PermissionError):  # a table that may not be seen is not the user's
            if is_delta_table(Location(path, folder.on_disk)):
                return replace(folder, path=path)
        path = posixpath.dirname(path)
    return None


def current_files(
    table: Location, folder: Location, named: Callable[[str], bool]
) -> list[SourceFile]:
    """Those files of a Delta table's current version that are in `folder` and `named`."""
    actions, deleted = _read_log(table)
    below = f"{folder.path}/".removeprefix(f"{table.path}/")
    fixed = {step.partition("=")[0] for step in below.split("/")}
    targets = {}
    for action in actions:
        path = unquote(action["path"])
        if ":/" in path or path.startswith(("/", "../")):
            raise _refusal(table, "a Delta table with files outside its folder, such as a clone")
        if path.startswith(below) and named(name := path.removeprefix(below)):
            # The log alone says to which partition a file belongs.
            values = (action.get("partition") or {}).items()
            steps = [_partition(key, value) for key, value in values if key not in fixed]
            targets[name] = "/".join([*steps, posixpath.basename(name)])
    found = folder.files(lambda name, is_folder: is_folder or name in targets)
    if lost := targets.keys() - {file.name for file in found}:
        raise InvalidInput(f"The Delta table {table} has lost its file {min(lost)}.")
    return [SourceFile(file, targets[file.name], deleted.get(below + file.name)) for file in found]


def _read_log(table: Location) -> tuple[list[dict[str, Any]], dict[str, str]]:
    """The files of the current version, and the deleted rows of those that have any."""
    try:
        import deltalake
    except ModuleNotFoundError:
        raise InvalidInput(
            f"{table} is a Delta table. To read it, install invgft with the extra `delta`."
        ) from None
    if table.roots is not None:
        (table / "_delta_log").files()  # which refuses a link that leads out of them
    plain_http = os.environ.get("AWS_ENDPOINT_URL", "").startswith("http://")
    try:
        log = deltalake.DeltaTable(
            str(table), storage_options={"allow_http": "true"} if plain_http else None
        )
        features = set(log.protocol().reader_features or ())
        if unknown := features - _DELTA_FEATURES:
            raise _refusal(table, f"a Delta table with the feature {min(unknown)}")
        if log.metadata().configuration.get("delta.columnMapping.mode", "none") != "none":
            raise _refusal(table, "a Delta table with column mapping")
        actions = pa.table(log.get_add_actions())
        vectors = pa.table(log.deletion_vectors()) if "deletionVectors" in features else None
    except deltalake.exceptions.DeltaError as error:
        raise _refusal(
            table, f"a Delta table that deltalake cannot read ({error!s:.200})"
        ) from None
    deleted = {}
    for uri, kept in zip(*vectors.columns if vectors else (), strict=True):
        path = unquote(uri.as_py()).partition(f"{table.path}/")[2]
        deleted[path] = pack(~kept.values.to_numpy(zero_copy_only=False))
    files = actions.select([name for name in ("path", "partition") if name in actions.column_names])
    if deleted.keys() - {unquote(path) for path in files["path"].to_pylist()}:
        raise _refusal(table, "a Delta table whose deletion vectors do not name its files")
    return files.to_pylist(), deleted


def _partition(key: str, value: Any) -> str:
    text = str(value).lower() if isinstance(value, bool) else str(value)
    return f"{quote(key, safe='')}={_NULL_PARTITION if value is None else quote(text, safe='')}"


def _refusal(folder: Location, what: str) -> InvalidInput:
    return InvalidInput(
        f"{folder} is {what}. Its files are not simply its rows, and invgft cannot tell which "
        "count. Export the table to a folder of Parquet files, or read it with its own library "
        "and pass the rows to invgft.arrow."
    )
