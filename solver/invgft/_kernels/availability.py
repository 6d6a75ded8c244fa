"""What happens when compiled code cannot be had. Every caller handles it in the same way:

    try:
        return entries.logarithms.run(C, ...)
    except Unavailable:
        return the same result from NumPy

`Unavailable` is raised before the kernel has written anything. If it is for good, the user is
already warned.
"""

import logging  # noqa: F401  (first, so that a fork takes its lock only after it has waited below)
import math
import os
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Generic, TypeVar

from invgft._core.errors import Error

Code = TypeVar("Code")

WAIT_FOR_KERNELS = "INVGFT_WAIT_FOR_KERNELS"
RETRY_SECONDS = 1.0  # between two looks for a kernel that is not compiled yet

_WAITING = ContextVar("waiting", default=False)
_FIRST_FAILURE = threading.Lock()  # taken for good by the one that warns


class Unavailable(Error):
    """A kernel cannot be imported, compiled or loaded, or Numba is switched off."""


class NotCompiledYet(Unavailable):
    """A kernel is not in the store, and is left to the compiler in the background."""


@contextmanager
def waiting(wait: bool = True) -> Iterator[None]:
    """In here, this thread compiles a kernel that it lacks, and so never meets `NotCompiledYet`."""
    outer = _WAITING.set(wait or _WAITING.get())
    try:
        yield
    finally:
        _WAITING.reset(outer)


def must_wait() -> bool:
    """Whether this thread, or the user for the whole process, has asked to wait for kernels."""
    return _WAITING.get() or os.environ.get(WAIT_FOR_KERNELS, "") not in ("", "0")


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


class Loader(Generic[Code]):
    """Brings compiled code into the process by calling `fetch`, whose errors become `Unavailable`.

    A failure is not tried again, unless it is `NotCompiledYet`.
    """

    def __init__(self, what: str, fetch: Callable[[], Code]) -> None:
        self._what, self._fetch = what, fetch
        self._code: Code | None = None
        self._failure = ""
        self._next_try = -math.inf

    def __call__(self) -> Code:
        if self._code is not None:
            return self._code
        if self._failure:
            raise Unavailable(self._failure)
        if time.monotonic() < self._next_try and not must_wait():
            raise NotCompiledYet
        try:
            with delaying_forks():
                self._code = self._fetch()
        except NotCompiledYet:
            self._next_try = time.monotonic() + RETRY_SECONDS
            raise
        except Exception as error:
            problem, cause = f"invgft cannot use {self._what}", f"{type(error).__name__}: {error}"
            self._failure = f"{problem}. {cause}"
            if _FIRST_FAILURE.acquire(blocking=False):
                message = f"{problem}, and goes on in NumPy, which is slower. {cause}"
                warnings.warn(message, RuntimeWarning, stacklevel=3)
            raise Unavailable(self._failure) from error
        return self._code
