"""A reply's body on its way to a file, which can go on from where a connection broke."""

from typing import IO

import httpx

from invgft_service.client._errors import ServiceError


class Download:
    """Takes the body of each attempt at one request, so that `file` ends up with all of it."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self._tag = ""  # the ETag of what the file holds
        self.received = 0

    def headers(self) -> dict[str, str]:
        """What the next attempt adds to the request. A result that has changed comes whole."""
        headers = {"Accept-Encoding": "identity"}  # or a proxy's ranges would count other bytes
        if self.received and self._tag.startswith('"'):  # a weak tag does not vouch for the bytes
            headers |= {"Range": f"bytes={self.received}-", "If-Range": self._tag}
        return headers

    def begin(self, response: httpx.Response) -> None:
        """Get ready for the body of a successful reply."""
        if response.status_code != httpx.codes.PARTIAL_CONTENT:
            self._tag, self.received = response.headers.get("ETag", ""), 0
            self._file.seek(0)
            self._file.truncate()
        elif not response.headers.get("Content-Range", "").startswith(f"bytes {self.received}-"):
            raise ServiceError("The reply is not the part that was asked for. Check the proxy.")

    def write(self, piece: bytes) -> None:
        """Take the next piece of the body."""
        self._file.write(piece)
        self.received += len(piece)
