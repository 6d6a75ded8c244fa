"""Compiling kernels, and keeping the machine code between runs."""

import hashlib
import logging
import tempfile
import threading
from collections.abc import Callable
from functools import cache, cached_property
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.core.registry import cpu_target

from invgft._cache import cache_dir
from invgft._compiled.linking import InnerKernel

Function = TypeVar("Function", bound=Callable[..., Any])

# Kernels work in memory that their caller owns, so they need no reference counts. No fast-math
# flag is set: NaN must survive, since that is how a breakdown is noticed.
_OPTIONS = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}

_TARGET = cpu_target.target_context.codegen().magic_tuple()  # triple, CPU name, features
X86 = _TARGET[0].startswith("x86_64")
AVX512 = "+avx512f" in _TARGET[2]
REGISTER_BITS = 512 if AVX512 else 256  # or two of 128, where there are no wider ones

_compiling = threading.Lock()


def kernel(function: Function) -> Function:
    """A function that only other kernels call."""
    return cast(Function, InnerKernel(function, **_OPTIONS))


def inline(function: Function) -> Function:
    """A kernel that is merged into each caller, so that its vectors stay in registers."""
    return cast(Function, InnerKernel(function, forceinline=True, **_OPTIONS))


def array(dtype: Any, ndim: int, readonly: bool = False) -> Any:
    """The type of a C-ordered array, for the signature of an `entry`."""
    element = dtype if isinstance(dtype, numba.types.Type) else numba.from_dtype(dtype)
    return numba.types.Array(element, ndim, "C", readonly=readonly)


class Entry:
    """A kernel that Python calls, as `entry.run(...)`. It releases the GIL.

    Numba's dispatch on argument types would cost as much as a small inversion, so there is none:
    the caller must pass exactly the types of the signature. Read-only arrays may be writable.
    """

    def __init__(self, function: Callable[..., Any], purpose: str, signature: Any) -> None:
        self._function, self._purpose, self._signature = function, purpose, signature

    @cached_property
    def run(self) -> Callable[..., Any]:
        with _compiling:
            folder = _cache_folder()
            dispatcher = numba.njit(nogil=True, **_OPTIONS)(self._function)
            if folder is not None:
                theirs, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
                try:
                    dispatcher.enable_caching()
                finally:
                    numba.config.CACHE_DIR = theirs
            self._dispatcher = dispatcher  # owns the machine code
            with event.install_listener("numba:compile", _Notice(dispatcher, self._purpose)):
                return cast(Callable[..., Any], dispatcher.compile(self._signature))


def entry(purpose: str, *signature: Any) -> Callable[[Callable[..., Any]], Entry]:
    """Make an `Entry`. `purpose` completes "the kernel for ..." in the notice of a compilation."""
    return lambda function: Entry(function, purpose, signature)


class _Notice(event.Listener):  # type: ignore[misc]
    """Tells a waiting user why the first call is slow."""

    def __init__(self, dispatcher: Any, purpose: str) -> None:
        self._dispatcher, self._purpose = dispatcher, purpose

    def on_start(self, started: Any) -> None:
        if started.data["dispatcher"] is self._dispatcher:
            logging.getLogger("invgft").warning(
                "invgft is compiling its kernel for %s, which takes up to half a minute. %s",
                self._purpose,
                "This happens once per installation."
                if _cache_folder()
                else "Set INVGFT_CACHE_DIR to a writable folder to do this only once.",
            )

    def on_end(self, ended: Any) -> None:
        pass


@cache
def _cache_folder() -> Path | None:
    """A writable folder named after all that the machine code depends on, if there is one.

    Numba alone would only notice a change in the file of the outermost function.
    """
    here = Path(__file__).parent
    digest = hashlib.sha256(repr((_TARGET, numba.__version__, numba.config.BOUNDSCHECK)).encode())
    for source in (
        *sorted(here.rglob("*.py")),
        here.parent / "_rules.py",
        here.parent / "_report.py",
    ):
        digest.update(source.read_bytes())
    for root in (cache_dir(), here / "__pycache__"):
        folder = root / digest.hexdigest()[:16]
        try:
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError:
            continue
        return folder
    return None
