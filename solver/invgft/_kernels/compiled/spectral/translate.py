"""Compiling the formulas of `_kernels.spectral` as they stand."""

from invgft._kernels.compiled.spectral import algebra, eigen, tables
from invgft._kernels.compiled.translate import translator
from invgft._kernels.spectral import algebra as in_numpy

_COMPILED = vars(tables) | vars(eigen) | vars(algebra)

TWINS = {
    function: _COMPILED[name]
    for name, function in vars(in_numpy).items()
    if getattr(function, "__module__", "") == in_numpy.__name__ and not name.startswith("_")
}
translated = translator(TWINS)
