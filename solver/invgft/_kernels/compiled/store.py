"""Keeping machine code between runs.

Numba's own cache notices a change only in the file of the outermost function, lets every worker
compile the same thing at once, and takes a second to set up a compiler that loading does not need.
"""

import hashlib
import logging
import pickle
import sys
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba
from numba.core import serialize
from numba.core.compiler import CompileResult
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target

from invgft._kernels.cache import cache_dir

_HERE = Path(__file__).parent
_SEAL = hashlib.sha256().digest_size  # a file starts with the hash of its rest


def stored(name: str, purpose: str, compile_it: Callable[[], Any]) -> Any:
    """The kernel `name` from the cache, where it goes after `compile_it` if it is not there."""
    paths = [root / _build() / name for root in (cache_dir(), _HERE / "__pycache__")]
    with global_compiler_lock, ExitStack() as held:
        if compiled := _load(paths):
            return compiled
        target = next((path for path in paths if _lock(path, held)), None)
        if compiled := _load(paths):  # another process has just compiled it
            return compiled
        logging.getLogger("invgft").warning(
            "invgft is compiling its kernel for %s, which takes up to half a minute. %s",
            purpose,
            "This happens once per installation."
            if target
            else "Set INVGFT_CACHE_DIR to a writable folder to do this only once.",
        )
        compiled = compile_it()
        if target:
            code = serialize.dumps(compiled._reduce())
            with suppress(OSError):  # a full disk costs the next process a wait, and no more
                target.write_bytes(hashlib.sha256(code).digest() + code)
        return compiled


def _load(paths: list[Path]) -> Any:
    for path in paths:
        with suppress(OSError):
            content = path.read_bytes()
            if hashlib.sha256(content[_SEAL:]).digest() == content[:_SEAL]:
                code = pickle.loads(content[_SEAL:])
                return CompileResult._rebuild(cpu_target.target_context, *code)
    return None


def _lock(path: Path, held: ExitStack) -> bool:
    """Wait for the sole right to write `path`. False means that its folder is not writable."""
    from filelock import FileLock

    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        held.enter_context(FileLock(path.with_suffix(".lock")))
    except OSError:
        return False
    return True


@cache
def _build() -> str:
    """A name for all that the machine code depends on."""
    tools = sys.implementation.cache_tag, numba.__version__, llvmlite.__version__
    target = cpu_target.target_context.codegen().magic_tuple(), numba.config.BOUNDSCHECK
    digest = hashlib.sha256(repr((tools, target)).encode())
    shared = _HERE.parents[1] / "_core" / "rules.py", _HERE.parents[1] / "_core" / "report.py"
    for source in (*sorted(_HERE.rglob("*.py")), *shared):
        digest.update(source.read_bytes())
    return digest.hexdigest()[:16]
