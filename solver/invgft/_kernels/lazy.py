"""Modules that take long to import, and so are imported on first use."""

import importlib
from typing import TYPE_CHECKING, Any


class _Lazy:
    def __init__(self, name: str) -> None:
        self._name = name

    def __getattr__(self, attribute: str) -> Any:
        value = getattr(importlib.import_module(self._name), attribute)
        setattr(self, attribute, value)
        return value


if TYPE_CHECKING:
    from invgft._kernels import eigen, squaring
else:
    eigen, squaring = _Lazy("invgft._kernels.eigen"), _Lazy("invgft._kernels.squaring")

__all__ = ["eigen", "squaring"]
