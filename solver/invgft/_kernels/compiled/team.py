"""Several threads at work on one problem.

One thread leads, and runs the whole kernel. At each `share_out` it posts a task on the team's
board, and all members claim its parts one by one. The others wait for that in `assist`. A part's
result never depends on who runs it, so the bits are the same for any number of threads.

Python starts the threads (see `teamwork.in_team`), and may set STOP at any time.
"""

import sys
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types

from invgft._kernels.compiled.internals import cgutils
from invgft._kernels.compiled.jit import array, entry, inline, kernel
from invgft._kernels.compiled.simd import (
    FLUSH_DENORMALS,
    I32,
    I64,
    Block,
    Code,
    primitive,
    swap_float_mode,
    view,
)

# The cells of a board. CODE and FRAME are the task, and MODE is the leader's floating-point mode.
CELLS = 8
STOP, FAILED, PARTS, UNCLAIMED, UNFINISHED, CODE, FRAME, MODE = range(CELLS)

BOARD = array(np.uint8, 1)  # zeros at first, or empty for a thread that works by itself

_PART = (types.intp,) * 3  # what a task's code takes: its frame, a start and a stop


class Stopped(Exception):
    """STOP was set while the leader was at work."""


@primitive(lambda *_: types.UniTuple(types.intp, 2))
def task(code: Code, function: Any, *arguments: Any) -> Any:
    """The call `function(start, stop, *arguments)` as two addresses: of code, and of the arguments.

    They are good until the kernel that made the task returns.
    """
    context, module = code.context, code.ir.module
    frame = cgutils.alloca_once_value(code.ir, cgutils.make_anonymous_struct(code.ir, arguments))

    declared = context.call_conv.get_function_type(types.none, _PART)
    unpacking = ir.Function(
        module, declared, module.get_unique_name(f"{code.ir.function.name}.task")
    )
    unpacking.linkage = "internal"
    builder = ir.IRBuilder(unpacking.append_basic_block())
    address, start, stop = context.call_conv.decode_arguments(builder, _PART, unpacking)
    stored = builder.load(builder.inttoptr(address, frame.type))
    kinds = types.intp, types.intp, *map(types.unliteral, code.types[1:])
    signature = code.types[0].get_call_type(context.typing_context, kinds, {})
    values = [start, stop, *cgutils.unpack_tuple(builder, stored, len(arguments))]
    context.get_function(code.types[0], signature)(builder, values)
    context.call_conv.return_native_none(builder)
    return cgutils.pack_array(code.ir, [code.ir.ptrtoint(end, I64) for end in (unpacking, frame)])


@primitive(lambda *_: types.boolean)
def _fails(code: Code, address: Any, *part: Any) -> Any:
    """Run some parts of a task, and tell whether that raised."""
    convention = code.context.call_conv
    callee = code.ir.inttoptr(address, convention.get_function_type(types.none, _PART).as_pointer())
    return convention.call_function(code.ir, callee, types.none, _PART, part)[0].is_error


@primitive(lambda *_: types.int64)
def _read(code: Code, team: Any, cell: Any) -> Any:
    return code.ir.load_atomic(code.locate(code.types[0], team, [cell])[0], "acquire", 8)


@primitive(lambda *_: types.none)
def _write(code: Code, team: Any, cell: Any, value: Any) -> None:
    code.ir.store_atomic(value, code.locate(code.types[0], team, [cell])[0], "release", 8)


@primitive(lambda *_: types.int64)
def _count_down(code: Code, team: Any, cell: Any) -> Any:
    """Subtract one from a cell, and give its former value."""
    return code.ir.atomic_rmw("sub", code.locate(code.types[0], team, [cell])[0], I64(1), "acq_rel")


@primitive(lambda: types.none)
def _yield_core(code: Code) -> None:
    """Let another thread have this core, so that waiting costs a busy machine little."""
    code.intrinsic("SwitchToThread" if sys.platform == "win32" else "sched_yield", I32)


@inline
def team_at(board: Any) -> Block:
    return view(board, types.int64, (len(board) // 8,))


@kernel
def _take_parts(team: Block) -> None:
    """Run parts of the posted task until all are claimed. A claim keeps the task posted."""
    while _read(team, UNCLAIMED) > 0:
        left = _count_down(team, UNCLAIMED)
        if left <= 0:
            break
        part, own_mode = team[PARTS] - left, swap_float_mode(team[MODE])
        if not _read(team, STOP) and _fails(team[CODE], team[FRAME], part, part + 1):
            _write(team, FAILED, 1)
        swap_float_mode(own_mode)
        _count_down(team, UNFINISHED)


@kernel
def _lead(team: Block, parts: int, posted: tuple[int, int]) -> bool:
    """Post a task and see it through. Tells whether a part raised."""
    team[MODE] = swap_float_mode(FLUSH_DENORMALS)
    swap_float_mode(team[MODE])
    team[CODE], team[FRAME] = posted
    team[PARTS] = team[UNFINISHED] = parts
    _write(team, UNCLAIMED, parts)
    _take_parts(team)
    while _read(team, UNFINISHED):
        _yield_core()
    if _read(team, STOP):
        raise Stopped
    return bool(_read(team, FAILED))


@inline
def share_out(team: Block, parts: int, posted: tuple[int, int]) -> None:
    """Run a `task` on range(parts). No part may write what another reads or writes."""
    if _lead(team, parts, posted) if team.shape[0] else _fails(posted[0], posted[1], 0, parts):
        raise IndexError("outside a block")  # a bounds check is all that can raise in a part


@entry("sharing a large matrix among threads", BOARD)
def assist(board: Any) -> None:
    """Work for the leader until STOP is set."""
    team = team_at(board)
    while not _read(team, STOP):
        _take_parts(team)
        _yield_core()
