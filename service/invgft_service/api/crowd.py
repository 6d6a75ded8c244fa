"""The bound on open connections."""

from collections import OrderedDict
from typing import Protocol


class Member(Protocol):
    """A connection, as the crowd sees it."""

    def is_being_served(self) -> bool:
        """Whether a whole request waits for its reply, or a reply is under way."""

    def evict(self) -> None:
        """Close the connection now."""


class Crowd:
    """The HTTP connections, from the one whose client has been silent longest.

    At the limit, a new connection takes the place of one that is idle or whose request is still
    arriving. Refusing the new one instead would let clients that stall shut out all others.
    """

    def __init__(self, limit: int) -> None:
        self.limit = limit
        self._members: OrderedDict[Member, None] = OrderedDict()

    def heard_from(self, member: Member) -> None:
        """Add `member`, or move it to the end."""
        self._members[member] = None
        self._members.move_to_end(member)

    def leave(self, member: Member) -> None:
        """Forget a connection that has closed, or has become a WebSocket."""
        self._members.pop(member, None)

    def make_room(self) -> bool:
        """Evict one connection. False means that all are being served."""
        for _ in range(len(self._members)):
            member = next(iter(self._members))
            if not member.is_being_served():
                self.leave(member)
                member.evict()
                return True
            self._members.move_to_end(member)
        return False
