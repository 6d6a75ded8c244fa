"""Who may use the service."""

import hmac
import ipaddress
from collections.abc import Mapping
from functools import lru_cache

from invgft import Error
from invgft_service.problems import Problem
from invgft_service.settings import Settings

ASSETS = "/docs/assets"
OPEN_PATHS = frozenset({"/", "/healthz", "/readyz", "/docs", "/openapi.json"})


def check_binding(address: str, settings: Settings) -> None:
    """Refuse to offer the service to other machines unguarded, unless that was asked for."""
    guarded = settings.token is not None or settings.allow_unauthenticated
    if not guarded and not ipaddress.ip_address(address).is_loopback:
        raise Error(
            f"Anyone who can reach {settings.host} could use the service. Set INVGFT_TOKEN, or "
            "pass --allow-unauthenticated if the network is trusted."
        )


def check_access(path: str, headers: Mapping[bytes, bytes], settings: Settings) -> None:
    """Refuse a request that lacks the token or, where there is none, that a web page has made."""
    if settings.token is None:
        _check_browser(headers, settings.allowed_hosts)
    elif path not in OPEN_PATHS and not path.startswith(f"{ASSETS}/"):
        _check_token(headers.get(b"authorization", b""), settings.token.get_secret_value())


def _check_token(authorization: bytes, token: str) -> None:
    scheme, _, offered = authorization.partition(b" ")
    if scheme.lower() != b"bearer" or not hmac.compare_digest(offered.strip(), token.encode()):
        problem = Problem(
            401,
            "The token is missing or wrong. Send the service's INVGFT_TOKEN in the header "
            "'Authorization: Bearer TOKEN'.",
        )
        problem.headers["WWW-Authenticate"] = "Bearer"
        raise problem


def _check_browser(headers: Mapping[bytes, bytes], allowed_hosts: frozenset[str]) -> None:
    """Refuse the requests of other sites' pages, which a browser would send even to localhost.

    Origin names the page's site. Host reveals DNS rebinding: a site whose name now leads here.
    """
    host = headers.get(b"host", b"localhost").lower()
    if not _is_ours(host, allowed_hosts):
        raise Problem(
            403,
            "The Host header does not name this service. Use localhost or its IP address, or add "
            "the name to INVGFT_ALLOWED_HOSTS.",
            "forbidden-host",
        )
    origin = headers.get(b"origin")
    if origin is not None and origin.lower().partition(b"://")[2] != host:
        raise Problem(
            403,
            "Pages of other sites may not use this service. Call it from a program, or from /docs.",
            "forbidden-origin",
        )


@lru_cache(maxsize=64)
def _is_ours(host: bytes, allowed_hosts: frozenset[str]) -> bool:
    text = host.decode("latin-1")
    name = text[1:].partition("]")[0] if text.startswith("[") else text.partition(":")[0]
    try:
        ipaddress.ip_address(name)  # unlike a name, an address cannot be rebound in DNS
    except ValueError:
        return name == "localhost" or name in allowed_hosts
    return True
