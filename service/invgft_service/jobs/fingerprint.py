"""Telling whether an idempotency key comes with the same request as before."""

import hashlib
import json
from collections.abc import Mapping
from typing import Any

from zlib_ng.zlib_ng import crc32

from invgft_service.jobs.errors import KeyReused
from invgft_service.jobs.store import Record


class Fingerprint:
    """A SHA-256 of a request's kind and parameters, then the length and the CRC-32 of its file.

    This catches a client's mistake, and a client can only mislead itself. So the file needs no
    SHA-256, which would cost as much as receiving it. Format 1 had one, and it is still computed
    to compare with a job of that time, which is given as `earlier`.
    """

    def __init__(self, kind: str, parameters: Mapping[str, Any], earlier: Record | None) -> None:
        self._hash = hashlib.sha256(json.dumps([kind, parameters], sort_keys=True).encode())
        self._format_1 = earlier is not None and "-" not in (earlier.fingerprint or "")
        self._length = self._checksum = 0

    def update(self, piece: bytes) -> None:
        """Take the next piece of the file."""
        if self._format_1:
            self._hash.update(piece)
        else:
            self._length += len(piece)
            self._checksum = crc32(piece, self._checksum)

    def __str__(self) -> str:
        file = "" if self._format_1 else f"-{self._length}-{self._checksum:08x}"
        return self._hash.hexdigest() + file

    def confirm(self, earlier: Record) -> Record:
        """The job `earlier`, if it came from the same request. Raises KeyReused if not."""
        if str(self) != earlier.fingerprint:
            raise KeyReused(
                f"This Idempotency-Key belongs to job {earlier.id}, which has another file or "
                "other options. Use a new key for a new job."
            )
        return earlier
