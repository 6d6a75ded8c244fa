"""Keeping SIGINT and SIGTERM away from Ray's start and stop, which cannot be left halfway."""

import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def deferring_signals() -> Iterator[None]:
    """Handle a SIGINT or SIGTERM that arrives during the block only after it. Main thread only."""
    arrived: list[int] = []
    try:
        with _handling(signal.SIGINT, arrived.append), _handling(signal.SIGTERM, arrived.append):
            yield
    finally:
        if arrived:
            signal.raise_signal(arrived[0])


def exit_on_sigterm(code: int) -> None:
    """Make SIGTERM raise SystemExit, so that `with` blocks clean up, unless it has a handler."""
    if signal.getsignal(signal.SIGTERM) is signal.SIG_DFL:
        signal.signal(signal.SIGTERM, lambda *_: sys.exit(code))


@contextmanager
def _handling(number: int, handler: Callable[[int], None]) -> Iterator[None]:
    before = signal.signal(number, lambda *_: handler(number))
    try:
        yield
    finally:
        signal.signal(number, before)
