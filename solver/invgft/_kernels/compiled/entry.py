"""The kernels that Python calls: finding their machine code, and linking other kernels to it."""

import sys
from collections.abc import Callable
from typing import Any

import llvmlite
import numba

from invgft._kernels import store
from invgft._kernels.availability import Loader, waiting
from invgft._kernels.compiled.internals import (
    CPU,
    FEATURES,
    TRIPLE,
    MachineCode,
    compiler_lock,
    define_function,
)

# What machine code depends on, besides its sources.
_TOOLS = sys.implementation.cache_tag, numba.__version__, llvmlite.__version__
_TARGET = TRIPLE, CPU, FEATURES, numba.config.BOUNDSCHECK


class Entry:
    """A kernel that is compiled once, for one signature, and kept in the store.

    Python calls it as `entry.run(...)`, which releases the GIL and may raise `Unavailable`. Numba's
    dispatch on argument types would cost as much as a small inversion, so there is none: the caller
    must pass exactly the types of the signature. Read-only arrays may be writable.

    Compiled code calls it as `entry(...)`, and is linked to it without compiling it again.
    """

    def __init__(
        self, function: Callable[..., Any], purpose: str, signature: Any, allocates: bool
    ) -> None:
        self._function, self._signature, self._allocates = function, signature, allocates
        self.__module__, self.__name__ = function.__module__, function.__name__
        self.__doc__, self.purpose = function.__doc__, purpose
        # The sources are read now, since an upgrade may replace them before the first call.
        self._build = store.build_name(function, (_TOOLS, _TARGET))
        self._code: MachineCode | None = None
        self._load = Loader(f"the kernel for {purpose}", self._fetch)
        self.run: Callable[..., Any] = self._load_and_run
        define_function(self, lambda *_: self.load().signature, self._emit_call)

    def load(self) -> MachineCode:
        """The machine code, or else `Unavailable`. See `store.fetch` for when it is compiled."""
        # Numba holds its lock while it makes or loads a caller, which only machine code can serve.
        with waiting(compiler_lock.is_locked()):
            code = self._load()
        self.run = code.from_python
        return code

    def _fetch(self) -> MachineCode:
        if numba.config.DISABLE_JIT:
            raise RuntimeError("NUMBA_DISABLE_JIT is set.")
        with compiler_lock:
            self._code = self._code or store.fetch(
                self._build,
                self._function,
                self.purpose,
                make=lambda: MachineCode.compile(self._function, self._signature, self._allocates),
                encode=MachineCode.to_bytes,
                decode=lambda content: MachineCode.from_bytes(content, self._allocates),
            )
        return self._code

    def _load_and_run(self, *arguments: Any) -> Any:
        return self.load().from_python(*arguments)

    def _emit_call(self, context: Any, builder: Any, call: Any, values: Any) -> Any:
        return self.load().emit_call(context, builder, values, self.load)

    def __call__(self, *_: Any) -> Any:
        raise TypeError(f"From Python, call {self.__name__}.run.")

    def __reduce__(self) -> str:
        return self.__name__  # pickled by name, like a function
