"""The kernels that Numba compiles. Importing any of them loads Numba, so callers do it lazily."""
