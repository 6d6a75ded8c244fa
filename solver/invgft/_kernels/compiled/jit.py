"""Declaring kernels, and the processor that they are compiled for."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeVar, cast

import numba
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target

from invgft._kernels.compiled.linking import InnerKernel
from invgft._kernels.compiled.store import stored

Function = TypeVar("Function", bound=Callable[..., Any])

# Kernels work in memory that their caller owns, so they need no reference counts. No fast-math
# flag is set: NaN must survive, since that is how a breakdown is noticed.
_OPTIONS = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}

_TRIPLE, _, _FEATURES = cpu_target.target_context.codegen().magic_tuple()
X86 = _TRIPLE.startswith("x86_64")
AVX512 = "+avx512f" in _FEATURES
REGISTER_BITS = 512 if AVX512 else 256  # or two of 128, where there are no wider ones


def kernel(function: Function) -> Function:
    """A function that only other kernels call."""
    return cast(Function, InnerKernel(function, **_OPTIONS))


def inline(function: Function) -> Function:
    """A kernel that is merged into each caller, so that its vectors stay in registers."""
    return cast(Function, InnerKernel(function, forceinline=True, **_OPTIONS))


def allocating(function: Function) -> Function:
    """A kernel that may make NumPy arrays and call LAPACK."""
    return cast(Function, InnerKernel(function, **_OPTIONS | {"_nrt": True}))


def array(dtype: Any, ndim: int, readonly: bool = False) -> Any:
    """The type of a C-ordered array, for the signature of an `entry`."""
    return numba.types.Array(numba.from_dtype(dtype), ndim, "C", readonly=readonly)


class Entry:
    """A kernel that Python calls, as `entry.run(...)`. It releases the GIL.

    Numba's dispatch on argument types would cost as much as a small inversion, so there is none:
    the caller must pass exactly the types of the signature. Read-only arrays may be writable.
    """

    def __init__(
        self, function: Callable[..., Any], purpose: str, signature: Any, allocates: bool
    ) -> None:
        self._function, self._purpose, self._signature = function, purpose, signature
        self._allocates = allocates

    @cached_property
    def run(self) -> Callable[..., Any]:
        if self._allocates:
            with global_compiler_lock:
                cpu_target.target_context.refresh()  # starts Numba's allocator
        compiled = stored(self._function.__name__, self._purpose, self._compile)
        return cast(Callable[..., Any], compiled.entry_point)

    def _compile(self) -> Any:
        options = _OPTIONS | {"_nrt": self._allocates, "nogil": True}
        dispatcher = numba.njit(self._signature, **options)(self._function)
        return dispatcher.overloads[self._signature]


def entry(
    purpose: str, *signature: Any, allocates: bool = False
) -> Callable[[Callable[..., Any]], Entry]:
    """Make an `Entry`. `purpose` completes "the kernel for ..." in the notice of a compilation."""
    return lambda function: Entry(function, purpose, signature, allocates)
