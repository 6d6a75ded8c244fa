"""Telling whether a request is the same as an earlier one, and its upload still as it came."""

import hashlib
import json
from collections.abc import Mapping
from typing import Any

from zlib_ng.zlib_ng import crc32

from invgft_service.datasets.checksums import checksum_of
from invgft_service.jobs.errors import Damaged, KeyReused
from invgft_service.jobs.folder import UPLOAD, Folder
from invgft_service.jobs.records import Record


class Fingerprint:
    """A SHA-256 of a request's kind and parameters, then the length and the CRC-32 of its file.

    This catches a client's mistake, and a client can only mislead itself. So the file needs no
    SHA-256, which would cost as much as receiving it.
    """

    def __init__(self, kind: str, parameters: Mapping[str, Any]) -> None:
        self._hash = hashlib.sha256(json.dumps([kind, parameters], sort_keys=True).encode())
        self._length = self._checksum = 0

    def update(self, piece: bytes) -> None:
        """Take the next piece of the file."""
        self._length += len(piece)
        self._checksum = crc32(piece, self._checksum)

    def __str__(self) -> str:
        return f"{self._hash.hexdigest()}-{self._length}-{self._checksum:08x}"

    def confirm(self, earlier: Record) -> Record:
        """The job `earlier`, if it came from the same request. Raises KeyReused if not."""
        if str(self) != earlier.fingerprint:
            raise KeyReused(
                f"This Idempotency-Key belongs to job {earlier.id}, which has another file or "
                "other options. Use a new key for a new job."
            )
        return earlier


def check_upload(record: Record, folder: Folder) -> None:
    """Raise Damaged unless a job's upload is as it came. S3 checks the content by itself."""
    upload, size = folder / UPLOAD, record.upload_bytes
    found = folder.using(UPLOAD, upload.info)
    if found is None or found.size != size:
        raise Damaged.file(folder.id, UPLOAD, f"it no longer has its {size:,} bytes")
    _, *of_file = (record.fingerprint or "").split("-")  # formats 1 and 2 did not always keep it
    if of_file and upload.on_disk and checksum_of(upload, 0, size) != int(of_file[1], 16):
        raise Damaged.file(folder.id, UPLOAD, "its checksum is wrong")
