"""SIMD vectors for Numba. `panels.tiles` and `team` add a few primitives of their own.

A `Vector` has the arithmetic and comparisons of a float, lane by lane, and mixes with scalars.
A comparison gives a mask, for `&`, `|`, `~`, `where` and `any_lane`.

A `Block` is a C-ordered array of vectors or scalars in borrowed memory. Too few indices give a
smaller block, and one too many gives a lane. Storing converts between precisions. There are no
negative indices. Indices are checked when Numba's bounds checks are on.
"""

import math
import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import make_attribute_wrapper, models, register_model

from invgft._kernels.compiled.cpu import REGISTER_BITS, X86
from invgft._kernels.compiled.internals import cgutils, define_function

# For annotations: these types exist only while Numba compiles.
Vector: TypeAlias = Any
Block: TypeAlias = Any

I32, I64 = ir.IntType(32), ir.IntType(64)


class VectorType(types.Type):  # type: ignore[misc]
    def __init__(self, dtype: Any, width: int) -> None:
        self.dtype, self.width = dtype, width
        super().__init__(f"Vector({dtype} x {width})")


class BlockType(types.Type):  # type: ignore[misc]
    def __init__(self, element: Any, ndim: int) -> None:
        self.element, self.ndim = element, ndim
        self.dtype = element.dtype if isinstance(element, VectorType) else element
        self.width = getattr(element, "width", 1)
        super().__init__(f"Block({element}, {ndim}d)")


@register_model(VectorType)
class _VectorModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, vector: VectorType) -> None:
        lane = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(lane, vector.width))


@register_model(BlockType)
class _BlockModel(models.StructModel):  # type: ignore[misc]
    def __init__(self, manager: Any, block: BlockType) -> None:
        shape = types.UniTuple(types.intp, block.ndim)
        super().__init__(manager, block, [("data", types.CPointer(block.dtype)), ("shape", shape)])


make_attribute_wrapper(BlockType, "shape", "shape")


class Code:
    """Emits the instructions of one call of a primitive."""

    def __init__(self, context: Any, builder: Any, call: Any) -> None:
        self.context, self.ir, self.types, self.result = (
            context,
            builder,
            call.args,
            call.return_type,
        )

    def convert(self, value: Any, source: Any, target: Any) -> Any:
        """Change the precision of `value`, and copy a scalar to all lanes if need be."""
        if not isinstance(target, VectorType):
            return self.context.cast(self.ir, value, source, target)
        llvm = self.context.get_value_type(target)
        if not isinstance(source, VectorType):
            lane = self.context.cast(self.ir, value, source, target.dtype)
            first = self.ir.insert_element(llvm(ir.Undefined), lane, I32(0))
            return self.shuffle(first, first, [0] * target.width)
        if source == target:
            return value
        return (self.ir.fpext if target.dtype == types.float64 else self.ir.fptrunc)(value, llvm)

    def shuffle(self, a: Any, b: Any, lanes: list[int]) -> Any:
        return self.ir.shuffle_vector(a, b, ir.VectorType(I32, len(lanes))(lanes))

    def intrinsic(self, name: str, result: Any, *values: Any) -> Any:
        declared = ir.FunctionType(result, [value.type for value in values])
        return self.ir.call(cgutils.get_or_insert_function(self.ir.module, declared, name), values)

    def locate(self, block: BlockType, value: Any, indices: list[Any]) -> tuple[Any, list[Any]]:
        """The address of the first scalar at `indices`, and the extents of the other axes."""
        shape = cgutils.unpack_tuple(self.ir, self.ir.extract_value(value, 1))
        offset = I64(0)
        for axis, extent in enumerate([*shape, I64(block.width)]):
            offset = self.ir.mul(offset, extent)
            if axis < len(indices):
                self.check(self.ir.icmp_unsigned("<", indices[axis], extent))
                offset = self.ir.add(offset, indices[axis])
        return self.ir.gep(self.ir.extract_value(value, 0), [offset]), shape[len(indices) :]

    def check(self, holds: Any, always: bool = False) -> None:
        if always or self.context.enable_boundscheck:
            with cgutils.if_unlikely(self.ir, self.ir.not_(holds)):
                self.context.call_conv.return_user_exc(self.ir, IndexError, ("outside a block",))

    def load(self, address: Any, llvm: Any) -> Any:
        return self.ir.load(self.ir.bitcast(address, llvm.as_pointer()), align=4)

    def store(self, address: Any, value: Any) -> None:
        self.ir.store(value, self.ir.bitcast(address, value.type.as_pointer()), align=4)

    def pack(self, block: BlockType, data: Any, shape: list[Any]) -> Any:
        value = cgutils.create_struct_proxy(block)(self.context, self.ir)
        value.data = self.ir.bitcast(data, value.data.type)
        value.shape = cgutils.pack_array(self.ir, shape)
        return value._getvalue()


def define(function: Any, typer: Any, emit: Any, *patterns: tuple[Any, ...]) -> None:
    """Teach Numba `function`: `typer` gives the result's type, or None, and `emit` its code."""

    def signature(*arguments: Any) -> Any:
        result = typer(*arguments)
        return None if result is None else result(*arguments)

    def lower(context: Any, builder: Any, call: Any, values: Any) -> Any:
        value = emit(Code(context, builder, call), *values)
        return context.get_dummy_value() if value is None else value

    define_function(function, signature, lower, *patterns)


def primitive(typer: Any) -> Callable[[Any], Callable[..., Any]]:
    """Make a function for kernels out of one that takes a `Code` and emits its instructions."""

    def decorate(emit: Any) -> Callable[..., Any]:
        def function(*_: Any) -> Any:
            raise TypeError(f"{emit.__name__} exists only in compiled kernels.")

        function.__name__ = function.__qualname__ = emit.__name__
        define(function, typer, emit)
        return function

    return decorate


# Arithmetic


def _common(*operands: Any) -> VectorType | None:
    vectors = {operand for operand in operands if isinstance(operand, VectorType)}
    return vectors.pop() if len(vectors) == 1 else None


def _lanewise(functions: list[Any], arity: int, emit: Any, gives_mask: bool = False) -> None:
    def typer(*operands: Any) -> Any:
        vector = _common(*operands) if len(operands) == arity else None
        return VectorType(types.boolean, vector.width) if vector and gives_mask else vector

    def converted(code: Code, *values: Any) -> Any:
        vector = _common(*code.types)
        return emit(
            code, *(code.convert(*pair, vector) for pair in zip(values, code.types, strict=True))
        )

    mixed = [(VectorType, types.Number), (types.Number, VectorType)] if arity == 2 else []
    for function in functions:
        define(function, typer, converted, (VectorType,) * arity, *mixed)


def _math(name: str) -> Any:
    def emit(code: Code, v: Any) -> Any:
        suffix = f"v{code.result.width}f{code.result.dtype.bitwidth}"
        return code.intrinsic(f"llvm.{name}.{suffix}", v.type, v)

    return emit


def _compare(symbol: str) -> Any:
    return lambda code, a, b: code.ir.fcmp_ordered(symbol, a, b)


FUSED = ("contract",)  # lets a product and a sum become one instruction

_lanewise([operator.add, operator.iadd], 2, lambda code, a, b: code.ir.fadd(a, b, flags=FUSED))
_lanewise([operator.sub, operator.isub], 2, lambda code, a, b: code.ir.fsub(a, b, flags=FUSED))
_lanewise([operator.mul, operator.imul], 2, lambda code, a, b: code.ir.fmul(a, b, flags=FUSED))
_lanewise([operator.truediv, operator.itruediv], 2, lambda code, a, b: code.ir.fdiv(a, b))
_lanewise([operator.and_, operator.iand], 2, lambda code, a, b: code.ir.and_(a, b))
_lanewise([operator.or_, operator.ior], 2, lambda code, a, b: code.ir.or_(a, b))
_lanewise([operator.invert], 1, lambda code, a: code.ir.not_(a))
_lanewise([operator.neg], 1, lambda code, a: code.ir.fneg(a))
_lanewise([abs], 1, _math("fabs"))
_lanewise([math.sqrt], 1, _math("sqrt"))
_lanewise([math.floor], 1, _math("floor"))
_lanewise([operator.lt], 2, _compare("<"), gives_mask=True)
_lanewise([operator.le], 2, _compare("<="), gives_mask=True)
_lanewise([operator.gt], 2, _compare(">"), gives_mask=True)
_lanewise([operator.ge], 2, _compare(">="), gives_mask=True)


@primitive(lambda mask, a, b: _common(a, b))
def where(code: Code, mask: Any, a: Any, b: Any) -> Any:
    """`a` in the lanes of `mask`, and `b` in the others."""
    a, b = code.convert(a, code.types[1], code.result), code.convert(b, code.types[2], code.result)
    return code.ir.select(mask, a, b)


@primitive(lambda mask: types.boolean)
def any_lane(code: Code, mask: Any) -> Any:
    bits = ir.IntType(mask.type.count)
    return code.ir.icmp_unsigned("!=", code.ir.bitcast(mask, bits), bits(0))


@primitive(lambda v, index: v.dtype)
def lane(code: Code, v: Any, index: Any) -> Any:
    return code.ir.extract_element(v, index)


@primitive(lambda v: v.dtype)
def lane_sum(code: Code, v: Any) -> Any:
    while (half := v.type.count // 2) > 0:
        lanes = list(range(2 * half))
        v = code.ir.fadd(code.shuffle(v, v, lanes[:half]), code.shuffle(v, v, lanes[half:]))
    return code.ir.extract_element(v, I32(0))


def _element(model: Any) -> Any:
    return getattr(model, "element", model)


@primitive(lambda model, value: _element(model))
def like(code: Code, model: Any, value: Any) -> Any:
    """`value` in the type of the vector `model`, or of the elements of the block `model`."""
    return code.convert(value, code.types[1], code.result)


@primitive(_element)
def lane_numbers(code: Code, model: Any) -> Any:
    """0, 1, 2, ... in the type of `model`."""
    return code.context.get_value_type(code.result)([float(k) for k in range(code.result.width)])


@primitive(lambda model: types.intp)
def width(code: Code, model: Any) -> Any:
    return I64(code.types[0].width)


@primitive(lambda model: types.float64)
def epsilon(code: Code, model: Any) -> Any:
    """The machine precision of a vector or a block."""
    return ir.DoubleType()(float(np.finfo(str(code.types[0].dtype)).eps))


def _bits(code: Code) -> tuple[Any, Any, Any]:
    """The integer vector as wide as the result, and in it the mantissa's length and the bias."""
    form, count = np.finfo(str(code.result.dtype)), code.result.width
    integers = ir.VectorType(ir.IntType(form.bits), count)
    return integers, integers([form.nmant] * count), integers([form.maxexp - 1] * count)


@primitive(lambda v: v)
def exponent(code: Code, v: Any) -> Any:
    """floor(log2(v)), for a positive normal `v`."""
    integers, mantissa, bias = _bits(code)
    biased = code.ir.lshr(code.ir.bitcast(v, integers), mantissa)
    return code.ir.sitofp(code.ir.sub(biased, bias), v.type)


@primitive(lambda k: k)
def power_of_two(code: Code, k: Any) -> Any:
    """2**k, for whole numbers `k` within the range of exponents."""
    integers, mantissa, bias = _bits(code)
    # Adding 1.5 * 2**mantissa leaves k in the low bits, and is defined for NaN too.
    shifter = k.type([1.5 * 2.0 ** mantissa.constant[0].constant] * k.type.count)
    whole = code.ir.bitcast(code.ir.fadd(k, shifter), integers)
    return code.ir.bitcast(code.ir.shl(code.ir.add(whole, bias), mantissa), k.type)


FLUSH_DENORMALS = 0x9FC0  # x86's default mode, with flush-to-zero and denormals-are-zero


@primitive(lambda mode: types.int32)
def swap_float_mode(code: Code, mode: Any) -> Any:
    """Set this thread's floating-point mode and return the old one. Only x86 has need of it."""
    old, new = (cgutils.alloca_once(code.ir, I32) for _ in range(2))
    code.ir.store(I32(0), old)
    code.ir.store(code.convert(mode, code.types[0], types.int32), new)
    if X86:
        code.intrinsic(
            "llvm.x86.sse.stmxcsr", ir.VoidType(), code.ir.bitcast(old, cgutils.voidptr_t)
        )
        code.intrinsic(
            "llvm.x86.sse.ldmxcsr", ir.VoidType(), code.ir.bitcast(new, cgutils.voidptr_t)
        )
    return code.ir.load(old)


# Blocks


@primitive(lambda array, element, shape: BlockType(element.instance_type, len(shape)))
def view(code: Code, array: Any, element: Any, shape: Any) -> Any:
    """A block of the given element type and shape, over the start of a contiguous array."""
    memory = code.context.make_array(code.types[0])(code.context, code.ir, array)
    block = code.pack(code.result, memory.data, cgutils.unpack_tuple(code.ir, shape))
    available = code.ir.mul(memory.nitems, memory.itemsize)
    size = _count(code, block, code.result.width * code.result.dtype.bitwidth // 8)
    code.check(code.ir.icmp_unsigned("<=", size, available), always=True)
    return block


def _count(code: Code, block: Any, each: int) -> Any:
    total = I64(each)
    for extent in cgutils.unpack_tuple(code.ir, code.ir.extract_value(block, 1)):
        total = code.ir.mul(total, extent)
    return total


@primitive(lambda block: types.intp)
def nbytes(code: Code, block: Any) -> Any:
    return _count(code, block, code.types[0].width * code.types[0].dtype.bitwidth // 8)


@primitive(lambda block: BlockType(block.dtype, 1))
def scalars(code: Code, block: Any) -> Any:
    """All the lanes of a block, as one row of scalars."""
    size = _count(code, block, code.types[0].width)
    return code.pack(code.result, code.ir.extract_value(block, 0), [size])


def _split(block: BlockType, lanes: Any) -> BlockType:
    return BlockType(VectorType(block.dtype, lanes.literal_value), block.ndim + 1)


def _in_registers(block: BlockType) -> BlockType:
    return _split(block, types.literal(REGISTER_BITS // block.dtype.bitwidth))


def _add_axis(code: Code, block: Any, *_: Any) -> Any:
    shape = cgutils.unpack_tuple(code.ir, code.ir.extract_value(block, 1))
    parts = I64(code.types[0].width // code.result.width)
    return code.pack(code.result, code.ir.extract_value(block, 0), [*shape, parts])


# The same block with one more axis, over the pieces of each vector: of the given number of lanes,
# or of one register each.
split, registers = primitive(_split)(_add_axis), primitive(_in_registers)(_add_axis)


def _item(block: Any, index: Any, *_: Any) -> Any:
    if not isinstance(block, BlockType):
        return None
    left = block.ndim - (len(index) if isinstance(index, types.BaseTuple) else 1)
    return BlockType(block.element, left) if left > 0 else block.dtype if left else block.element


def _locate(code: Code, block: Any, index: Any) -> tuple[Any, list[Any]]:
    many = isinstance(code.types[1], types.BaseTuple)
    kinds = code.types[1] if many else [code.types[1]]
    values = cgutils.unpack_tuple(code.ir, index) if many else [index]
    indices = [code.convert(*pair, types.intp) for pair in zip(values, kinds, strict=True)]
    return code.locate(code.types[0], block, indices)


def _get(code: Code, block: Any, index: Any) -> Any:
    address, shape = _locate(code, block, index)
    if shape:
        return code.pack(code.result, address, shape)
    return code.load(address, code.context.get_value_type(code.result))


def _set(code: Code, block: Any, index: Any, value: Any) -> None:
    address, _ = _locate(code, block, index)
    code.store(address, code.convert(value, code.types[2], _item(*code.types)))


define(operator.getitem, _item, _get, (BlockType, types.Any))
define(
    operator.setitem,
    lambda *types_: _item(*types_) and types.none,
    _set,
    (BlockType, types.Any, types.Any),
)
