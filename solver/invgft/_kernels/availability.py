"""What happens when compiled code cannot be had. Every caller handles it in the same way:

    try:
        return squaring.logarithms(C, order)
    except Unavailable:
        return the same result from NumPy

`Unavailable` is raised before the kernel has written anything, and the user is already warned.
"""

import logging  # noqa: F401  (first, so that a fork takes its lock only after it has waited below)
import os
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from invgft._core.errors import Error


class Unavailable(Error):
    """A kernel cannot be imported, compiled or loaded, or Numba is switched off."""


class _Loaders:
    """The threads that are importing, compiling or loading kernels. A fork waits for them.

    They hold locks of Python, Numba, LLVM and the store, which no thread of a child would release.
    """

    def __init__(self) -> None:
        self._threads: list[int] = []
        self._changed = threading.Condition(threading.Lock())
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(
                before=self._hold_off,
                after_in_parent=self._changed.release,
                after_in_child=self._start_anew,
            )

    @contextmanager
    def joined(self) -> Iterator[None]:
        with self._changed:
            self._threads.append(threading.get_ident())
        try:
            yield
        finally:
            with self._changed:
                self._threads.remove(threading.get_ident())
                self._changed.notify_all()

    def _hold_off(self) -> None:
        self._changed.acquire()
        self._changed.wait_for(lambda: set(self._threads) <= {threading.get_ident()})

    def _start_anew(self) -> None:
        self._changed.notify_all()  # forgets the waiters, which were left in the parent
        self._changed.release()


delaying_forks = _Loaders().joined
_FIRST_FAILURE = threading.Lock()  # taken for good by the one that warns


@contextmanager
def loading(what: str) -> Iterator[None]:
    """Around all that brings compiled code into the process. An error becomes `Unavailable`."""
    try:
        with delaying_forks():
            yield
    except Exception as error:
        problem = f"invgft cannot use {what}"
        cause = f"{type(error).__name__}: {error}"
        if _FIRST_FAILURE.acquire(blocking=False):
            message = f"{problem}, and goes on in NumPy, which is much slower. {cause}"
            warnings.warn(message, RuntimeWarning, stacklevel=3)
        raise Unavailable(f"{problem}. {cause}") from error
