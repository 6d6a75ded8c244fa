"""Spreading rows over threads, stopping them on Ctrl-C, and holding BLAS to one thread."""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any, NamedTuple, TypeVar

Value = TypeVar("Value")

CHUNK_SECONDS = 0.02  # Ctrl-C is noticed between chunks
THREAD_SECONDS = 3e-4  # less work than this does not pay for starting a thread
CHUNK_MULTIPLE = 16  # fills the SIMD lanes
POLL_SECONDS = 0.1  # how often a waiting thread checks whether it has been interrupted


class _Share(NamedTuple):
    """What `over_rows` grants to the work on one chunk."""

    cores: int
    stops: tuple[threading.Event, ...]  # one for each enclosing call, set when that call is over


_SHARE = ContextVar("share", default=_Share(1, ()))  # noqa: B039  (a tuple cannot be changed)


class _Abandoned(BaseException):
    """Ends work whose caller has already left with an exception of its own."""


def usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def granted_cores() -> int:
    """The cores that the current chunk of `over_rows` may use. Outside `over_rows` it is 1."""
    return _SHARE.get().cores


def check_interrupt() -> None:
    """Raise if the `over_rows` around this work was interrupted. Call it in every long loop.

    Python delivers Ctrl-C to the main thread only, so the other threads have to ask.
    """
    for stop in _SHARE.get().stops:
        if stop.is_set():
            raise _Abandoned


def result_of(future: Future[Value]) -> Value:
    """Wait for `future` in short spells, so that any thread can be interrupted meanwhile."""
    while True:
        try:
            future.exception(POLL_SECONDS)
        except TimeoutError:
            check_interrupt()
        else:
            return future.result()


def over_rows(
    work: Callable[[slice], Value], rows: int, seconds_each: float, threads: int | None
) -> list[Value]:
    """Call `work` on slices that cover range(rows), on as many of `threads` as are useful.

    When fewer slices are left than threads, they share the rest: see `granted_cores`.
    """
    useful = int(rows * seconds_each / THREAD_SECONDS)
    if useful < 2:
        return [work(slice(0, rows))] if rows else []
    cores = min(threads or usable_cores(), useful)
    size = max(1, min(int(CHUNK_SECONDS / seconds_each), -(-rows // cores)))
    if size > CHUNK_MULTIPLE:
        size += -size % CHUNK_MULTIPLE
    chunks = [slice(start, min(start + size, rows)) for start in range(0, rows, size)]
    stops = _SHARE.get().stops
    if cores == 1 or len(chunks) == 1:
        return [_run(work, chunk, _Share(cores, stops)) for chunk in chunks]

    stop, last_round = threading.Event(), len(chunks) % cores
    grants = [1] * (len(chunks) - last_round) + [cores // max(1, last_round)] * last_round
    # Threads of the call's own, so that none outlives it and a later fork is safe.
    with ThreadPoolExecutor(cores, thread_name_prefix="invgft") as pool:
        try:
            futures = [
                pool.submit(_run, work, chunk, _Share(grant, (*stops, stop)))
                for chunk, grant in zip(chunks, grants, strict=True)
            ]
            return [result_of(future) for future in futures]
        finally:
            stop.set()


def _run(work: Callable[[slice], Value], chunk: slice, share: _Share) -> Value:
    outer = _SHARE.set(share)
    try:
        check_interrupt()
        return work(chunk)
    finally:
        _SHARE.reset(outer)


@cache
def _blas_libraries() -> tuple[list[Any], list[Any]]:
    """Those with one setting for the whole process, and those that may have one for each thread."""
    import scipy.linalg  # noqa: F401  (SciPy brings a BLAS of its own, which must be found too)
    from threadpoolctl import ThreadpoolController

    found = ThreadpoolController().select(user_api="blas").lib_controllers
    shared = [blas for blas in found if getattr(blas, "threading_layer", "") == "pthreads"]
    return shared, [blas for blas in found if blas not in shared]


def _set_threads(library: Any, count: int) -> None:
    library.set_num_threads(count)
    # From version 3.8, threadpoolctl ignores all other threads until this one gives up control.
    if hasattr(library, "clear_controlling_thread"):
        library.clear_controlling_thread()


def _limit(libraries: Sequence[Any]) -> list[tuple[Any, int]]:
    """Set each library to one thread. Gives those that changed, with their former counts."""
    former = [(blas, count) for blas in libraries if (count := blas.get_num_threads()) != 1]
    for blas, _ in former:
        _set_threads(blas, 1)
    return [(blas, count) for blas, count in former if blas.get_num_threads() == 1]


def _restore(former: list[tuple[Any, int]]) -> None:
    while former:
        blas, count = former.pop()
        if blas.get_num_threads() == 1:  # or else the user has chosen anew meanwhile
            _set_threads(blas, count)


class _BlasLimit:
    """The first caller in sets a limit for the whole process, and the last out restores it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holders: list[int] = []  # a thread's id for each of its open calls
        self._former: list[tuple[Any, int]] = []
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(
                before=self._lock.acquire,
                after_in_parent=self._lock.release,
                after_in_child=self._forget_other_threads,
            )

    @contextmanager
    def held(self) -> Iterator[None]:
        """Hold BLAS to one thread, which makes its results repeatable."""
        own: list[tuple[Any, int]] = []
        holder = threading.get_ident()
        try:
            with self._lock:
                self._holders.append(holder)
                shared, per_thread = _blas_libraries()
                if len(self._holders) == 1:
                    self._former = _limit(shared)
                own = _limit(per_thread)
            yield
        finally:
            with self._lock:
                _restore(own)
                if holder in self._holders:
                    self._holders.remove(holder)
                if not self._holders:
                    _restore(self._former)

    def _forget_other_threads(self) -> None:
        self._holders = [holder for holder in self._holders if holder == threading.get_ident()]
        if not self._holders:
            _restore(self._former)
        self._lock.release()


one_blas_thread = _BlasLimit().held
