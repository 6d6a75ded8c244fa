"""Scratch memory for the kernels. Each thread keeps its own, which saves the page faults."""

import threading
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Bytes: TypeAlias = NDArray[np.uint8]

CACHE_LINE = 64
MOST_KEPT = 32 << 20  # enough for n = 400; a larger problem does not notice its page faults

_kept = threading.local()


def scratch(purpose: str, size: int) -> Bytes:
    """`size` bytes that start a cache line, and stay valid until this thread asks again."""
    memory: Bytes | None = vars(_kept).get(purpose)
    if memory is None or len(memory) != size:
        whole = None if memory is None else memory.base
        if whole is None or len(whole) < size + CACHE_LINE:
            whole = np.empty(size + CACHE_LINE, np.uint8)
        memory = whole[-whole.ctypes.data % CACHE_LINE :][:size]
        if size <= MOST_KEPT:
            vars(_kept)[purpose] = memory
    return memory
