"""Declaring kernels."""

import sys
from collections.abc import Callable
from typing import Any, TypeVar, cast

import llvmlite
import numba
from numba.extending import register_jitable

from invgft._kernels import store
from invgft._kernels.availability import Unavailable, loading
from invgft._kernels.compiled.internals import (
    CPU,
    FEATURES,
    TRIPLE,
    InnerKernel,
    MachineCode,
    compiler_lock,
    define_function,
    jit_options,
)

Function = TypeVar("Function", bound=Callable[..., Any])

# What machine code depends on, besides its sources.
_TOOLS = sys.implementation.cache_tag, numba.__version__, llvmlite.__version__
_TARGET = TRIPLE, CPU, FEATURES, numba.config.BOUNDSCHECK


def kernel(function: Function) -> Function:
    """A function that only other kernels call. It works in memory that its caller owns."""
    return cast(Function, InnerKernel(function, **jit_options(allocates=False)))


def inline(function: Function) -> Function:
    """A kernel that is merged into each caller, so that its vectors stay in registers."""
    return cast(Function, InnerKernel(function, forceinline=True, **jit_options(allocates=False)))


def allocating(function: Function) -> Function:
    """A kernel that may make NumPy arrays and call LAPACK."""
    return cast(Function, InnerKernel(function, **jit_options(allocates=True)))


def arithmetic(function: Function) -> Function:
    """A function of numbers, such as the size of some memory, that Python may call too."""
    return cast(Function, register_jitable(**jit_options(allocates=False))(function))


def array(dtype: Any, ndim: int, readonly: bool = False) -> Any:
    """The type of a C-ordered array, for the signature of an `entry`."""
    return numba.types.Array(numba.from_dtype(dtype), ndim, "C", readonly=readonly)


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
        self._failure: Unavailable | None = None
        self.run: Callable[..., Any] = self._load_and_run
        define_function(self, lambda *_: self.load().signature, self._emit_call)

    def load(self) -> MachineCode:
        """The machine code, from the store or else compiled now. A failure is not tried again."""
        if self._failure:
            raise self._failure.with_traceback(None)
        try:
            with loading(f"the kernel for {self.purpose}"), compiler_lock:
                self._code = self._code or self._fetch()
        except Unavailable as failure:
            self._failure = failure
            raise
        self.run = self._code.from_python
        return self._code

    def _fetch(self) -> MachineCode:
        if numba.config.DISABLE_JIT:
            raise RuntimeError("NUMBA_DISABLE_JIT is set.")
        return store.fetch(
            self._build,
            self._function,
            self.purpose,
            make=lambda: MachineCode.compile(self._function, self._signature, self._allocates),
            encode=MachineCode.to_bytes,
            decode=lambda content: MachineCode.from_bytes(content, self._allocates),
        )

    def _load_and_run(self, *arguments: Any) -> Any:
        return self.load().from_python(*arguments)

    def _emit_call(self, context: Any, builder: Any, call: Any, values: Any) -> Any:
        return self.load().emit_call(context, builder, values, self.load)

    def __call__(self, *_: Any) -> Any:
        raise TypeError(f"From Python, call {self.__name__}.run.")

    def __reduce__(self) -> str:
        return self.__name__  # pickled by name, like a function


def entry(
    purpose: str, *signature: Any, allocates: bool = False
) -> Callable[[Callable[..., Any]], Entry]:
    """Make an `Entry`. `purpose` completes "the kernel for ..." in notices and warnings."""
    return lambda function: Entry(function, purpose, signature, allocates)
