"""The handlers through which XLA calls the kernels, with no Python between.

Each takes the address of a call frame, and does the usual case: an execution in which every item
succeeds. It passes any other call to the handler in Python, which retries, warns or reports.
"""

import ctypes
from typing import Any

import llvmlite.binding
import numba
import numpy as np
from llvmlite import ir
from numba import types

from invgft._core.report import REPORT, Status
from invgft._core.rules import LARGEST_IN_LANES
from invgft._kernels import xla
from invgft._kernels.compiled.cpu import CACHE_LINE
from invgft._kernels.compiled.internals import cgutils
from invgft._kernels.compiled.jit import allocating, entry
from invgft._kernels.compiled.lanes import iteration as lanes
from invgft._kernels.compiled.panels import problem
from invgft._kernels.compiled.panels.solve import PATIENCE, solve_in_team
from invgft._kernels.compiled.simd import Code, primitive
from invgft._kernels.compiled.spectral import entries as spectral
from invgft._kernels.spectral.state import PLACES

FRAME, BUFFER = np.dtype(xla.CallFrame), np.dtype(xla.Buffer)
ARRAY_ATTRIBUTE, REQUEST = np.dtype(xla.ArrayAttribute), np.dtype(xla.Request)
FRAME_BYTES = FRAME.itemsize

_SLOT = "invgft.python_handler"
llvmlite.binding.add_symbol(_SLOT, ctypes.addressof(xla.PYTHON_HANDLER))


@primitive(lambda address: types.voidptr)
def _pointer(code: Code, address: Any) -> Any:
    return code.ir.inttoptr(address, cgutils.voidptr_t)


@primitive(lambda frame: types.intp)
def _pass_to_python(code: Code, frame: Any) -> Any:
    handler = ir.FunctionType(frame.type, [frame.type]).as_pointer()
    slot = code.ir.module.globals.get(_SLOT) or ir.GlobalVariable(code.ir.module, handler, _SLOT)
    return code.ir.call(code.ir.load(slot), [frame])


@primitive(lambda address, index, element: element.dtype)
def _item(code: Code, address: Any, index: Any, element: Any) -> Any:
    """Element `index` of the C array at `address`."""
    start = code.ir.inttoptr(address, code.context.get_data_type(code.result).as_pointer())
    return code.context.unpack_value(code.ir, code.result, code.ir.gep(start, [index]))


@allocating
def _read(buffers: Any, index: int) -> Any:
    """One of XLA's buffers as rows of float64: itself, or a copy. The index -1 gives no columns."""
    if index < 0:
        return np.empty((1, 0))
    buffer, rows = _item(_item(buffers.pointers, index, np.intp), 0, BUFFER), 1
    for axis in range(buffer.rank - 1):
        rows *= _item(buffer.dims, axis, np.int64)
    shape = rows, _item(buffer.dims, buffer.rank - 1, np.int64)
    if buffer.element == xla.F64:
        return numba.carray(_pointer(buffer.start), shape, np.float64)
    copy = np.empty(shape)
    _convert(numba.carray(_pointer(buffer.start), shape, np.float32), copy)
    return copy


@allocating
def _write_back(buffers: Any, index: int, rows: Any) -> None:
    """Fill the buffer for which `_read` gave `rows`, if they are a copy."""
    if index >= 0:
        buffer = _item(_item(buffers.pointers, index, np.intp), 0, BUFFER)
        if buffer.element != xla.F64:
            _convert(rows, numba.carray(_pointer(buffer.start), rows.shape, np.float32))


@allocating
def _convert(source: Any, target: Any) -> None:
    for row in range(source.shape[0]):
        for column in range(source.shape[1]):
            target[row, column] = source[row, column]


@allocating
def _scratch(size: int) -> Any:
    whole = np.empty(size + CACHE_LINE, np.uint8)
    start = -np.intp(whole.ctypes.data) % CACHE_LINE
    return whole[start : start + size]


@allocating
def _handle(address: int, execute: Any) -> int:
    """0 for success, or else the address of an error."""
    frame = _item(address, 0, FRAME)
    if frame.struct_size >= FRAME_BYTES and not frame.extension and frame.stage == xla.EXECUTE:
        attribute = _item(_item(frame.attributes.pointers, 0, np.intp), 0, ARRAY_ATTRIBUTE)
        try:
            if execute(frame.operands, frame.results, _item(attribute.start, 0, REQUEST)):
                return 0
        except Exception:  # C would take it for a success
            pass
    return _pass_to_python(address)  # type: ignore[no-any-return]


@allocating
def _invert(operands: Any, results: Any, request: Any) -> bool:
    z, by_row = _read(operands, 0), request.by_row != 0
    c, x, residual = _read(results, 0), _read(results, 1), _read(results, 2)
    (m, n), tol, cap = x.shape, request.tol, request.cap
    C, reports, left = np.empty((m, n, n)), np.zeros(m, REPORT), m
    for row in range(m):
        reports[row].status = Status.UNSOLVED.value
    if m > 1 and n <= LARGEST_IN_LANES and cap >= lanes.MOST_STEPS:
        memory = _scratch(lanes.scratch_bytes(n))
        left = lanes.solve_together(z, C, x, reports, memory, tol, by_row, residual[:0])
    if left:
        memory, factor = _scratch(problem.scratch_bytes(n)), _scratch(problem.factor_bytes(n))
        given = z, C, x, reports, residual[:0], memory, factor
        if solve_in_team(*given, tol, cap, by_row, False, PATIENCE, memory[:0]):
            return False
    for row in range(m):
        residual[row, 0], place = reports[row].residual, 0
        for i in range(n):
            for j in range(i) if by_row else range(i + 1, n):
                c[row, place] = C[row, i, j]
                place += 1
    for index, rows in enumerate((c, x, residual)):
        _write_back(results, index, rows)
    return True


@allocating
def _all_equal(rows: Any) -> bool:
    for row in range(1, len(rows)):
        for column in range(rows.shape[1]):
            if rows[row, column] != rows[0, column]:
                return False
    return True


@allocating
def _prepare(m: int, n: int) -> tuple[Any, Any, bool, Any]:
    """The status, index, layout and memory with which a spectral entry does m items."""
    single, aligned = m == 1 or n > LARGEST_IN_LANES, np.empty((0, PLACES), np.intp)
    return np.zeros(m, np.uint8), aligned, single, _scratch(spectral.scratch_bytes(n, single))


@allocating
def _derive(operands: Any, results: Any, request: Any) -> bool:
    given, wanted, by_row = request.given, request.results, request.by_row != 0
    z, x, residual = _read(operands, given[0]), _read(operands, given[1]), _read(operands, given[2])
    df, a, b = _read(operands, given[3]), _read(operands, given[4]), _read(operands, given[5])
    status, index, single, memory = _prepare(*x.shape)
    if _all_equal(z):  # it was broadcast, and is decomposed once
        z, x, residual = z[:1], x[:1], residual[:1]
    if _all_equal(df):
        df = df[:1]
    inputs = z, x, residual, df, a, b, _read(operands, given[6]), _read(operands, given[7])
    outputs = (
        _read(results, wanted[0]),
        _read(results, wanted[1]),
        _read(results, wanted[2]),
        _read(results, wanted[3]),
    )
    if spectral.derive(request.formula, inputs, outputs, status, index, by_row, single, memory):
        return False
    for place, rows in enumerate(outputs):
        _write_back(results, wanted[place], rows)
    return True


@allocating
def _transform(operands: Any, results: Any, request: Any) -> bool:
    C, z, x, residual = _read(operands, 1), _read(results, 0), _read(results, 1), _read(results, 2)
    status, index, single, memory = _prepare(*x.shape)
    least, largest, defect = (
        np.empty_like(residual),
        np.empty_like(residual),
        np.empty_like(residual),
    )
    outputs = z, x, least, largest, defect
    spectral.logarithms(C, outputs, status, index, request.by_row != 0, single, memory)
    for row in range(len(C)):
        if not (
            defect[row, 0] <= request.largest_defect and least[row, 0] >= request.least_eigenvalue
        ):
            return False
        residual[row, 0] = 0.0
    for place, rows in enumerate((z, x, residual)):
        _write_back(results, place, rows)
    return True


@entry("inversions in JAX", types.intp, allocates=True)
def handle_inverse(frame: int) -> int:
    return _handle(frame, _invert)


@entry("derivatives in JAX", types.intp, allocates=True)
def handle_derivative(frame: int) -> int:
    return _handle(frame, _derive)


@entry("logarithms in JAX", types.intp, allocates=True)
def handle_forward(frame: int) -> int:
    return _handle(frame, _transform)
