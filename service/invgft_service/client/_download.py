"""A reply's body on its way to a file, which can go on from where a connection broke."""

import re
from typing import IO

import httpx
from zlib_ng.zlib_ng import crc32

from invgft_service.client._errors import ServiceError

_SIZE_AND_CHECKSUM = re.compile(r'(?:W/)?"([0-9a-f]+)-([0-9a-f]{8})"')  # the service's ETag
_CONTENT_RANGE = re.compile(r"bytes (\d+)-\d+/(\d+|\*)")


class Download:
    """Takes the body of each attempt at one request, so that `file` ends up with all of it."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self._tag = ""  # the ETag of what the file holds
        self._size: int | None = None  # of the whole, if a reply has told it
        self._checksum = 0
        self.received = 0

    def headers(self) -> dict[str, str]:
        """What the next attempt adds to the request. A result that has changed comes whole."""
        headers = {"Accept-Encoding": "identity"}  # or a proxy's ranges would count other bytes
        if self.received and self._tag.startswith('"'):  # a weak tag does not vouch for the bytes
            headers |= {"Range": f"bytes={self.received}-", "If-Range": self._tag}
        return headers

    def begin(self, response: httpx.Response) -> None:
        """Get ready for the body of a successful reply."""
        if response.status_code == httpx.codes.OK:
            self._tag, self._checksum, self.received = response.headers.get("ETag", ""), 0, 0
            stated = _SIZE_AND_CHECKSUM.fullmatch(self._tag)
            self._size = int(stated[1], 16) if stated else None
            self._file.seek(0)
            self._file.truncate()
            return
        part = _CONTENT_RANGE.fullmatch(response.headers.get("Content-Range", ""))
        if part and part[2] != "*" and self._size is None:
            self._size = int(part[2])
        if (
            not part
            or int(part[1]) != self.received
            or self._size is None
            or response.headers.get("ETag", self._tag) != self._tag
        ):
            raise ServiceError("The reply is not the part that was asked for. Check the proxy.")

    def write(self, piece: bytes) -> None:
        """Take the next piece of the body."""
        self._file.write(piece)
        self._checksum = crc32(piece, self._checksum)
        self.received += len(piece)

    def is_whole(self) -> bool:
        """Whether nothing is left to ask for, after a reply that ended well.

        A server may send less of a range than was asked. Raises ServiceError for wrong bytes.
        """
        if self._size is None or self.received < self._size:
            return self._size is None
        stated = _SIZE_AND_CHECKSUM.fullmatch(self._tag)
        if self.received > self._size or (stated and int(stated[2], 16) != self._checksum):
            raise ServiceError("The result was changed on its way here. Check the proxy.")
        return True
