"""Compiling plain Python functions as they stand, so that an algorithm is written only once."""

from collections.abc import Callable, Mapping
from functools import cache
from types import FunctionType
from typing import Any, TypeAlias

from invgft._kernels.compiled.jit import kernel

Function: TypeAlias = Callable[..., Any]


def translator(twins: Mapping[Function, Function]) -> Callable[[Function], Function]:
    """A function that makes a kernel of a plain one, and in turn of each function that it names.

    `twins` has the compiled replacements of those that cannot be compiled as they stand.
    """

    @cache
    def translated(function: Function) -> Function:
        if function in twins:
            return twins[function]
        names = dict(function.__globals__)
        for name in function.__code__.co_names:
            if isinstance(names.get(name), FunctionType):
                names[name] = translated(names[name])
        return kernel(FunctionType(function.__code__, names))

    return translated
