"""The squaring kernel in array operations: no compiler, and any device.

One text serves NumPy, PyTorch and JAX. It changes no array in place, and leaves each branch and
loop that depends on the data to `Arrays`. Arrays have one batch axis; no item reads another.
"""
