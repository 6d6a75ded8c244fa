"""What `invgft.jax` and `invgft.torch` are made of.

`functions` builds the public functions from `primitives`, which `host` computes in NumPy.
`jax_primitives` and `torch_operators` teach the primitives to each framework, and `ffi` lets XLA
reach the compiled kernels without Python.
"""
