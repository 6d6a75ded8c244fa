"""Scratch memory for the kernels. Each thread keeps its own, which saves the page faults."""

import threading
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Bytes: TypeAlias = NDArray[np.uint8]

ALIGNMENT = 64  # the widest vector. It is not taken from `cpu`, since that would import Numba
MOST_KEPT = 256 << 20  # enough for n = 1,100, which touches a third of it

# Matrices that nearly fill the second-level cache collide in it when they lie in small pages. NumPy
# asks the system for huge pages for any array of two or more of them.
HUGE_PAGE, HUGE_FROM = 2 << 20, 1 << 20


def aligned_zeros(size: int) -> Bytes:
    whole = np.zeros(size + ALIGNMENT, np.uint8)
    return whole[-whole.ctypes.data % ALIGNMENT :][:size]


class Scratch(threading.local):
    """Memory of `size(n)` bytes in which no vector straddles two cache lines."""

    def __init__(self, size: Callable[[int], int]) -> None:
        self._size, self._n = size, -1
        self._memory = self._whole = np.empty(0, np.uint8)

    def take(self, n: int) -> Bytes:
        """The memory, which is this thread's until it asks again."""
        if n == self._n:
            return self._memory
        size, whole = self._size(n), self._whole
        boundary = HUGE_PAGE if size >= HUGE_FROM else ALIGNMENT
        needed = size + -size % boundary + boundary
        if len(whole) < needed:
            whole = np.empty(needed, np.uint8)
        memory = whole[-whole.ctypes.data % boundary :][:size]
        if size <= MOST_KEPT:
            self._n, self._memory, self._whole = n, memory, whole
        return memory
