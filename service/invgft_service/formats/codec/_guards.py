"""What every decoder needs to refuse content that is too large or damaged."""

import mmap
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TypeAlias

from invgft import Error, InvalidInput

Buffer: TypeAlias = bytes | bytearray | memoryview

_LIBRARY_BYTES = 1 << 31  # that libraries reserve for their threads and pools, and hardly use


class TooLarge(InvalidInput):
    """Content that would take more memory than the caller allows."""


def check_size(what: str, size: int, max_bytes: int | None) -> None:
    """Refuse `what` if it needs more than `max_bytes` of memory."""
    if max_bytes is not None and size > max_bytes:
        raise TooLarge(
            f"Reading {what} would take at least {size:,} bytes, over the limit of {max_bytes:,}. "
            "Split it, or submit it as a job in NPY or CSV, which are read piece by piece."
        )


@contextmanager
def damage_reported(what: str) -> Iterator[None]:
    """Turn the failure of another library's reader into a refusal.

    On damaged input those readers raise nearly every built-in exception, so none is singled out.
    """
    try:
        yield
    except (Error, MemoryError):
        raise
    except Exception as error:
        cause = str(error).partition("\n")[0].rstrip(". ") or type(error).__name__
        raise InvalidInput(f"This is not a valid {what} ({cause:.80}). Save it again.") from error


@contextmanager
def memory_limited(max_bytes: int | None) -> Iterator[None]:
    """Refuse a file, if reading it takes far more than `max_bytes`. Only Linux can enforce that.

    The limit is on the whole process, which should be doing nothing else.
    """
    if max_bytes is None or sys.platform != "linux":
        yield
        return
    import resource

    in_use = int(Path("/proc/self/statm").read_text().split()[5]) * mmap.PAGESIZE
    soft, hard = resource.getrlimit(resource.RLIMIT_DATA)
    limit = in_use + _LIBRARY_BYTES + 2 * max_bytes  # the pieces of an array, and then the array
    limit = limit if soft == resource.RLIM_INFINITY else min(limit, soft)
    resource.setrlimit(resource.RLIMIT_DATA, (limit, hard))
    try:
        yield
    except MemoryError:
        raise TooLarge(
            f"Reading the file would take more than the limit of {max_bytes:,} bytes. It may be "
            "damaged. Save it again, or split it."
        ) from None
    finally:
        resource.setrlimit(resource.RLIMIT_DATA, (soft, hard))
