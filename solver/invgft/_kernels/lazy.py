"""Modules that take long to import, and so are imported on first use."""

import importlib
import pkgutil
from collections.abc import Iterator
from types import ModuleType
from typing import TYPE_CHECKING, Any

from invgft._kernels import compiled
from invgft._kernels.availability import Unavailable, delaying_forks, loading

__all__ = ["LazyKernels", "Unavailable", "compile_kernels", "eigen", "squaring"]


class _Lazy:
    def __init__(self, name: str) -> None:
        self._name = name

    def __getattr__(self, attribute: str) -> Any:
        if attribute.startswith("__"):  # pickle, doctest and the like only ask
            raise AttributeError(attribute)
        value = getattr(self._module(), attribute)
        setattr(self, attribute, value)
        return value

    def _module(self) -> ModuleType:
        with delaying_forks():
            return importlib.import_module(self._name)


class LazyKernels(_Lazy):
    """A module that imports Numba. If that fails, each attribute raises `Unavailable`."""

    _failure: Unavailable | None = None

    def _module(self) -> ModuleType:
        if self._failure:
            raise self._failure.with_traceback(None)
        try:
            with loading("its compiled kernels"):
                return super()._module()
        except Unavailable as failure:
            self._failure = failure
            raise


if TYPE_CHECKING:
    from invgft._kernels import eigen, squaring
else:
    eigen, squaring = _Lazy("invgft._kernels.eigen"), LazyKernels("invgft._kernels.squaring")


def compile_kernels() -> Iterator[str]:
    """Compile each kernel that is not in the store, and yield the purpose of each when it is ready.

    Raises `Unavailable` for the first that fails.
    """
    with loading("its compiled kernels"):
        from invgft._kernels.compiled.jit import Entry

        found = pkgutil.walk_packages(compiled.__path__, f"{compiled.__name__}.")
        modules = [importlib.import_module(module.name) for module in found]
    values = (value for module in modules for value in vars(module).values())
    for entry in dict.fromkeys(value for value in values if isinstance(value, Entry)):
        entry.load()
        yield entry.purpose
