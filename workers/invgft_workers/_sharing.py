"""Dividing a cluster's cores among the pools that use it.

Each pool posts what it holds and what it wants in the key-value store of Ray's head, and works out
everybody's share from the same notices. One that holds more than its share gives workers back only
while another is short of its own.
"""

import json
import secrets
import time
from collections.abc import Mapping
from typing import NamedTuple

from invgft_workers._ray_internals import delete_notice, post_notice, read_notices

_SILENCE_SECONDS = 10.0  # without a new notice, until a pool counts as dead


class Notice(NamedTuple):
    """A pool's workers, with those that are starting."""

    held: int
    wanted: int


def fair_shares(cores: int, wanted: Mapping[str, int]) -> dict[str, int]:
    """Equal parts of `cores`, where what one pool does not want goes to the others.

    Odd cores go to the pools with the first names.
    """
    shares = {}
    modest_first = sorted(sorted(wanted, reverse=True), key=lambda name: min(wanted[name], cores))
    for done, name in enumerate(modest_first):
        shares[name] = min(wanted[name], cores // (len(wanted) - done))
        cores -= shares[name]
    return shares


class Sharing:
    """One pool's dealings with the others that ask for the same `resource`. Its methods block."""

    def __init__(self, resource: str | None) -> None:
        self._prefix = f"pool/{resource or ''}/"
        self._name = f"{self._prefix}{time.time_ns():020}-{secrets.token_hex(4)}"  # oldest first
        self._seen: dict[str, tuple[bytes, float]] = {}  # each pool's latest text, and since when

    def limit(self, own: Notice, free: int) -> int | None:
        """The most workers that this pool should have now, or None if no other pool is short."""
        post_notice(self._name, json.dumps([*own, time.monotonic()]).encode())
        notices = self._living() | {self._name: own}
        cores = free + sum(notice.held for notice in notices.values())
        shares = fair_shares(cores, {name: notice.wanted for name, notice in notices.items()})
        short = {name for name, notice in notices.items() if notice.held < shares[name]}
        return shares[self._name] if short - {self._name} else None

    def leave(self) -> None:
        """Let the others have this pool's share at once."""
        delete_notice(self._name)

    def _living(self) -> dict[str, Notice]:
        before, self._seen, now = self._seen, {}, time.monotonic()
        for name, text in read_notices(self._prefix).items():
            since = before[name][1] if name in before and before[name][0] == text else now
            if now - since < _SILENCE_SECONDS:
                self._seen[name] = text, since
            else:
                delete_notice(name)
        return {name: Notice(*json.loads(text)[:2]) for name, (text, _) in self._seen.items()}
