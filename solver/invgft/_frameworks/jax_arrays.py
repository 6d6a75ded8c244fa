"""JAX as a library for the array kernel, whose loops become those of the compiled program."""

# mypy: allow-untyped-calls

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from invgft._core.options import Options
from invgft._core.vecl import matrix_size
from invgft._frameworks import device
from invgft._frameworks.primitives import Primitive
from invgft._kernels.array.arrays import Array, Arrays, State


class JaxArrays(Arrays):
    xp: Any = jnp

    @property
    def reads_cheaply(self) -> bool:
        return False

    def dots(self, a: Array, b: Array) -> Array:
        return (a * b).sum(-1)

    def solve(self, H: Array, b: Array) -> Array:
        L = lax.linalg.cholesky(H, symmetrize_input=False)
        return jax.scipy.linalg.cho_solve((L, True), b[..., None])[..., 0]

    def most(self, counts: Array) -> Any:
        return self.integers(counts.max())

    def if_any(self, items: Array, change: Callable[[], State], otherwise: State) -> Any:
        return lax.cond(items.any(), change, lambda: otherwise)

    def repeat(self, count: Any, step: Callable[[Any, State], State], state: State) -> Any:
        return lax.fori_loop(0, count, step, state)

    def iterates(self, count: Any, step: Callable[[Any, Array], Array], first: Array) -> Any:
        stack = jnp.broadcast_to(first, (self.precision.most_levels, *first.shape))
        return self.repeat(count, lambda k, found: found.at[k + 1].set(step(k, found[k])), stack)

    def iterate(self, goes_on: Callable[[State], Array], step: Any, state: State) -> Any:
        return lax.while_loop(
            lambda state: goes_on(state).any(),
            lambda state: self.choose(goes_on(state), step(state), state),
            state,
        )


def compute(primitive: Primitive, options: Options, *operands: Array) -> Sequence[Array]:
    """The results of `primitive`, in the type of the `operands`."""
    arrays = JaxArrays(matrix_size(operands[0].shape[-1]), options.order, operands[0].dtype)
    with (
        jax.default_matmul_precision("highest"),  # on a GPU or TPU the default is below float32
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
    ):
        return device.compute(arrays, primitive, options, operands)
