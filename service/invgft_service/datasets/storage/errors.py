"""How storage fails, and which failures are worth another try."""

import errno
import time
from collections.abc import Callable
from typing import TypeVar

import pyarrow as pa

from invgft import Error

T = TypeVar("T")

PAUSES = (0.5, 2.0, 8.0)  # seconds before each new try; S3's client also retries by itself

_MAY_PASS = {errno.EIO, errno.ESTALE, errno.EAGAIN, errno.ETIMEDOUT, errno.ECONNRESET, errno.EBUSY}


class Forbidden(Error):
    """A location is outside the storage roots."""


class StorageError(Error):
    """A file could not be read or written. Without an `errno`, its content is at fault."""

    errno: int | None = None


def retrying(what: str, action: Callable[[], T]) -> T:
    """The result of `action`, tried again while storage fails in a way that may pass.

    Any other failure of a file becomes a StorageError that begins with "Cannot" and `what`.
    """
    pauses = list(PAUSES)
    while True:
        try:
            return action()
        except (OSError, pa.ArrowException) as error:
            if isinstance(error, MemoryError):
                raise
            number = getattr(error, "errno", None)
            if not (pauses and number in _MAY_PASS):
                cause = (getattr(error, "strerror", None) or str(error)).strip().rstrip(".")
                failure = StorageError(f"Cannot {what}: {cause:.400}.")
                failure.errno = number
                raise failure from None
        time.sleep(pauses.pop(0))
