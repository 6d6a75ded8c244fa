"""The folders in which compiled kernels are kept: who may write them, and their locks."""

import os
import shutil
import stat
import time
from contextlib import suppress
from pathlib import Path
from typing import IO

from platformdirs import user_cache_path

BUILD_DIGITS = 16
KEPT_SECONDS = 30 * 24 * 3600  # several installations may share a folder, and some run seldom
LOWEST_PRIORITY = 19

# The compiler keeps hundreds of megabytes. A process that will live long sets this variable.
COMPILE_IN_CHILD = "INVGFT_COMPILE_IN_CHILD"

_BUILD = "[0-9a-f]" * BUILD_DIGITS
_BESIDE_SOURCES = Path(__file__).with_name("compiled") / "__pycache__"


def cache_dir() -> Path:
    """The folder named by INVGFT_CACHE_DIR, or else invgft's in the user's cache folder."""
    return Path(os.environ.get("INVGFT_CACHE_DIR") or user_cache_path("invgft", appauthor=False))


def folders() -> list[Path]:
    """Where kernels may be, best first. Each user has a folder in a cache that all can write."""
    return [cache_dir(), cache_dir() / f"user-{_user()}", _BESIDE_SOURCES]


def is_empty() -> bool:
    """Whether no folder holds any kernel, of whatever build."""
    with suppress(OSError):
        return all(file.suffix for folder in folders() for file in folder.glob(f"{_BUILD}/*"))
    return False


def is_private(file: Path | int) -> bool:
    """Whether only this user and root can write `file`. Who writes a kernel can run any code."""
    if os.name != "posix":
        return True  # Windows keeps its permissions elsewhere
    status = os.stat(file)  # noqa: PTH116  (it may be a descriptor)
    if status.st_uid not in (0, _user()) or status.st_mode & stat.S_IWOTH:
        return False
    if not status.st_mode & stat.S_IWGRP:
        return True
    # With an access list, the group's bits stand for all whom the list names.
    plain = hasattr(os, "listxattr") and not any("acl" in name for name in os.listxattr(file))
    return plain and _is_own_group(status.st_gid)


def _is_own_group(gid: int) -> bool:
    """Whether this is the group that was made for the user alone, and still has nobody else.

    Kubernetes' `fsGroup` lets such a group write all of a volume, as does a umask of 002.
    """
    import grp
    import pwd

    try:
        user, group = pwd.getpwuid(_user()), grp.getgrgid(gid)
    except KeyError:
        return False
    if (gid, group.gr_name) != (user.pw_gid, user.pw_name):
        return False
    members = {*group.gr_mem, *(each.pw_name for each in pwd.getpwall() if each.pw_gid == gid)}
    return members <= {user.pw_name}


def make_private(folder: Path) -> None:
    """Make `folder`, or close it to others if it is one of our own. Else raise OSError."""
    folder.mkdir(mode=0o755, parents=True, exist_ok=True)
    own = folder not in (cache_dir(), _BESIDE_SOURCES) and folder.lstat().st_uid == _user()
    if own and not is_private(folder):
        folder.chmod(0o755)
    if not is_private(folder):
        raise PermissionError(f"Others can write {folder}.")


def open_lock(folder: Path, name: str) -> IO[bytes]:
    """A file for `take_lock`. OSError means that `folder` cannot be used."""
    make_private(folder)
    flags = os.O_RDWR | os.O_CREAT | getattr(os, "O_NOFOLLOW", 0)
    return os.fdopen(os.open(folder / f"{name}.lock", flags, 0o600), "rb")


def take_lock(lock: IO[bytes], wait: bool) -> bool:
    """Hold `lock` until all its copies are closed. False means that another process has it."""
    # The package filelock would not do: it cannot pass a lock to a child, and it keeps its locks
    # from being released while a fork waits for this thread.
    try:
        import fcntl

        fcntl.flock(lock, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
    except BlockingIOError:
        return False
    except (ImportError, OSError):
        pass  # where there are no locks, processes only repeat each other's work
    return True


def prune(folder: Path) -> None:
    """Remove the builds in `folder` that no process has loaded for `KEPT_SECONDS`."""
    for build in folder.glob(_BUILD):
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
