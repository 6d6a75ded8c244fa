"""The names of the files in a destination."""

import posixpath
import re

SUCCESS = "_SUCCESS"

_MANIFEST = re.compile(r"(?:^|/)_invgft(?:-(\d+)-[0-9a-f]+)?\.parquet$")
_MARKER = re.compile(r"(?:^|/)UNFINISHED\.(\d+)\.parquet$")


def part_name(target: str, number: int) -> str:
    """The name of a part of the file that belongs at `target`. No reader takes it for hidden."""
    *folders, stem = posixpath.splitext(target)[0].split("/")
    # A partition's key is percent-encoded, so pyarrow and Spark get the first character back.
    steps = [
        f"%{ord(name[0]):X}{name[1:]}" if name[0] in "._" else name for name in folders if name
    ]
    return "/".join([*steps, f"{stem.lstrip('._')}-{number:05d}.parquet"])


def manifest_name(folder: str, generation: int, digest: str) -> str:
    """pyarrow and Spark pass over it. For polars and DuckDB it is a part with no rows."""
    return posixpath.join(folder, f"_invgft-{generation}-{digest}.parquet")


def manifest_generation(name: str) -> int | None:
    """The generation of a manifest, which is 0 in format 1. None for another file."""
    return int(found[1] or 0) if (found := _MANIFEST.search(name)) else None


def marker_name(folder: str, generation: int) -> str:
    """Every reader takes it for a part, and fails on it."""
    return posixpath.join(folder, f"UNFINISHED.{generation}.parquet")


def marker_generation(name: str) -> int | None:
    """The generation of the manifest that a marker stands for. None for another file."""
    return int(found[1]) if (found := _MARKER.search(name)) else None


def is_hidden(step: str) -> bool:
    """As Spark has it, where a partition's key may start with an underscore.

    Hadoop's S3 clients leave a file that ends in `_$folder$` beside each folder.
    """
    return (
        step.startswith(".")
        or (step.startswith("_") and "=" not in step)
        or step.endswith("_$folder$")
    )
