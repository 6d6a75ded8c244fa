"""The child process that fills an empty store, while its parent answers in NumPy.

A cache has at most one. It holds the cache's lock as its standard input, so the lock is free as
soon as the child has ended, however that came about. It shares no pipe and no process group with
its parent, which may exit at any time.
"""

import hashlib
import logging
import os
import subprocess
import sys
import time
from contextlib import ExitStack, suppress
from pathlib import Path

from invgft._kernels import cache
from invgft._kernels.availability import WAIT_FOR_KERNELS

MOST_STARTS = 3  # by one process, whose children may be killed or find the disk full
FAILURE_SECONDS = 3600  # for which a failed compilation is reported, and not tried again

SCRIPT = "from invgft._kernels.background import main; main()"


class _Child(subprocess.Popen[bytes]):
    def __del__(self) -> None:
        """It is meant to outlive this process, so that is no cause for a warning."""


class _Compiler:
    """What this process has done to get the kernels compiled."""

    def __init__(self) -> None:
        self._children: list[_Child] = []
        self._complained = False

    def ensure_running(self) -> None:
        """Start a child, unless one is at work on this cache. Raises if that is of no use."""
        if any(child.poll() is None for child in self._children):
            return
        for folder in cache.folders():
            with ExitStack() as held:
                try:
                    lock = held.enter_context(cache.open_lock(folder, "compiler"))
                except OSError:
                    continue
                if cache.take_lock(lock, wait=False):
                    self._start(folder, lock.fileno())
                return
        if not self._complained:
            self._complained = True
            logging.getLogger("invgft").warning(
                "invgft has nowhere to keep compiled kernels, and goes on in NumPy, which is "
                "slower. Set INVGFT_CACHE_DIR to a folder that only you can write."
            )

    def _start(self, folder: Path, lock: int) -> None:
        note = _failure_note(folder)
        with suppress(OSError):
            if time.time() < note.stat().st_mtime + FAILURE_SECONDS:
                raise RuntimeError(f"{note.read_text()} `invgft compile` tries again.")
        if len(self._children) == MOST_STARTS or getattr(sys, "frozen", False):
            raise RuntimeError("No child process could compile them. Run `invgft compile`.")
        child = _Child(
            [sys.executable, "-P", "-c", SCRIPT, note],
            stdin=lock,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            env=child_variables(),
            # Not a session of its own, which Linux may give a full share of the processor.
            process_group=0,
            creationflags=getattr(subprocess, "IDLE_PRIORITY_CLASS", 0),
        )
        self._children.append(child)
        with suppress(AttributeError, OSError):
            os.setpriority(os.PRIO_PROCESS, child.pid, cache.LOWEST_PRIORITY)


ensure_running = _Compiler().ensure_running


def child_variables() -> dict[str, str]:
    """The environment of a process that compiles this very installation's kernels."""
    own = {WAIT_FOR_KERNELS: "1", cache.COMPILE_IN_CHILD: "", "PYTHONWARNINGS": "ignore"}
    return os.environ | own | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))}


def _failure_note(folder: Path) -> Path:
    """A failure holds only for one installation, with Numba set up in one way."""
    settings = sorted(each for each in os.environ.items() if each[0].startswith("NUMBA_"))
    name = hashlib.sha256(ascii((sys.prefix, __file__, settings)).encode()).hexdigest()
    return folder / f"{name[: cache.BUILD_DIGITS]}.failed"


def main() -> None:
    """Compile every kernel, or leave the cause of a failure in the file that is the argument."""
    from invgft._kernels.lazy import compile_kernels

    try:
        for _ in compile_kernels():
            if not os.fstat(0).st_nlink:  # the cache has been deleted
                return
    except Exception as error:
        Path(sys.argv[1]).write_text(str(error.__cause__ or error))
