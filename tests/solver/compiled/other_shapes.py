"""A pytest plugin that builds the kernels for a width of vector that this processor lacks.

LLVM splits a vector that is wider than the registers, so the code of AVX-512 runs anywhere.
"""

from invgft._kernels.compiled import cpu, entry

FAMILY = "avx" if cpu.family() == "avx512" else "avx512"

cpu.REGISTER_BITS, cpu.TILE_ROWS, cpu.TILE_PANELS, cpu.CACHED_BYTES = cpu.SHAPES[FAMILY]
entry._TARGET += (FAMILY,)  # so that the store keeps these kernels apart
