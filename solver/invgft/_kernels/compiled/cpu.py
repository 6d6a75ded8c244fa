"""The processor that the kernels are compiled for, and every shape that follows from it."""

from typing import NamedTuple

from invgft._kernels.compiled.internals import FEATURES, TRIPLE


class Shapes(NamedTuple):
    """The register tile of a product is the largest that leaves room for its operands."""

    bits: int  # of a vector, and so the width of a panel
    tile_rows: int
    tile_panels: int
    cached_bytes: int  # of a product's right operand, swept at a time: up to half a usual L2


SHAPES = {
    "avx512": Shapes(512, 8, 2, 384 << 10),  # 16 sums in 32 registers
    "avx": Shapes(256, 4, 3, 256 << 10),  # 12 sums in 16 registers
    "neon": Shapes(256, 4, 2, 512 << 10),  # a vector is two registers: 16 sums in 32; 24 spill
    "other": Shapes(256, 4, 1, 128 << 10),  # likewise, as with SSE2: 8 sums in 16
}

CACHE_LINE = 64
X86 = TRIPLE.startswith("x86_64")


def family() -> str:
    """The key of this processor in `SHAPES`."""
    if TRIPLE.startswith(("aarch64", "arm64")):
        return "neon"
    features = FEATURES.split(",")
    return "avx512" if "+avx512f" in features else "avx" if "+avx" in features else "other"


REGISTER_BITS, TILE_ROWS, TILE_PANELS, CACHED_BYTES = SHAPES[family()]
