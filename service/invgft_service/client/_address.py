"""Which server a client talks to, and which secret it may be told."""

import os
from contextlib import suppress
from typing import NamedTuple

import httpx

from invgft import InvalidInput

DEFAULT_URL = "http://127.0.0.1:8000"
_THIS_MACHINE = ("localhost", "127.0.0.1", "::1")


class Address(NamedTuple):
    """A server, and how to reach it."""

    url: httpx.URL
    headers: dict[str, str]  # which every request carries
    use_proxy: bool  # whether a proxy that the environment names may carry the requests
    token_withheld: bool  # INVGFT_TOKEN is set, but for another server

    @property
    def shown(self) -> httpx.URL:
        """The URL for messages."""
        return without_secrets(self.url)


def find_address(url: str | None, token: str | None) -> Address:
    """The address for a client's arguments, with the environment's defaults."""
    home = os.environ.get("INVGFT_URL")
    server = _parse(url or home or DEFAULT_URL)
    withheld = False
    if token is None:
        token = os.environ.get("INVGFT_TOKEN", "")
        if token and home and _origin(_parse(home)) != _origin(server):
            token, withheld = "", True
    token = token.strip()
    if not (token.isascii() and token.isprintable()):
        raise InvalidInput("The token has characters that an HTTP header cannot carry.")
    if token and server.userinfo:
        raise InvalidInput(
            "The URL has a user and a password, and there is a token too, but a request can carry "
            'only one. Take them out of the URL, or unset INVGFT_TOKEN and pass token="" or none.'
        )
    # A proxy would read a secret that is sent in plain HTTP, and it cannot reach this machine.
    direct = server.scheme == "http" and (token or server.userinfo or server.host in _THIS_MACHINE)
    headers = {"Authorization": f"Bearer {token}"} if token else {}
    return Address(server, headers, not direct, withheld)


def without_secrets(url: httpx.URL) -> httpx.URL:
    """`url` without its user, password and query."""
    return url.copy_with(userinfo=b"", query=None)


def _origin(url: httpx.URL) -> tuple[str, str, int | None]:
    return url.scheme, url.host, url.port  # which is None for the scheme's own


def _parse(text: str) -> httpx.URL:
    with suppress(httpx.InvalidURL):
        url = httpx.URL(text if "://" in text else f"http://{text}")
        if url.scheme in ("http", "https") and url.host and (url.port or 0) < 2**16:
            return url
    shown = text.rpartition("@")[2]
    raise InvalidInput(f"{shown!r:.80} is no address of a server. Write it like {DEFAULT_URL}.")
