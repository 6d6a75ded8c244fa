"""The transformation as differentiable JAX functions.

They compose with jit, vmap, scan and both modes of differentiation. The work is done on the CPU in
float64, and a result has the floating type of the arguments. An item without an answer is NaN and
gives a `ConvergenceWarning`. A derivative of an order that is missing raises NotImplementedError.
"""

import numbers
from collections.abc import Callable
from functools import partial
from typing import Any, Unpack

from invgft._calculus.density import check_df
from invgft._core.errors import InvalidInput
from invgft._core.options import OptionKeywords
from invgft._core.vecl import Order
from invgft._frameworks import functions
from invgft._frameworks.primitives import Settings

try:
    import jax
    import jax.numpy as jnp
    from jax.typing import ArrayLike
except ImportError as error:
    raise ImportError('invgft.jax needs JAX. In the clone: pip install ".[jax]"') from error

from invgft._frameworks.jax_primitives import Jax

__all__ = ["forward", "inverse", "log_det_jacobian", "loglik"]


def inverse(
    z: ArrayLike, *, threads: int | None = None, **options: Unpack[OptionKeywords]
) -> jax.Array:
    """The correlation matrix C whose logarithm has `z` below its diagonal. Twice differentiable.

    Args:
        z: Of shape (..., d), where d = n(n-1)/2.
        threads: Cores for a large call. None means all that are useful.
        **options: Those of `invgft.inverse`.

    Returns:
        C, of shape (..., n, n).

    Raises:
        InvalidInput: For a shape, a dtype or an option that cannot be used.
    """
    return _call(functions.inverse, Settings.parse(options, threads), _vectors(z, "z"))


def forward(C: ArrayLike, *, order: Order = "column", threads: int | None = None) -> jax.Array:
    """z, the elements of log C below its diagonal. Twice differentiable.

    Args:
        C: Of shape (..., n, n). A matrix that `invgft.forward` would refuse gives NaN.
        order: Whether z lists the lower triangle by column or by row.
        threads: As for `inverse`.

    Returns:
        z, of shape (..., d).

    Raises:
        InvalidInput: For a shape, a dtype or an option that cannot be used.
    """
    return _call(functions.forward, Settings.parse({"order": order}, threads), _real(C, "C"))


def loglik(
    z: ArrayLike,
    y: ArrayLike,
    df: ArrayLike | None = None,
    *,
    threads: int | None = None,
    **options: Unpack[OptionKeywords],
) -> jax.Array:
    """The log-density of `y` with mean 0 and covariance C. Twice differentiable in z, y and df.

    Args:
        z: Of shape (..., d).
        y: Standardized observations, of shape (..., n).
        df: The degrees of freedom of a Student t, above 2. None or infinity means the Gaussian.
        threads: As for `inverse`.
        **options: Those of `invgft.inverse`.

    Returns:
        A value for each item, where the batch axes of `z` and `y` broadcast with `df`.

    Raises:
        InvalidInput: For a shape, a dtype or an option that cannot be used.
    """
    if df is None or isinstance(df, numbers.Real):
        df = check_df(df)
    arrays = _vectors(z, "z"), _vectors(y, "y"), _real(df, "df")
    return _call(functions.loglik, Settings.parse(options, threads), *arrays)


def log_det_jacobian(
    z: ArrayLike, *, threads: int | None = None, **options: Unpack[OptionKeywords]
) -> jax.Array:
    """log det(d vecl C / dz'), which turns a log-density of C into one of z. Once differentiable.

    Args:
        z: Of shape (..., d).
        threads: As for `inverse`.
        **options: Those of `invgft.inverse`.

    Returns:
        A value for each item, of shape (...).

    Raises:
        InvalidInput: For a shape, a dtype or an option that cannot be used.
    """
    return _call(functions.log_det_jacobian, Settings.parse(options, threads), _vectors(z, "z"))


def _real(values: ArrayLike, name: str) -> jax.Array:
    array = jnp.asarray(values)
    if not jnp.isdtype(array.dtype, ("real floating", "integral")):
        raise InvalidInput(f"{name} has dtype {array.dtype}. Pass real numbers.")
    return array


def _vectors(values: ArrayLike, name: str) -> jax.Array:
    array = _real(values, name)
    return array if array.ndim else array[None]


def _call(function: Callable[..., Any], settings: Settings, *arrays: jax.Array) -> jax.Array:
    result: jax.Array = _compiled(function, settings.to_text(), *arrays)
    # Outside a trace, a warning belongs to this call and not to some later line.
    return result if isinstance(result, jax.core.Tracer) else result.block_until_ready()


@partial(jax.jit, static_argnums=(0, 1))
def _compiled(function: Callable[..., Any], settings: str, *arrays: jax.Array) -> Any:
    """`function` in the widest type that JAX is set to allow."""
    result = function(Jax(Settings.from_text(settings)), *(each.astype(float) for each in arrays))
    return result.astype(jnp.result_type(*arrays, 1.0))
