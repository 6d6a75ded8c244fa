"""The squaring kernel for batches of small problems, one in each SIMD lane."""
