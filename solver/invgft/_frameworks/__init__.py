"""What `invgft.jax` and `invgft.torch` are made of.

`functions` builds the public functions from `primitives`, which `jax_primitives` and
`torch_operators` teach to each framework. They are computed in one of two places:

- by `host`, on the CPU in float64. `ffi` lets XLA reach its compiled kernels without Python;
- by `device`, where the arguments lie, through `jax_arrays` or `torch_arrays`.
"""
