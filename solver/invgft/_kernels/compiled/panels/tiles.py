"""The register tile of a matrix product: a few rows of a few panels (see `algebra`).

A tile's place in a matrix M is given by its first row `i` and its first panel `q`.
"""

from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.extending import models, register_model

from invgft._kernels.compiled.cpu import CACHE_LINE
from invgft._kernels.compiled.internals import cgutils
from invgft._kernels.compiled.simd import FUSED, I32, I64, Code, VectorType, primitive

Tile: TypeAlias = Any

ROWS_AHEAD = 12  # how far a product prefetches down its panels: about the latency of L3


class TileType(types.Type):  # type: ignore[misc]
    def __init__(self, vector: VectorType, rows: int, panels: int) -> None:
        self.vector, self.rows, self.panels = vector, rows, panels
        super().__init__(f"Tile({vector}, {rows} x {panels})")


@register_model(TileType)
class _TileModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, tile: TileType) -> None:
        vector = manager.lookup(tile.vector).get_value_type()
        super().__init__(manager, tile, ir.ArrayType(vector, tile.panels * tile.rows))


def _run_of(code: Code, M: Any, indices: list[Any], count: int, stride: int) -> list[Any]:
    """`count` addresses in M from `indices` on, `stride` scalars apart."""
    first, _ = code.locate(code.types[1], M, indices)
    return [code.ir.gep(first, [I64(k * stride)]) for k in range(count)]


def _cells(code: Code, M: Any, i: Any, q: Any) -> list[Any]:
    """The addresses in M of a tile's vectors, panel after panel."""
    tile = code.types[0]
    code.locate(code.types[1], M, [q, code.ir.add(i, I64(tile.rows - 1))])  # checks the last row
    corners = [[code.ir.add(q, I64(panel)), i] for panel in range(tile.panels)]
    return [cell for at in corners for cell in _run_of(code, M, at, tile.rows, tile.vector.width)]


def _panel_and_lane(code: Code, column: Any) -> tuple[Any, Any]:
    lanes = I64(code.types[0].vector.width)
    return code.ir.udiv(column, lanes), code.ir.urem(column, lanes)


def _prefetch(code: Code, address: Any, offset: Any, level: int) -> None:
    """Ask for the line at `offset` scalars from `address`, for a level of the cache."""
    address = code.ir.bitcast(code.ir.gep(address, [offset]), cgutils.voidptr_t)
    for_reading, locality, of_data = I32(0), I32(4 - level), I32(1)
    code.intrinsic("llvm.prefetch.p0", ir.VoidType(), address, for_reading, locality, of_data)


@primitive(lambda M, rows, panels: TileType(M.element, rows.literal_value, panels.literal_value))
def zero_tile(code: Code, M: Any, rows: Any, panels: Any) -> Any:
    return code.context.get_value_type(code.result)(None)


@primitive(lambda tile, panels: TileType(tile.vector, tile.rows, panels.literal_value))
def zero_tile_like(code: Code, tile: Any, panels: Any) -> Any:
    """A tile of zeros with as many rows as `tile`."""
    return code.context.get_value_type(code.result)(None)


@primitive(lambda tile, *_: tile)
def add_outer(code: Code, tile: Any, A: Any, B: Any, k: Any, i: Any, q: Any) -> Any:
    """Add the outer product of two rows: A[k] from column `i` on, and B[k] from panel `q` on.

    It also prefetches that row from the panel before, which a product's next tiles will read.
    """
    shape, (panel, lane) = code.result, _panel_and_lane(code, i)
    sums = cgutils.unpack_tuple(code.ir, tile)
    columns = [code.ir.add(q, I64(column)) for column in range(shape.panels)]
    rows_of_b = [code.locate(code.types[2], B, [column, k])[0] for column in columns]
    b = [code.load(address, sums[0].type) for address in rows_of_b]
    factors = _run_of(code, A, [panel, k, lane], shape.rows, 1)
    panel_size = code.ir.mul(code.ir.extract_value(A, [1, 1]), I64(shape.vector.width))
    _prefetch(code, factors[0], code.ir.neg(panel_size), level=2)
    if shape.vector.width * shape.vector.dtype.bitwidth == 8 * CACHE_LINE:  # else it costs too much
        for address in rows_of_b:
            _prefetch(code, address, I64(ROWS_AHEAD * shape.vector.width), level=1)
    for row, address in enumerate(factors):
        a = code.convert(code.ir.load(address), shape.vector.dtype, shape.vector)
        for cell, b_column in zip(range(row, len(sums), shape.rows), b, strict=True):
            product = code.ir.fmul(a, b_column, flags=FUSED)
            sums[cell] = code.ir.fadd(sums[cell], product, flags=FUSED)
    return cgutils.pack_array(code.ir, sums)


@primitive(lambda *_: types.none)
def prefetch_tile(code: Code, tile: Any, M: Any, i: Any, q: Any) -> None:
    """Ask for the lines that the tile and its mirror image will be stored in."""
    shape, (own_panel, _) = code.types[0], _panel_and_lane(code, i)
    lanes, line = shape.vector.width, 8 * CACHE_LINE // shape.vector.dtype.bitwidth
    for cell in _cells(code, M, i, q)[:: line // lanes]:
        _prefetch(code, cell, I64(0), level=1)
    mirror, _ = code.locate(code.types[1], M, [own_panel, code.ir.mul(q, I64(lanes))])
    for offset in range(0, shape.panels * lanes * lanes, line):
        _prefetch(code, mirror, I64(offset), level=1)


@primitive(lambda tile, factor: tile)
def scale_tile(code: Code, tile: Any, factor: Any) -> Any:
    factor = code.convert(factor, code.types[1], code.result.vector)
    rows = cgutils.unpack_tuple(code.ir, tile)
    return cgutils.pack_array(code.ir, [code.ir.fmul(row, factor) for row in rows])


@primitive(lambda tile, *_: tile)
def add_tile(code: Code, tile: Any, M: Any, i: Any, q: Any) -> Any:
    pairs = zip(cgutils.unpack_tuple(code.ir, tile), _cells(code, M, i, q), strict=True)
    sums = [code.ir.fadd(row, code.load(cell, row.type)) for row, cell in pairs]
    return cgutils.pack_array(code.ir, sums)


@primitive(lambda *_: types.none)
def store_tile(code: Code, tile: Any, M: Any, i: Any, q: Any) -> None:
    for row, cell in zip(cgutils.unpack_tuple(code.ir, tile), _cells(code, M, i, q), strict=True):
        code.store(cell, row)


@primitive(lambda *_: types.none)
def mirror_tile(code: Code, tile: Any, M: Any, i: Any, q: Any) -> None:
    """Store the transpose of those panels of the tile that lie wholly below the diagonal."""
    shape, (own_panel, lane) = code.types[0], _panel_and_lane(code, i)
    lanes, vectors = shape.vector.width, cgutils.unpack_tuple(code.ir, tile)
    for panel in range(shape.panels):
        source = code.ir.add(q, I64(panel))
        with code.ir.if_then(code.ir.icmp_signed("<", source, own_panel)):
            columns = _transpose(code, vectors[panel * shape.rows : (panel + 1) * shape.rows])
            corner = [own_panel, code.ir.mul(source, I64(lanes)), lane]
            for cell, column in zip(_run_of(code, M, corner, lanes, lanes), columns, strict=True):
                code.store(cell, column)


def _transpose(code: Code, rows: list[Any]) -> list[Any]:
    """The columns of the rows. Each round swaps the off-diagonal parts of ever larger squares."""
    lanes, count = range(rows[0].type.count), len(rows)
    for step in (1 << level for level in range(count.bit_length() - 1)):
        low = [len(lanes) + j - step if j & step else j for j in lanes]
        high = [len(lanes) + j if j & step else j + step for j in lanes]
        rows = [
            code.shuffle(rows[r & ~step], rows[r | step], high if r & step else low)
            for r in range(count)
        ]
    starts = range(0, len(lanes), count)
    return [code.shuffle(row, row, list(range(j, j + count))) for j in starts for row in rows]
