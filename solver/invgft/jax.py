"""The transformation as differentiable JAX functions.

They compose with jit, vmap, scan and both modes of differentiation, and return the floating type of
their arguments.

On the CPU the compiled kernels do the work, in float64, and an item without an answer gives a
`ConvergenceWarning`. On any other device, or with `kernel="array"`, it is done there and in the
type of the arguments. Either way such an item is NaN, and `status` tells why. A derivative of an
order that is missing raises NotImplementedError.
"""

import numbers
from collections.abc import Callable
from functools import partial
from typing import Any, Unpack

from invgft._calculus.density import check_df
from invgft._core.errors import InvalidInput
from invgft._core.options import Kernel, OptionKeywords
from invgft._core.vecl import Order
from invgft._frameworks import functions
from invgft._frameworks.primitives import CallOptions

try:
    import jax
    import jax.numpy as jnp
    from jax.typing import ArrayLike
except ImportError as error:
    raise ImportError('invgft.jax needs JAX. In the clone: pip install ".[jax]"') from error

from invgft._frameworks.jax_primitives import Jax

__all__ = ["forward", "inverse", "log_det_jacobian", "loglik", "status"]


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
    return _call(functions.inverse, CallOptions.parse(options, threads), _vectors(z, "z"))


def status(
    z: ArrayLike, *, threads: int | None = None, **options: Unpack[OptionKeywords]
) -> jax.Array:
    """How `inverse` ends for each item, with these options and on this device. It never warns.

    Args:
        z: Of shape (..., d).
        threads: As for `inverse`.
        **options: Those of `invgft.inverse`.

    Returns:
        Integers of shape (...): 0 for converged, 1 for rounding_floor, 2 for max_iterations, 3 for
        diverged and 4 for invalid_input. From 2 on, the item's results are NaN.

    Raises:
        InvalidInput: For a shape, a dtype or an option that cannot be used.
    """
    return _call(functions.status, CallOptions.parse(options, threads), _vectors(z, "z")).astype(
        "int32"
    )


def forward(
    C: ArrayLike, *, order: Order = "column", kernel: Kernel = "auto", threads: int | None = None
) -> jax.Array:
    """z, the elements of log C below its diagonal. Twice differentiable.

    Args:
        C: Of shape (..., n, n). A matrix that `invgft.forward` would refuse gives NaN.
        order: Whether z lists the lower triangle by column or by row.
        kernel: "array" keeps the work in the framework on the CPU too.
        threads: As for `inverse`.

    Returns:
        z, of shape (..., d).

    Raises:
        InvalidInput: For a shape, a dtype or an option that cannot be used.
    """
    settings = CallOptions.parse({"order": order, "kernel": kernel}, threads)
    return _call(functions.forward, settings, _real(C, "C"))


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
    return _call(functions.loglik, CallOptions.parse(options, threads), *arrays)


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
    return _call(functions.log_det_jacobian, CallOptions.parse(options, threads), _vectors(z, "z"))


def _real(values: ArrayLike, name: str) -> jax.Array:
    array = jnp.asarray(values)
    if not jnp.isdtype(array.dtype, ("real floating", "integral")):
        raise InvalidInput(f"{name} has dtype {array.dtype}. Pass real numbers.")
    return array


def _vectors(values: ArrayLike, name: str) -> jax.Array:
    array = _real(values, name)
    return array if array.ndim else array[None]


def _call(function: Callable[..., Any], settings: CallOptions, *arrays: jax.Array) -> jax.Array:
    result: jax.Array = _compiled(function, settings.to_text(), *arrays)
    # Outside a trace, a warning belongs to this call and not to some later line.
    return result if isinstance(result, jax.core.Tracer) else result.block_until_ready()


@partial(jax.jit, static_argnums=(0, 1))
def _compiled(function: Callable[..., Any], settings: str, *arrays: jax.Array) -> Any:
    """`function` in at least float32. For the host it is the widest type that JAX allows."""
    framework, dtype = Jax(CallOptions.from_text(settings)), jnp.result_type(*arrays, 1.0)
    on_device = framework.settings.stays_on_device(jax.default_backend() == "cpu")
    working = jnp.promote_types(dtype, "float32") if on_device else float
    return function(framework, *(each.astype(working) for each in arrays)).astype(dtype)
