"""The transformation for NumPyro's distributions and samplers."""

from typing import Any

from invgft._frameworks.functions import matrix_shape, vector_shape

try:
    from numpyro.distributions import constraints
    from numpyro.distributions.transforms import ParameterFreeTransform
except ImportError as error:
    raise ImportError(
        'invgft.numpyro needs NumPyro. In the clone: pip install ".[numpyro]"'
    ) from error

from invgft.jax import forward, inverse, log_det_jacobian

__all__ = ["GFTTransform"]


class GFTTransform(ParameterFreeTransform):  # type: ignore[misc]
    """Maps real vectors z, (..., n(n-1)/2), to correlation matrices C, (..., n, n).

    `inv` maps back. As for NumPyro's LKJ, a density of C is one of its entries below the diagonal.
    """

    domain = constraints.real_vector
    codomain = constraints.corr_matrix

    def __call__(self, x: Any) -> Any:
        return inverse(x)

    def _inverse(self, y: Any) -> Any:
        return forward(y)

    def log_abs_det_jacobian(self, x: Any, y: Any, intermediates: Any = None) -> Any:
        return log_det_jacobian(x)

    def forward_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return matrix_shape(shape)

    def inverse_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return vector_shape(shape)
