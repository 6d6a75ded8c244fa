"""The inverse as a differentiable JAX function."""

from functools import partial
from typing import Any, NoReturn, Unpack

from invgft._calculus.hosted import FIRST_ORDER_ONLY, Host
from invgft._core.errors import InvalidInput
from invgft._core.options import OptionKeywords
from invgft._core.vecl import matrix_size

try:
    import jax
    import jax.numpy as jnp
except ImportError as error:
    raise ImportError('invgft.jax needs JAX. In the clone: pip install ".[jax]"') from error

__all__ = ["inverse"]


def inverse(
    z: jax.typing.ArrayLike, *, threads: int | None = None, **options: Unpack[OptionKeywords]
) -> jax.Array:
    """C, of shape (..., n, n), for `z` of shape (..., d), in the dtype of `z`.

    The work is done on the host in float64, with the options of `invgft.inverse`. It composes with
    jit and vmap, and first derivatives are exact in both modes. An item without an answer is NaN,
    and warns.
    """
    host, z = Host.parse(options, threads), jnp.atleast_1d(jnp.asarray(z))
    if not jnp.isdtype(z.dtype, ("real floating", "integral")):
        raise InvalidInput(f"z has dtype {z.dtype}. Pass real numbers.")
    places = host.places(z.shape[-1])
    c = _inverse(host, z.astype(float))
    C = jnp.insert(c, 0, 1, axis=-1)[..., places]
    return C.astype(jnp.result_type(z, 1.0))


def _invert(host: Host, z: jax.Array) -> tuple[jax.Array, jax.Array]:
    x = jax.ShapeDtypeStruct((*z.shape[:-1], matrix_size(z.shape[-1])), z.dtype)  # type: ignore[no-untyped-call]
    results: tuple[jax.Array, jax.Array] = _on_host(host.invert, (z, x), z)
    return results


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _inverse(host: Host, z: jax.Array) -> jax.Array:
    return _invert(host, z)[0]


@_inverse.defjvp
def _inverse_jvp(
    host: Host, primals: tuple[jax.Array], tangents: tuple[jax.Array]
) -> tuple[jax.Array, jax.Array]:
    z = _constant(primals[0])
    c, x = _invert(host, z)

    def jacobian_times(v: jax.Array) -> Any:
        return _on_host(host.jacobian_times, v, z, x, v)

    # JAX cannot transpose a callback, but it can a linear solve, and J v is the solution of a
    # symmetric system. The system itself is only used for derivatives that `_constant` refuses.
    return c, jax.lax.custom_linear_solve(
        lambda v: v, tangents[0], lambda _, v: jacobian_times(v), symmetric=True
    )


@jax.custom_jvp
def _constant(z: jax.Array) -> jax.Array:
    return z


@_constant.defjvp
def _refuse(*_: Any) -> NoReturn:
    raise NotImplementedError(FIRST_ORDER_ONLY)


def _on_host(function: Any, like: Any, *arrays: jax.Array) -> Any:
    """Call a NumPy `function` whose results have the shapes of `like`, and batch axes."""
    dtype = arrays[0].dtype

    def call(*arrays: jax.Array) -> Any:
        return jax.tree.map(lambda result: result.astype(dtype), function(*arrays))

    return jax.pure_callback(call, like, *arrays, vmap_method="expand_dims")
