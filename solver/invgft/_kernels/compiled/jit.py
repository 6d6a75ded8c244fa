"""Declaring kernels."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.extending import register_jitable

from invgft._kernels.compiled.entry import Entry as Entry
from invgft._kernels.compiled.internals import InnerKernel, jit_options

Function = TypeVar("Function", bound=Callable[..., Any])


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


def entry(
    purpose: str, *signature: Any, allocates: bool = False
) -> Callable[[Callable[..., Any]], Entry]:
    """Make an `Entry`. `purpose` completes "the kernel for ..." in notices and warnings."""
    return lambda function: Entry(function, purpose, signature, allocates)
