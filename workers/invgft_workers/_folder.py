"""The private folder of a Ray that we start, and leaving nothing of that Ray behind."""

import os
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from invgft_workers._signals import deferring_signals

if sys.platform != "win32":  # where the package is imported, but Ray is refused
    import fcntl

_PREFIX = "invgft-"
_LOCK = "owner.lock"  # held for as long as the owner lives, however it ends

# Socket paths may have 103 bytes on macOS and 107 on Linux, and Ray adds up to 68 to its folder.
_LONGEST_TEMP_ROOT = 103 - 68 - len(f"/{_PREFIX}12345678")


@contextmanager
def private_folder() -> Iterator[Path]:
    """A temporary folder for Ray's sockets and logs, fit to be the HOME of its processes.

    Processes that still have it for their HOME are ended with it. Ray's agents need that: they
    miss the end of their node if it comes while they start.
    """
    root = tempfile.gettempdir()
    if len(os.fsencode(root)) > _LONGEST_TEMP_ROOT:
        root = "/tmp"
    _clear_abandoned(Path(root))
    folder = Path(tempfile.mkdtemp(prefix=_PREFIX, dir=root))
    try:
        with (folder / "new.lock").open("w") as lock:
            with suppress(OSError):  # a file system without locks gets no proof of death
                fcntl.flock(lock, fcntl.LOCK_EX)
                Path(lock.name).rename(folder / _LOCK)  # so that it is never seen unlocked
            # Finding this file in HOME is the only thing that makes Ray skip the metadata probe.
            (folder / "ray_bootstrap_config.yaml").write_text("{}")
            yield folder
    finally:
        with deferring_signals():
            _end_processes(folder)
            shutil.rmtree(folder, ignore_errors=True)


def _clear_abandoned(root: Path) -> None:
    """Remove this user's folders whose lock nobody holds. One without a lock proves nothing."""
    for folder in root.glob(f"{_PREFIX}*"):
        with suppress(OSError):
            if folder.lstat().st_uid == os.getuid() and not folder.is_symlink():
                with (folder / _LOCK).open("r+") as lock:
                    fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    shutil.rmtree(folder)


def _end_processes(home: Path) -> None:
    import psutil

    ended = []
    for process in psutil.process_iter():
        with suppress(psutil.Error, OSError):
            if process.pid != os.getpid() and process.environ().get("HOME") == str(home):
                process.kill()
                ended.append(process)
    psutil.wait_procs(ended, timeout=0.5)  # or one might write to the folder as it is removed
