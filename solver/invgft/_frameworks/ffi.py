"""XLA's calls on the CPU: choosing and registering a handler, and the handler in Python."""

import ctypes
import math
import re
import warnings
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from invgft._core import cost
from invgft._core.threads import usable_cores
from invgft._core.vecl import matrix_size
from invgft._forward import checks
from invgft._frameworks import host
from invgft._frameworks.primitives import (
    FORWARD,
    INVERSE,
    PRIMITIVES,
    STATUS,
    CallOptions,
    Primitive,
)
from invgft._kernels import xla
from invgft._kernels.availability import waiting
from invgft._kernels.eigenbasis import LARGEST_LOGARITHM
from invgft._kernels.lazy import LazyKernels, Unavailable

if TYPE_CHECKING:
    from invgft._kernels.compiled import xla as compiled
else:
    compiled = LazyKernels("invgft._kernels.compiled.xla")

# Python starts the threads. For this much work its share of the time is under a twentieth.
THREADED_SECONDS = 4e-3

_Handler = ctypes.CFUNCTYPE(ctypes.c_ssize_t, ctypes.c_ssize_t)
_REGISTERED: list[Any] = []  # XLA holds only their addresses
_ELEMENTS = {xla.F32: ctypes.c_float, xla.F64: ctypes.c_double}


@cache
def version() -> tuple[int, ...] | None:
    """That of jaxlib's interface, if it is one that `xla` describes. If not, this warns."""
    header = Path(jax.ffi.include_dir(), "xla/ffi/api/c_api.h")
    text = header.read_text() if header.exists() else ""
    found = tuple(map(int, re.findall(r"#define XLA_FFI_API_M(?:AJOR|INOR) (\d+)", text)))
    if len(found) == 2 and found[0] == xla.MAJOR_VERSION:
        return found
    warnings.warn(
        f"invgft does not know the foreign function interface of JAX {jax.__version__}, and goes "
        "on through a callback, which is much slower. Upgrade invgft.",
        RuntimeWarning,
        stacklevel=1,
    )
    return None


def custom_call(
    primitive: Primitive, settings: str, shape: tuple[int, ...]
) -> tuple[str, dict[str, Any]]:
    """The target and the attributes of a call whose first operand has `shape`.

    They hold no address, so a program in JAX's persistent cache is as good in another process.
    """
    options, threads = CallOptions.from_text(settings)
    request = xla.Request(
        tol=options.tol,
        cap=options.iteration_cap,
        by_row=options.order == "row",
        formula=primitive.formula or 0,
        largest_defect=checks.SYMMETRY_TOLERANCE,
        least_eigenvalue=checks.CLEARLY_DEFINITE,
    )
    request.given[:], request.results[:] = host.places(primitive)
    # XLA sorts the attributes by name.
    attributes = {
        "numbers": np.frombuffer(request, np.int64),
        "primitive": primitive.name,
        "settings": settings,
    }
    m, n = math.prod(shape[:-1]), matrix_size(shape[-1])
    threaded = m * cost.by_products(n) > THREADED_SECONDS and (threads or usable_cores()) > 1
    in_numpy = options.needs_eigen if primitive is INVERSE else n > LARGEST_LOGARITHM
    if threaded or in_numpy or primitive is STATUS or 0 in shape:
        return _python_target(), attributes
    kind = primitive.name if primitive in (INVERSE, FORWARD) else "derivative"
    if options.kernel == "squaring":
        with waiting():
            _compiled_handler(kind)
    return _compiled_target(kind), attributes


def _compiled_handler(kind: str) -> Any:
    try:
        return _Handler(getattr(compiled, f"handle_{kind}").load().from_c)
    except Unavailable:
        return None


@cache
def _compiled_target(kind: str) -> str:
    """XLA takes one handler for a name. Until ours is compiled, it gets one that looks for it."""
    _python_target()
    found = _compiled_handler(kind)

    def relay(address: int) -> int:
        nonlocal found
        # A question about the handler comes while XLA holds locks, and any handler answers it.
        if not found and not xla.CallFrame.from_address(address).extension:
            with suppress(Exception):  # such as a warning that was made an error
                found = _compiled_handler(kind)
        return int((found or _handle)(address))

    return _register(f"invgft_{kind}", found or _Handler(relay))


@cache
def _python_target() -> str:
    xla.PYTHON_HANDLER.value = ctypes.cast(_handle, ctypes.c_void_p).value
    return _register("invgft_host", _handle)


def _register(target: str, handler: Any) -> str:
    _REGISTERED.append(handler)
    capsule = jax.ffi.pycapsule(handler)  # type: ignore[no-untyped-call]
    jax.ffi.register_ffi_target(target, capsule, platform="cpu")
    return target


@_Handler  # type: ignore[untyped-decorator]
def _handle(address: int) -> int:
    """0 for success, or else the address of an error, which JAX raises."""
    frame = xla.CallFrame.from_address(address)
    if (
        frame.extension
        and (asked := xla.Extension.from_address(frame.extension)).kind == xla.METADATA
    ):
        metadata = xla.Metadata.from_address(asked.content)
        metadata.version = xla.Version(ctypes.sizeof(xla.Version), 0, *version() or ())
        metadata.traits = metadata.state_type = 0
        return 0
    try:
        _execute(frame)
    except BaseException as error:  # ctypes would only print it
        message = f"{type(error).__name__}: {error}".encode()
        details = xla.NewError(ctypes.sizeof(xla.NewError), 0, message, xla.INTERNAL_ERROR)
        return int(
            _Handler(xla.Api.from_address(frame.api).create_error)(ctypes.addressof(details))
        )
    return 0


def _execute(frame: Any) -> None:
    if frame.struct_size < ctypes.sizeof(frame) or frame.stage != xla.EXECUTE:
        raise RuntimeError("XLA has made a call that invgft does not know. Upgrade invgft.")
    texts = map(xla.TextAttribute.from_address, _pointers(frame.attributes)[1:])
    name, settings = (ctypes.string_at(text.start, text.length).decode() for text in texts)
    operands = list(_arrays(frame.operands))
    results = host.compute(PRIMITIVES[name], CallOptions.from_text(settings), operands)
    with np.errstate(over="ignore"):
        for buffer, result in zip(_arrays(frame.results), results, strict=True):
            buffer[...] = result


def _pointers(table: Any) -> list[int]:
    return list((ctypes.c_ssize_t * table.count).from_address(table.pointers))


def _arrays(table: Any) -> Iterator[Any]:
    for buffer in map(xla.Buffer.from_address, _pointers(table)):
        shape = tuple((ctypes.c_int64 * buffer.rank).from_address(buffer.dims))
        element = _ELEMENTS[buffer.element]
        memory: Any = (element * math.prod(shape)).from_address(buffer.start)
        yield np.ndarray(shape, element, memory)
