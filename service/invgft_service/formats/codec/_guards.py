"""What every decoder needs to refuse content that is too large or damaged."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TypeAlias

from invgft import Error, InvalidInput

Buffer: TypeAlias = bytes | bytearray | memoryview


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
