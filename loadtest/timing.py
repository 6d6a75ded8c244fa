"""Timing functions side by side, and saying on what."""

import platform
import re
import time
from collections.abc import Callable
from pathlib import Path

from threadpoolctl import threadpool_info

SAMPLE_SECONDS = 0.05


def fastest(
    *functions: Callable[[], object],
    rounds: int = 20,
    clock: Callable[[], float] = time.perf_counter,
) -> list[float]:
    """The seconds of one call of each function: the best of some rounds in which they alternate."""

    def mean(function: Callable[[], object]) -> float:
        calls, started = 0, clock()
        while (elapsed := clock() - started) < SAMPLE_SECONDS or not calls:
            function()
            calls += 1
        return elapsed / calls

    samples = [[mean(function) for function in functions] for _ in range(rounds)]
    return [min(column) for column in zip(*samples, strict=True)]


def machine() -> str:
    """The processor, and the kernel that BLAS has chosen for it."""
    info = Path("/proc/cpuinfo")
    named = info.exists() and re.search(r"model name\s*: (.*)", info.read_text())
    blas = {
        f"{library['internal_api']} {library.get('architecture', '')}"
        for library in threadpool_info()
        if library["user_api"] == "blas"
    }
    return f"{named[1] if named else platform.processor()}; {', '.join(sorted(blas))}"
