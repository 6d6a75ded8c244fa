"""Compiling a tree of kernels as one unit.

Numba optimizes each function together with all that it calls, and makes machine code of it, so the
leaves of a deep tree are compiled many times over. It also compiles a function again for each
constant argument. Inner kernels skip both, which cuts the wait for a first call to a third.
"""

from collections.abc import Callable
from typing import Any

from numba import types
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.registry import CPUDispatcher


class _UnfinishedLibrary(JITCodeLibrary):  # type: ignore[misc]
    """LLVM code that is only ever linked into its callers."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _InnerCompiler(Compiler):  # type: ignore[misc]
    def define_pipelines(self) -> Any:
        target = self.state.targetctx  # a copy for this function alone
        self.state.library = _UnfinishedLibrary(target.codegen(), self.state.func_id.func_qualname)
        target.get_executable = lambda *_: object()  # callers use it only as a key
        return super().define_pipelines()


class InnerKernel(CPUDispatcher):  # type: ignore[misc]
    """A compiled function that other compiled functions call, and Python cannot."""

    def __init__(self, function: Callable[..., Any], **options: Any) -> None:
        options |= {"nopython": True, "no_cpython_wrapper": True}
        super().__init__(function, targetoptions=options, pipeline_class=_InnerCompiler)

    def get_call_template(self, args: Any, kws: Any) -> Any:
        return super().get_call_template([types.unliteral(arg) for arg in args], kws)

    def add_overload(self, compiled: Any) -> None:
        self.overloads[tuple(compiled.signature.args)] = compiled

    def __call__(self, *_: Any) -> None:
        raise TypeError(f"{self.__name__} exists only in compiled kernels.")
