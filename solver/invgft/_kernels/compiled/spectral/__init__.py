"""The formulas of `_kernels.spectral`, compiled against an algebra of SIMD vectors."""
