"""All that we use of Numba beyond its public interface. Check this file at each release of Numba.

It does three things that the public interface cannot: it compiles a tree of functions as one unit,
it turns machine code into bytes and back, and it links new code to machine code that exists.
"""

import pickle
from collections.abc import Callable
from functools import partial
from typing import Any, Self

import llvmlite.binding
import numba
from numba import types
from numba.core import cgutils, serialize
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler, CompileResult
from numba.core.compiler_lock import global_compiler_lock as compiler_lock
from numba.core.imputils import user_function
from numba.core.registry import CPUDispatcher, cpu_target
from numba.core.runtime import rtsys
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin

__all__ = [
    "CPU",
    "FEATURES",
    "TRIPLE",
    "InnerKernel",
    "MachineCode",
    "cgutils",
    "compiler_lock",
    "define_function",
    "jit_options",
]

TRIPLE, CPU, FEATURES = cpu_target.target_context.codegen().magic_tuple()


def jit_options(allocates: bool) -> dict[str, Any]:
    """Numba's options for a kernel. One that does not allocate needs no reference counts.

    No fast-math flag is set: NaN must survive, since that is how a breakdown is noticed.
    """
    return {"error_model": "numpy", "_nrt": allocates, "no_cfunc_wrapper": True}


def define_function(function: Any, typer: Any, lower: Any, *patterns: tuple[Any, ...]) -> None:
    """Let compiled code call `function`, for arguments that match one of `patterns`, or for any.

    `typer` takes the types of the arguments, literal where they are constants, and gives the
    call's signature or None. `lower` emits the instructions, as for `lower_builtin`.
    """
    members = {
        "key": function,
        "generic": lambda _, arguments, keywords: None if keywords else typer(*arguments),
        "prefer_literal": True,
    }
    infer_global(function, types.Function(type("Template", (AbstractTemplate,), members)))
    for pattern in patterns or [(types.VarArg(types.Any),)]:
        lower_builtin(function, *pattern)(lower)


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
        if not target.enable_nrt:
            target.insert_user_function = partial(_insert_uncounted, target)
        return super().define_pipelines()


def _insert_uncounted(target: Any, key: Any, description: Any, libraries: Any) -> None:
    """Make a function that counts no references callable from those that do.

    Such a caller will release each array in the result, so it must first take a reference.
    """
    call = user_function(description, libraries)

    def counted(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        result = call(context, builder, signature, values)
        if context.enable_nrt:
            context.nrt.incref(builder, signature.return_type, result)
        return result

    vars(counted).update(vars(call))
    target._defns[key].append(counted, call.signature)


class InnerKernel(CPUDispatcher):  # type: ignore[misc]
    """A compiled function that other compiled functions call, and Python cannot.

    Numba optimizes each function together with all that it calls, and makes machine code of it, so
    the leaves of a deep tree are compiled many times over. It also compiles a function again for
    each constant argument. Inner kernels skip both, which cuts the time to compile to a third.
    """

    def __init__(self, function: Callable[..., Any], **options: Any) -> None:
        options |= {"nopython": True, "no_cpython_wrapper": True}
        super().__init__(function, targetoptions=options, pipeline_class=_InnerCompiler)

    def get_call_template(self, args: Any, kws: Any) -> Any:
        return super().get_call_template([types.unliteral(arg) for arg in args], kws)

    def add_overload(self, compiled: Any) -> None:
        self.overloads[tuple(compiled.signature.args)] = compiled

    def __call__(self, *_: Any) -> None:
        raise TypeError(f"{self.__name__} exists only in compiled kernels.")


class MachineCode:
    """One function, compiled for one signature. Make it while you hold `compiler_lock`."""

    def __init__(self, result: Any) -> None:
        self._result = result
        self.signature = result.signature
        self.from_python: Callable[..., Any] = result.entry_point
        name = result.fndesc
        self._symbol = f"{name.modname}.{name.qualname}"
        address_of = result.library.get_pointer_to_function
        llvmlite.binding.add_symbol(self._symbol, address_of(name.llvm_func_name))
        self.from_c: int = address_of(name.llvm_cfunc_wrapper_name)  # it cannot raise

    @classmethod
    def compile(cls, function: Callable[..., Any], signature: Any, allocates: bool) -> Self:
        options = jit_options(allocates) | {"nogil": True, "no_cfunc_wrapper": False}
        dispatcher = numba.njit(signature, **options)(function)
        return cls(dispatcher.overloads[signature])

    @classmethod
    def from_bytes(cls, content: bytes, allocates: bool) -> Self:
        if allocates:
            rtsys.initialize(cpu_target.target_context)  # starts Numba's allocator
        return cls(CompileResult._rebuild(cpu_target.target_context, *pickle.loads(content)))

    def to_bytes(self) -> bytes:
        return bytes(serialize.dumps(self._result._reduce()))

    def emit_call(self, context: Any, builder: Any, values: Any, load: Callable[[], Any]) -> Any:
        """Emit a call of this code, by name, so that the caller holds no copy of it.

        A process that takes the caller from a cache, ours or Numba's, runs `load` first.
        """
        convention, call = context.call_conv, self.signature
        context.active_code_library._reload_init.add(load)
        declared = convention.get_function_type(call.return_type, call.args)
        callee = cgutils.get_or_insert_function(builder.module, declared, self._symbol)
        status, result = convention.call_function(
            builder, callee, call.return_type, call.args, values
        )
        with cgutils.if_unlikely(builder, status.is_error):
            convention.return_status_propagate(builder, status)
        return result
