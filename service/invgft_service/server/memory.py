"""Giving freed memory back to the system."""

import asyncio
import ctypes
import sys

import pyarrow

from invgft_service.api.budget import Budget

_WORTH_A_TRIM = 16 << 20


class Trimmer:
    """Returns memory once the budget has stayed well below its peak from one check to the next.

    Allocators keep freed pages that lie among live ones, so a burst would otherwise set the size
    of the process for good. Trimming after each request would have the next fault them all in.
    """

    def __init__(self, budget: Budget) -> None:
        self._budget, self._peak = budget, 0

    def check(self) -> None:
        """To be called about once a second."""
        recent = self._budget.take_peak()
        if self._peak - recent >= _WORTH_A_TRIM:
            self._peak = 0
            asyncio.get_running_loop().run_in_executor(None, _trim)
        self._peak = max(self._peak, recent)


def _trim() -> None:
    pyarrow.default_memory_pool().release_unused()
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)  # of glibc
