"""Keeping machine code between runs.

Numba's own cache notices a change only in the file of the outermost function, lets every worker
compile the same thing at once, and takes a second to set up a compiler that loading does not need.

A kernel is the file FOLDER/BUILD/NAME, where BUILD is a hash of all that its code depends on.
"""

import functools
import hashlib
import logging
import os
import re
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from invgft._kernels import background, cache, compiled
from invgft._kernels.availability import Code, NotCompiledYet, must_wait

_PACKAGE = Path(__file__).parents[1]
_SEAL = hashlib.sha256().digest_size  # a file starts with the hash of its name and its rest

# An import from invgft at the top of a module: the module's path, and the names that are taken.
_IMPORT = re.compile(rb"^(?:from|import) invgft\.([\w.]+)(?: import (\([^)]*\)|.*))?", re.MULTILINE)

# Kernels import these, but take from them only types, and functions that stay in Python. So they
# have no part in the machine code, and neither has what they import.
BYSTANDERS = {
    _PACKAGE / f"{module}.py"
    for module in (
        *("_core/arrays", "_core/errors", "_core/result", "_core/threads", "_core/variant"),
        *("_core/vecl", "_kernels/compiled/entry", "_kernels/eigenbasis"),
    )
}


def build_name(function: Callable[..., Any], tools: object) -> str:
    """A hash of `tools`, and of the sources of `function`."""
    digests = sorted(_read(file)[0] for file in sources(Path(function.__code__.co_filename)))
    return hashlib.sha256(repr((tools, digests)).encode()).hexdigest()[: cache.BUILD_DIGITS]


def sources(file: Path) -> set[Path]:
    """`file`, and the files of invgft that it imports at its top, directly or not."""
    found, waiting = set(), {file}
    while waiting:
        found |= waiting
        waiting = {other for one in waiting for other in _read(one)[1]} - found - BYSTANDERS
    return found


@functools.cache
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
    """The code of `function`, if the store has it.

    If not, it is left to the background. Where that will not do, one process makes it and others
    wait: for a caller that must wait, and for a kernel that the background would not find.
    """
    paths = [folder / build / function.__name__ for folder in cache.folders()]
    if code := _load(paths, decode):
        return code
    if not must_wait() and function.__module__.startswith(f"{compiled.__name__}."):
        background.ensure_running()
        raise NotCompiledYet
    if os.environ.get(cache.COMPILE_IN_CHILD):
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
    with suppress(OSError):
        command = [sys.executable, "-P", "-c", script]
        subprocess.run(command, env=background.child_variables(), check=False)


def _seal(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(f"{path.parent.name}/{path.name}".encode() + content).digest()


def _load(paths: list[Path], decode: Callable[[bytes], Code]) -> Code | None:
    for path in paths:
        with suppress(Exception):  # whatever is wrong with a file, the remedy is to make it again
            if not (cache.is_private(path.parents[1]) and cache.is_private(path.parent)):
                continue
            with path.open("rb") as file:  # the file that is judged is the one that is read
                seal, content = file.read(_SEAL), file.read()
                trusted = cache.is_private(file.fileno()) and seal == _seal(path, content)
            if trusted:
                with suppress(OSError):
                    path.touch()  # `prune` spares what was used lately
                return decode(content)
    return None


def _save(path: Path, content: bytes) -> None:
    draft = path.with_suffix(f".{os.getpid()}")
    with suppress(OSError):  # a full disk costs the next process its speed, and no more
        cache.prune(path.parents[1])
        try:
            draft.touch(mode=0o644, exist_ok=False)
            draft.write_bytes(_seal(path, content) + content)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)


def _lock(path: Path, held: ExitStack) -> bool:
    """Wait for the sole right to make `path`. False means that its folder cannot be used."""
    try:
        cache.make_private(path.parents[1])
        lock = held.enter_context(cache.open_lock(path.parent, path.name))
    except OSError:
        return False
    # On a busy machine, whoever waited for a process of the lowest priority could wait for ever.
    if os.name == "posix" and os.nice(0) < cache.LOWEST_PRIORITY:
        cache.take_lock(lock, wait=True)
    return True
