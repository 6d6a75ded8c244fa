"""Scratch memory for the kernels. Each thread keeps its own, which saves the page faults."""

import threading
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Bytes: TypeAlias = NDArray[np.uint8]

CACHE_LINE = 64
MOST_KEPT = 32 << 20  # enough for n = 400; a larger problem does not notice its page faults


class Scratch(threading.local):
    """Memory of `size(n)` bytes that starts a cache line."""

    def __init__(self, size: Callable[[int], int]) -> None:
        self._size, self._n = size, -1
        self._memory = self._whole = np.empty(0, np.uint8)

    def take(self, n: int) -> Bytes:
        """The memory, which is this thread's until it asks again."""
        if n == self._n:
            return self._memory
        size, whole = self._size(n), self._whole
        if len(whole) < size + CACHE_LINE:
            whole = np.empty(size + CACHE_LINE, np.uint8)
        memory = whole[-whole.ctypes.data % CACHE_LINE :][:size]
        if size <= MOST_KEPT:
            self._n, self._memory, self._whole = n, memory, whole
        return memory
