"""Compiling the formulas of `_kernels.spectral` as they stand."""

from collections.abc import Callable
from functools import cache
from types import FunctionType
from typing import Any

from invgft._kernels.compiled.jit import kernel
from invgft._kernels.compiled.spectral import algebra, eigen, tables
from invgft._kernels.spectral import algebra as in_numpy

_ALGEBRA = vars(tables) | vars(eigen) | vars(algebra)


@cache
def translated(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` as a kernel, in which each function that it names is translated in turn."""
    if function.__module__ == in_numpy.__name__:
        return _ALGEBRA[function.__name__]  # type: ignore[no-any-return]
    names = dict(function.__globals__)
    for name in function.__code__.co_names:
        if isinstance(names.get(name), FunctionType):
            names[name] = translated(names[name])
    return kernel(FunctionType(function.__code__, names))
