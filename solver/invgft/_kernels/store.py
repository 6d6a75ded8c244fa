"""Keeping machine code between runs.

Numba's own cache notices a change only in the file of the outermost function, lets every worker
compile the same thing at once, and takes a second to set up a compiler that loading does not need.

A kernel is the file FOLDER/BUILD/NAME, where BUILD is a hash of all that its code depends on.
"""

import hashlib
import logging
import os
import re
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

from invgft._kernels.cache import BUILD_DIGITS, folders, is_private, make_private, prune

Code = TypeVar("Code")

# The compiler keeps hundreds of megabytes. A process that will live long sets this variable.
COMPILE_IN_CHILD = "INVGFT_COMPILE_IN_CHILD"

_PACKAGE = Path(__file__).parents[1]
_SEAL = hashlib.sha256().digest_size  # a file starts with the hash of its rest

# An import from invgft at the top of a module: the module's path, and the names that are taken.
_IMPORT = re.compile(rb"^(?:from|import) invgft\.([\w.]+)(?: import (\([^)]*\)|.*))?", re.MULTILINE)

# Every kernel imports these, but they have no part in its machine code.
_BYSTANDERS = {Path(__file__), Path(__file__).with_name("availability.py")}


def build_name(function: Callable[..., Any], tools: object) -> str:
    """A hash of `tools`, and of the sources of `function`."""
    digests = sorted(_read(file)[0] for file in sources(Path(function.__code__.co_filename)))
    return hashlib.sha256(repr((tools, digests)).encode()).hexdigest()[:BUILD_DIGITS]


def sources(file: Path) -> set[Path]:
    """`file`, and the files of invgft that it imports at its top, directly or not."""
    found, waiting = set(), {file}
    while waiting:
        found |= waiting
        waiting = {other for one in waiting for other in _read(one)[1]} - found - _BYSTANDERS
    return found


@cache
def _read(file: Path) -> tuple[bytes, list[Path]]:
    """The hash of `file`, and the files that it imports. Parsing it would take much longer."""
    source = file.read_bytes()
    imported = [path for match in _IMPORT.findall(source) for path in _files_of(*match)]
    return hashlib.sha256(source).digest(), imported


def _files_of(module: bytes, names: bytes) -> Iterator[Path]:
    path = _PACKAGE.joinpath(*module.decode().split("."))
    if not path.is_dir():
        yield path.with_suffix(".py")
        return
    yield path / "__init__.py"
    for name in re.findall(r"\w+", names.decode()):
        yield from filter(Path.is_file, (path / f"{name}.py", path / name / "__init__.py"))


def fetch(
    build: str,
    function: Callable[..., Any],
    purpose: str,
    *,
    make: Callable[[], Code],
    encode: Callable[[Code], bytes],
    decode: Callable[[bytes], Code],
) -> Code:
    """The code of `function`. If the store lacks it, one process makes it and others wait."""
    paths = [folder / build / function.__name__ for folder in folders()]
    if code := _load(paths, decode):
        return code
    if os.environ.get(COMPILE_IN_CHILD):
        _load_in_child(function)
    with ExitStack() as held:
        target = next((path for path in paths if _lock(path, held)), None)
        if code := _load(paths, decode):  # another process has just made it
            return code
        logging.getLogger("invgft").warning(
            "invgft is compiling its kernel for %s, which takes up to half a minute. %s",
            purpose,
            "This happens once per installation."
            if target
            else "Set INVGFT_CACHE_DIR to a folder that only you can write to do this only once.",
        )
        code = make()
        if target:
            _save(target, encode(code))
        return code


def _load_in_child(function: Callable[..., Any]) -> None:
    """Have another process fill the store. If it fails, this one will try, and say why."""
    script = f"from {function.__module__} import {function.__name__} as entry; entry.load()"
    variables = os.environ | {COMPILE_IN_CHILD: "", "PYTHONPATH": os.pathsep.join(sys.path)}
    with suppress(OSError):
        subprocess.run([sys.executable, "-P", "-c", script], env=variables, check=False)


def _load(paths: list[Path], decode: Callable[[bytes], Code]) -> Code | None:
    for path in paths:
        with suppress(Exception):  # whatever is wrong with a file, the remedy is to make it again
            if all(map(is_private, (path.parents[1], path.parent, path))):
                content = path.read_bytes()
                if hashlib.sha256(content[_SEAL:]).digest() == content[:_SEAL]:
                    with suppress(OSError):
                        path.touch()  # `prune` spares what was used lately
                    return decode(content[_SEAL:])
    return None


def _save(path: Path, content: bytes) -> None:
    with suppress(OSError):  # a full disk costs the next process a wait, and no more
        prune(path.parents[1])
        path.unlink(missing_ok=True)
        path.touch(mode=0o644, exist_ok=False)
        path.write_bytes(hashlib.sha256(content).digest() + content)


def _lock(path: Path, held: ExitStack) -> bool:
    """Wait for the sole right to write `path`. False means that its folder cannot be used."""
    try:
        if not (make_private(path.parents[1]) and make_private(path.parent)):
            return False
        lock = held.enter_context(path.with_suffix(".lock").open("a"))
    except OSError:
        return False
    # Without a lock, processes only repeat each other's work. The package filelock would not do:
    # it keeps its locks from being released while a fork waits for this thread.
    with suppress(ImportError, OSError):
        import fcntl

        fcntl.flock(lock, fcntl.LOCK_EX)
    return True
