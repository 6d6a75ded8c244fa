"""Modules that take long to import, and so are imported on first use."""

import importlib
import pkgutil
from collections.abc import Iterator
from types import ModuleType
from typing import TYPE_CHECKING, Any

from invgft._kernels import background, cache, compiled
from invgft._kernels.availability import (
    Loader,
    NotCompiledYet,
    Unavailable,
    delaying_forks,
    must_wait,
    waiting,
)

__all__ = ["LazyKernels", "Unavailable", "compile_kernels", "eigen", "squaring"]

# The parts of `compiled` that most programs need, and that are therefore compiled first.
_MOST_USED = "lanes", "panels", "spectral", "stepping", "recursion"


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
    """A module that imports Numba. While that cannot serve, each attribute raises `Unavailable`."""

    def __init__(self, name: str) -> None:
        super().__init__(name)
        self._load = Loader("its compiled kernels", self._import)

    def _module(self) -> ModuleType:
        return self._load()

    def _import(self) -> ModuleType:
        if not must_wait() and cache.is_empty():  # then the import would only cost time
            background.ensure_running()
            raise NotCompiledYet
        return importlib.import_module(self._name)


if TYPE_CHECKING:
    from invgft._kernels import eigen, squaring
else:
    eigen, squaring = _Lazy("invgft._kernels.eigen"), LazyKernels("invgft._kernels.squaring")


def compile_kernels() -> Iterator[str]:
    """Compile each kernel that is not in the store, and yield the purpose of each when it is ready.

    Raises `Unavailable` for the first that fails.
    """
    for entry in Loader("its compiled kernels", _entries)():
        with waiting():
            entry.load()
        yield entry.purpose


def _entries() -> list[Any]:
    from invgft._kernels.compiled.entry import Entry

    prefix = f"{compiled.__name__}."
    names = [module.name for module in pkgutil.walk_packages(compiled.__path__, prefix)]
    first = [name for part in _MOST_USED for name in names if name.startswith(prefix + part)]
    modules = map(importlib.import_module, first + names)
    values = (value for module in modules for value in vars(module).values())
    return list(dict.fromkeys(value for value in values if isinstance(value, Entry)))
