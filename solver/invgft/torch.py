"""The transformation as differentiable PyTorch functions, and for its distributions.

They work under autograd, `torch.func`, `torch.compile` and `torch.export`. The work is done on the
CPU in float64, and a result has the device and the floating type of the arguments. An item without
an answer is NaN and gives a `ConvergenceWarning`. A derivative of an order that is missing raises
NotImplementedError.
"""

import numbers
from collections.abc import Callable
from functools import reduce
from typing import Any, TypeVar, Unpack

from invgft._calculus.density import check_df
from invgft._core.errors import InvalidInput
from invgft._core.options import OptionKeywords
from invgft._core.vecl import Order
from invgft._frameworks import functions
from invgft._frameworks.primitives import Settings

try:
    import torch
    from torch import Tensor
    from torch.distributions import Transform, constraints
except ImportError as error:
    raise ImportError('invgft.torch needs PyTorch. In the clone: pip install ".[torch]"') from error

from invgft._frameworks.torch_operators import Torch

__all__ = ["GFTTransform", "forward", "inverse", "log_det_jacobian", "loglik"]

Function = TypeVar("Function", bound=Callable[..., Tensor])


def _compilable(function: Function) -> Function:
    """Leave `function` to the back end of `torch.compile`, which traces it down to the operators.

    The front end cannot follow a rule for forward mode.
    """
    torch.compiler.allow_in_graph(function)  # type: ignore[no-untyped-call]
    return function


@_compilable
def inverse(z: Tensor, *, threads: int | None = None, **options: Unpack[OptionKeywords]) -> Tensor:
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
    z = _real(z, "z")
    return _like(functions.inverse(Torch(Settings.parse(options, threads)), _vectors(z)), z)


@_compilable
def forward(C: Tensor, *, order: Order = "column", threads: int | None = None) -> Tensor:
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
    C, settings = _real(C, "C"), Settings.parse({"order": order}, threads)
    return _like(functions.forward(Torch(settings), _on_host(C)), C)


@_compilable
def loglik(
    z: Tensor,
    y: Tensor,
    df: Tensor | float | None = None,
    *,
    threads: int | None = None,
    **options: Unpack[OptionKeywords],
) -> Tensor:
    """The log-density of `y` with mean 0 and covariance C. Twice differentiable in z, y and df.

    Args:
        z: Of shape (..., d).
        y: Standardized observations, of shape (..., n).
        df: The degrees of freedom of a Student t, above 2. None or infinity means the Gaussian.
        threads: As for `inverse`.
        **options: Those of `invgft.inverse`.

    Returns:
        A value for each item, where the batch axes of `z` and `y` broadcast with `df`. Its device
        is that of `z`, and its type the wider of those of `z` and `y`.

    Raises:
        InvalidInput: For a shape, a dtype or an option that cannot be used.
    """
    z, y, framework = _real(z, "z"), _real(y, "y"), Torch(Settings.parse(options, threads))
    vectors = _vectors(z), _vectors(y)
    if df is None or isinstance(df, numbers.Real):
        df = check_df(df)
    if isinstance(df, float | torch.SymFloat | torch.SymInt):
        df = vectors[0].new_ones(()) * df
    return _like(functions.loglik(framework, *vectors, _on_host(_real(df, "df"))), z, y)


@_compilable
def log_det_jacobian(
    z: Tensor, *, threads: int | None = None, **options: Unpack[OptionKeywords]
) -> Tensor:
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
    z, framework = _real(z, "z"), Torch(Settings.parse(options, threads))
    return _like(functions.log_det_jacobian(framework, _vectors(z)), z)


class _CorrelationMatrix(constraints.Constraint):
    """Positive definite, with a unit diagonal."""

    event_dim = 2

    def check(self, value: Tensor) -> Any:
        diagonal = value.diagonal(dim1=-2, dim2=-1)
        unit = torch.isclose(diagonal, torch.ones_like(diagonal)).all(-1)
        return constraints.positive_definite.check(value) & unit  # type: ignore[no-untyped-call]


class GFTTransform(Transform):
    """Maps real vectors z, (..., n(n-1)/2), to correlation matrices C, (..., n, n).

    `inv` maps back. A density of C is one of its entries below the diagonal.
    """

    domain = constraints.real_vector
    codomain = _CorrelationMatrix()
    bijective = True

    def __eq__(self, other: object) -> bool:
        return isinstance(other, GFTTransform)

    def _call(self, x: Tensor) -> Tensor:
        return inverse(x)

    def _inverse(self, y: Tensor) -> Tensor:
        return forward(y)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        return log_det_jacobian(x)

    def forward_shape(self, shape: tuple[int, ...]) -> torch.Size:
        return torch.Size(functions.matrix_shape(tuple(shape)))

    def inverse_shape(self, shape: tuple[int, ...]) -> torch.Size:
        return torch.Size(functions.vector_shape(tuple(shape)))


def _real(values: Any, name: str) -> Tensor:
    tensor = torch.as_tensor(values)
    if tensor.is_complex() or tensor.dtype == torch.bool:
        raise InvalidInput(f"{name} has dtype {tensor.dtype}. Pass real numbers.")
    return tensor


# Apple's GPUs have no float64, so the type and the device never change in one step.
def _on_host(tensor: Tensor) -> Tensor:
    return (tensor if tensor.is_meta else tensor.cpu()).double()


def _vectors(tensor: Tensor) -> Tensor:
    return _on_host(tensor if tensor.ndim else tensor[None])


def _like(result: Tensor, *arguments: Tensor) -> Tensor:
    dtype = reduce(torch.promote_types, (each.dtype for each in arguments))
    dtype = dtype if dtype.is_floating_point else torch.get_default_dtype()
    return result.to(dtype).to(arguments[0].device)
