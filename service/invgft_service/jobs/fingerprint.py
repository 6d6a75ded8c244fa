"""Telling whether a request is the same as an earlier one, and its upload still as it came."""

import hashlib
import json
from collections.abc import Mapping
from functools import partial
from typing import Any

from zlib_ng.zlib_ng import crc32

from invgft_service.jobs.errors import Damaged, KeyReused
from invgft_service.jobs.folder import UPLOAD, Folder
from invgft_service.jobs.records import Record
from invgft_service.jobs.threads import in_thread

_READ_BYTES = 4 << 20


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


async def check_upload(record: Record, folder: Folder) -> None:
    """Raise Damaged unless a job's upload is as it came. S3 checks the content by itself."""
    upload = folder / UPLOAD
    found = await in_thread(folder.reading, UPLOAD, upload.info)
    if found is None or found.size != record.upload_bytes:
        raise Damaged.file(folder.id, UPLOAD, f"it no longer has its {record.upload_bytes:,} bytes")
    _, *of_file = (record.fingerprint or "").split("-")  # formats 1 and 2 did not always keep it
    if of_file and upload.on_disk:
        checksum = 0
        for offset in range(0, found.size, _READ_BYTES):
            read = partial(upload.read, offset, _READ_BYTES)
            checksum = crc32(await in_thread(folder.reading, UPLOAD, read), checksum)
        if checksum != int(of_file[1], 16):
            raise Damaged.file(folder.id, UPLOAD, "its checksum is wrong")
