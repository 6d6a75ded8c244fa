"""Spreading rows over threads, and holding BLAS to one thread meanwhile."""

import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any, TypeVar

Value = TypeVar("Value")

CHUNK_SECONDS = 0.02  # Ctrl-C is noticed between chunks
THREAD_SECONDS = 3e-4  # less work than this does not pay for starting a thread
CHUNK_MULTIPLE = 16  # fills the SIMD lanes


def usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def over_rows(
    work: Callable[[slice], Value], rows: int, seconds_each: float, threads: int | None
) -> list[Value]:
    """Call `work` on slices that cover range(rows), on as many of `threads` as are useful."""
    if rows == 1:
        return [work(slice(0, 1))]
    useful = int(rows * seconds_each / THREAD_SECONDS)
    threads = 1 if useful < 2 else min(threads or usable_cores(), useful, rows)
    size = max(1, min(int(CHUNK_SECONDS / seconds_each), -(-rows // threads)))
    if size > CHUNK_MULTIPLE:
        size += -size % CHUNK_MULTIPLE
    chunks = (slice(start, min(start + size, rows)) for start in range(0, rows, size))
    if threads == 1:
        return [work(chunk) for chunk in chunks]
    # Threads of the call's own, so that none outlives it and a later fork is safe.
    with ThreadPoolExecutor(threads, thread_name_prefix="invgft") as pool:
        return list(pool.map(work, chunks))


@cache
def _blas() -> Any:
    import scipy.linalg  # noqa: F401  (SciPy brings a BLAS of its own, which must be found too)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


_lock = threading.Lock()
_limit = ExitStack()
_holders = 0


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Hold BLAS to one thread, which makes its results repeatable.

    The setting belongs to the process, so the first caller in sets it and the last out restores it.
    """
    global _holders
    with _lock:
        if not _holders:
            _limit.enter_context(_blas().limit(limits=1))
        _holders += 1
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            if not _holders:
                _limit.close()
