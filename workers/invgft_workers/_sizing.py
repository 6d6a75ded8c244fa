"""How many workers a pool wants, and on which nodes."""

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Elastic:
    """The size of a pool that grows while work waits, and gives idle workers back.

    Only with `most` does it ask for cores that are not free, for which an autoscaler adds nodes.
    """

    least: int = 1
    most: int | None = None
    idle_seconds: float = 60.0


def spread(free: Mapping[str, int]) -> Iterator[str]:
    """The node of each free core, taking the nodes in turn, so that losing one costs little."""
    for layer in range(max(free.values(), default=0)):
        yield from (node for node, cores in free.items() if cores > layer)


def pack(free: Mapping[str, int]) -> Iterator[str]:
    """The node of each free core, the fullest node first, so that empty ones can be removed."""
    for node in sorted(free, key=free.__getitem__):
        yield from itertools.repeat(node, free[node])
