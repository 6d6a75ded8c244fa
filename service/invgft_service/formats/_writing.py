"""Results as files, in pieces that need bounded memory."""

import secrets
import shutil
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from invgft._operations import Order, check_choice
from invgft._operations.labels import Labels
from invgft_service.disk import sync_file
from invgft_service.formats._registry import FORMATS
from invgft_service.formats._results import ResultFile, ResultPart
from invgft_service.formats.codec import Buffer


def encode(
    parts: Iterable[ResultPart],
    file_format: str,
    *,
    shape: tuple[int, ...],
    labels: Labels = None,
    order: Order = "column",
    scratch: Path | None = None,
    key_types: Mapping[str, str] | None = None,
) -> Iterator[Buffer]:
    """The content of a file of results. For NPY and NPZ, the large pieces are views of `parts`.

    Args:
        parts: At least one, each with the same fields and keys. An iterator is gone through once.
        file_format: One of `MEDIA_TYPES`.
        shape: The batch axes. Tables list the items in C order.
        labels: The names of the variables.
        order: The order of z, which the file records.
        scratch: A folder for temporary files.
        key_types: Those of the Batch that the keys came from. Parquet restores them.
    """
    check_choice("format", file_format, FORMATS)
    yield from FORMATS[file_format].write(
        ResultFile(parts, shape, labels, order, key_types or {}, scratch)
    )


@contextmanager
def replacing(path: Path | IO[bytes]) -> Iterator[IO[bytes]]:
    """A file whose content goes to a path or a stream if the block succeeds, and not otherwise."""
    if not isinstance(path, Path):
        with tempfile.TemporaryFile() as spool:
            yield spool
            spool.seek(0)
            shutil.copyfileobj(spool, path)
        path.flush()
        return
    if path.exists() and not path.is_file():  # a device or a pipe cannot be replaced
        with path.open("wb") as device, replacing(device) as held:
            yield held
        return
    target = path.resolve()
    draft = target.with_name(f".{target.name:.100}.{secrets.token_hex(4)}.part")
    try:
        with draft.open("x+b") as file:
            yield file
            sync_file(file)
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    except OSError as error:
        if error.filename == str(draft):
            error.filename = str(path)
        raise
    finally:
        draft.unlink(missing_ok=True)
