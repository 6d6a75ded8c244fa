"""The public functions, for either framework. They take arrays of one floating type."""

from functools import lru_cache
from typing import Any

import numpy as np

from invgft._core.errors import InvalidInput
from invgft._core.vecl import Order, matrix_size, pairs
from invgft._forward.forward import check_square
from invgft._frameworks.primitives import (
    FORWARD,
    INVERSE,
    LOG_DET,
    LOGLIK,
    STATUS,
    Array,
    Framework,
)


def inverse(framework: Framework, z: Array) -> Array:
    n = _size(z)
    c, _, residual = framework.apply(INVERSE, z)
    one = 1 + 0 * residual  # NaN, like c, for an item without an answer
    entries = framework.xp.concatenate([one, c], axis=-1)
    C = framework.take(entries, _places(n, framework.settings.options.order))
    return C.reshape(*z.shape[:-1], n, n)


def status(framework: Framework, z: Array) -> Array:
    _size(z)
    return framework.apply(STATUS, z)[0][..., 0]


def forward(framework: Framework, C: Array) -> Array:
    check_square(tuple(C.shape))
    n = int(C.shape[-1])
    entries = C.reshape(*C.shape[:-2], n * n)
    i, j = pairs(n, framework.settings.options.order)
    below, above, first, second = (
        framework.take(entries, n * row + column)
        for row, column in ((i, j), (j, i), (i, i), (j, j))
    )
    # As in `invgft.forward`, the result depends on the symmetric part at a unit diagonal.
    c = (below + above) / (2 * framework.xp.sqrt(first * second))
    return framework.apply(FORWARD, c, entries)[0]


def log_det_jacobian(framework: Framework, z: Array) -> Array:
    _size(z)
    _, x, residual = framework.apply(INVERSE, z)
    return framework.apply(LOG_DET, z, x, residual)[0][..., 0]


def loglik(framework: Framework, z: Array, y: Array, df: Array) -> Array:
    n, xp = _size(z), framework.xp
    if y.shape[-1] != n:
        raise InvalidInput(
            f"y has shape {tuple(y.shape)}, but z has n = {n}. Pass shape (..., {n})."
        )
    batches = tuple(z.shape[:-1]), tuple(y.shape[:-1]), tuple(df.shape)
    try:
        xp.broadcast_shapes(*batches)
    except (ValueError, RuntimeError):
        raise InvalidInput(
            f"The batch axes of z, y and df, {batches}, do not broadcast. "
            "Make them equal, or give some of them length 1."
        ) from None
    _, x, residual = framework.apply(INVERSE, z)
    # Adding this broadcasts the operands, and also spreads them over the same devices.
    zero = xp.zeros_like(residual) + xp.zeros_like(y[..., :1]) + xp.zeros_like(df[..., None])
    operands = (each + zero for each in (z, x, residual, y, df[..., None]))
    return framework.apply(LOGLIK, *operands)[0][..., 0]


def matrix_shape(shape: tuple[int, ...]) -> tuple[int, ...]:
    """The shape of C for that of z."""
    if not shape:
        raise InvalidInput("z has no axes. Pass shape (..., n(n-1)/2).")
    n = matrix_size(shape[-1])
    return (*shape[:-1], n, n)


def vector_shape(shape: tuple[int, ...]) -> tuple[int, ...]:
    """The shape of z for that of C."""
    check_square(shape)
    return (*shape[:-2], shape[-1] * (shape[-1] - 1) // 2)


def _size(z: Array) -> int:
    return matrix_size(int(z.shape[-1]))


@lru_cache(maxsize=16)
def _places(n: int, order: Order) -> Any:
    """For each entry of C, its place in the vector (1, vecl C)."""
    places, (i, j) = np.zeros((n, n), np.intp), pairs(n, order)
    places[i, j] = places[j, i] = np.arange(1, len(i) + 1)
    return places.ravel()
