"""The formulas of `spectral` that work entry by entry, for the arrays of any library."""

from functools import cache
from types import FunctionType, ModuleType, SimpleNamespace
from typing import Any

from invgft._kernels.spectral import calculus, density

GAUSSIAN_FROM = 1e30  # a df that float32 still holds


@cache
def scalars(xp: ModuleType) -> Any:
    """The functions of `density` and `calculus`, with `xp`'s exp, log and where for NumPy's."""
    own = {"exp": xp.exp, "log": xp.log, "where": xp.where, "GAUSSIAN_FROM": GAUSSIAN_FROM}
    names = vars(calculus) | vars(density) | own
    for name, value in names.items():
        if isinstance(value, FunctionType) and name not in own:
            names[name] = FunctionType(value.__code__, names)
    return SimpleNamespace(**names)
