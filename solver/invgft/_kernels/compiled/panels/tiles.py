"""The register tile of a matrix product: a few rows of one or two panels (see `algebra`)."""

from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import models, register_model

from invgft._kernels.compiled.jit import AVX512
from invgft._kernels.compiled.simd import FUSED, I64, Code, VectorType, primitive

Tile: TypeAlias = Any

# The largest tile that leaves room in the register file for its operands.
ROWS, PANELS = (8, 2) if AVX512 else (4, 1)


class TileType(types.Type):  # type: ignore[misc]
    def __init__(self, vector: VectorType, panels: int) -> None:
        self.vector, self.panels = vector, panels
        super().__init__(f"Tile({vector}, {panels})")


@register_model(TileType)
class _TileModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, tile: TileType) -> None:
        vector = manager.lookup(tile.vector).get_value_type()
        super().__init__(manager, tile, ir.ArrayType(vector, tile.panels * ROWS))


def _cells(code: Code, M: Any, i: Any, q: Any) -> list[Any]:
    """The addresses in M of a tile's vectors, panel after panel."""
    tile, matrix = code.types[:2]
    return [
        code.locate(matrix, M, [code.ir.add(q, I64(panel)), code.ir.add(i, I64(row))])[0]
        for panel in range(tile.panels)
        for row in range(ROWS)
    ]


def _panel_and_lane(code: Code, column: Any) -> tuple[Any, Any]:
    lanes = I64(code.types[0].vector.width)
    return code.ir.udiv(column, lanes), code.ir.urem(column, lanes)


@primitive(lambda matrix, panels: TileType(matrix.element, panels.literal_value))
def zero_tile(code: Code, M: Any, panels: Any) -> Any:
    return code.context.get_value_type(code.result)(None)


@primitive(lambda tile, *_: tile)
def add_outer(code: Code, tile: Any, A: Any, B: Any, k: Any, i: Any, q: Any) -> Any:
    """Add the outer product of two rows: A[k] from column `i` on, and B[k] from panel `q` on."""
    vector, matrix = code.result.vector, code.types[1]
    llvm = tile.type.element
    panel, lane = _panel_and_lane(code, i)
    sums = cgutils.unpack_tuple(code.ir, tile)
    b = [
        code.load(code.locate(matrix, B, [code.ir.add(q, I64(column)), k])[0], llvm)
        for column in range(code.result.panels)
    ]
    for row in range(ROWS):
        address, _ = code.locate(matrix, A, [panel, k, code.ir.add(lane, I64(row))])
        a = code.convert(code.ir.load(address), vector.dtype, vector)
        for cell, b_column in zip(range(row, len(sums), ROWS), b, strict=True):
            sums[cell] = code.ir.fadd(
                sums[cell], code.ir.fmul(a, b_column, flags=FUSED), flags=FUSED
            )
    return cgutils.pack_array(code.ir, sums)


@primitive(lambda tile, factor: tile)
def scale_tile(code: Code, tile: Any, factor: Any) -> Any:
    factor = code.convert(factor, code.types[1], code.result.vector)
    rows = cgutils.unpack_tuple(code.ir, tile)
    return cgutils.pack_array(code.ir, [code.ir.fmul(row, factor) for row in rows])


@primitive(lambda tile, *_: tile)
def add_tile(code: Code, tile: Any, M: Any, i: Any, q: Any) -> Any:
    """Add the tile of M at row `i` and panel `q`."""
    pairs = zip(cgutils.unpack_tuple(code.ir, tile), _cells(code, M, i, q), strict=True)
    sums = [code.ir.fadd(row, code.load(cell, row.type)) for row, cell in pairs]
    return cgutils.pack_array(code.ir, sums)


@primitive(lambda *_: types.none)
def store_tile(code: Code, tile: Any, M: Any, i: Any, q: Any) -> None:
    for row, cell in zip(cgutils.unpack_tuple(code.ir, tile), _cells(code, M, i, q), strict=True):
        code.store(cell, row)


@primitive(lambda *_: types.none)
def mirror_tile(code: Code, tile: Any, M: Any, i: Any, q: Any) -> None:
    """Store the transpose of the tile across the diagonal, apart from a panel that lies on it."""
    lanes = code.types[0].vector.width
    own_panel, lane = _panel_and_lane(code, i)
    vectors = cgutils.unpack_tuple(code.ir, tile)
    for panel in range(code.types[0].panels):
        source = code.ir.add(q, I64(panel))
        with code.ir.if_then(code.ir.icmp_signed("<", source, own_panel)):
            columns = _transpose(code, vectors[panel * ROWS : (panel + 1) * ROWS])
            for offset, column in enumerate(columns):
                row = code.ir.add(code.ir.mul(source, I64(lanes)), I64(offset))
                code.store(code.locate(code.types[1], M, [own_panel, row, lane])[0], column)


def _transpose(code: Code, rows: list[Any]) -> list[Any]:
    """The columns of the rows. Each round swaps the off-diagonal parts of ever larger squares."""
    lanes = range(rows[0].type.count)
    for step in (1 << level for level in range(ROWS.bit_length() - 1)):
        low = [len(lanes) + j - step if j & step else j for j in lanes]
        high = [len(lanes) + j if j & step else j + step for j in lanes]
        rows = [
            code.shuffle(rows[r & ~step], rows[r | step], high if r & step else low)
            for r in range(ROWS)
        ]
    starts = range(0, len(lanes), ROWS)
    return [code.shuffle(row, row, list(range(j, j + ROWS))) for j in starts for row in rows]
