"""The folders in which compiled kernels are kept."""

import os
import re
import shutil
import stat
import time
from contextlib import suppress
from pathlib import Path

from platformdirs import user_cache_path

BUILD_DIGITS = 16
KEPT_SECONDS = 30 * 24 * 3600  # several installations may share a folder, and some run seldom

_BESIDE_SOURCES = Path(__file__).with_name("compiled") / "__pycache__"


def cache_dir() -> Path:
    """The folder named by INVGFT_CACHE_DIR, or else invgft's in the user's cache folder."""
    return Path(os.environ.get("INVGFT_CACHE_DIR") or user_cache_path("invgft", appauthor=False))


def folders() -> list[Path]:
    """Where kernels may be, best first. Each user has a folder in a cache that all can write."""
    return [cache_dir(), cache_dir() / f"user-{_user()}", _BESIDE_SOURCES]


def is_private(path: Path) -> bool:
    """Whether only this user and root can write `path`. Who writes a kernel can run any code."""
    if os.name != "posix":
        return True  # Windows keeps its permissions elsewhere
    status = path.stat()
    return status.st_uid in (0, _user()) and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def make_private(folder: Path) -> bool:
    """Make `folder` if it is missing, and tell whether it is private."""
    folder.mkdir(mode=0o755, parents=True, exist_ok=True)
    return is_private(folder)


def prune(folder: Path) -> None:
    """Remove the builds in `folder` that no process has loaded for `KEPT_SECONDS`."""
    for build in folder.iterdir():
        if re.fullmatch(f"[0-9a-f]{{{BUILD_DIGITS}}}", build.name):
            with suppress(OSError):  # another process may be at the same work
                if _is_stale(build):
                    shutil.rmtree(build)


def _is_stale(build: Path) -> bool:
    files = set(build.iterdir())
    # Each kernel has a lock beside it. Anything else means that the folder is not ours.
    ours = all(file.with_suffix(".lock") in files for file in files)
    last_used = max(path.stat().st_mtime for path in (build, *files))
    return ours and last_used < time.time() - KEPT_SECONDS


def _user() -> int:
    return os.geteuid() if os.name == "posix" else 0
