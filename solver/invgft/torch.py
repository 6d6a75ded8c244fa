"""The transformation as differentiable PyTorch functions, and for its distributions.

They work under autograd, `torch.func`, `torch.compile` and `torch.export`, and a result has the
device and the floating type of the arguments.

On the CPU the compiled kernels do the work, in float64, and an item without an answer gives a
`ConvergenceWarning`. On any other device, or with `kernel="array"`, it is done there and in the
type of the arguments. Either way such an item is NaN, and `status` tells why. A derivative of an
order that is missing raises NotImplementedError.
"""

import numbers
from collections.abc import Mapping
from functools import reduce
from typing import Any, Unpack

from invgft._calculus.density import check_df
from invgft._core.errors import InvalidInput
from invgft._core.options import Kernel, OptionKeywords
from invgft._core.vecl import Order
from invgft._frameworks import functions
from invgft._frameworks.primitives import CallOptions

try:
    import torch
    from torch import Tensor
    from torch.distributions import Transform, constraints
except ImportError as error:
    raise ImportError('invgft.torch needs PyTorch. In the clone: pip install ".[torch]"') from error

from invgft._frameworks.torch_operators import Torch

__all__ = ["GFTTransform", "forward", "inverse", "log_det_jacobian", "loglik", "status"]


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
    return _call("inverse", options, threads, z=z)


def status(z: Tensor, *, threads: int | None = None, **options: Unpack[OptionKeywords]) -> Tensor:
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
    return _call("status", options, threads, z=z).int()


def forward(
    C: Tensor, *, order: Order = "column", kernel: Kernel = "auto", threads: int | None = None
) -> Tensor:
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
    return _call("forward", {"order": order, "kernel": kernel}, threads, C=C)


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
    return _call("loglik", options, threads, z=z, y=y, df=df)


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
    return _call("log_det_jacobian", options, threads, z=z)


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


def _constant(value: Any) -> Any:
    """`torch.compile` makes a symbol of a number that has changed. This ties it to its value."""
    if isinstance(value, torch.SymInt):
        return int(value)
    return float(value) if isinstance(value, torch.SymFloat) else value


def _call(name: str, options: Mapping[str, Any], threads: int | None, **given: Any) -> Tensor:
    # Listing the options makes `torch.compile` notice when a later call has others.
    return _apply(name, (*options.items(), ("threads", threads)), **given)


def _apply(name: str, options: tuple[tuple[str, Any], ...], **given: Any) -> Tensor:
    """One of `functions`, with its arguments brought to where the work is done."""
    keywords, has_df = {key: _constant(value) for key, value in options}, "df" in given
    threads = keywords.pop("threads")
    settings = CallOptions.parse(keywords, threads)
    df = given.pop("df", None)
    tensors = [_real(values, key) for key, values in given.items()]
    device, dtype = tensors[0].device, reduce(torch.promote_types, (each.dtype for each in tensors))
    dtype = dtype if dtype.is_floating_point else torch.get_default_dtype()
    if settings.stays_on_device(device.type == "cpu"):
        place, working = device, torch.promote_types(dtype, torch.float32)
    else:
        place, working = device if tensors[0].is_meta else torch.device("cpu"), torch.float64

    # Apple's GPUs have no float64, so the type changes on the host, before or after a move.
    def moved(tensor: Tensor, device: torch.device, dtype: torch.dtype) -> Tensor:
        return tensor.to(dtype).to(device) if tensor.is_cpu else tensor.to(device).to(dtype)

    operands = [
        moved(each if each.ndim or name == "forward" else each[None], place, working)
        for each in tensors
    ]
    if has_df:
        df = check_df(df) if df is None or isinstance(df, numbers.Real) else df
        is_number = isinstance(df, float | torch.SymFloat | torch.SymInt)
        df = operands[0].new_ones(()) * df if is_number else _real(df, "df")
        operands.append(moved(df, place, working))
    return moved(getattr(functions, name)(Torch(settings), *operands), device, dtype)


# The front end of `torch.compile` cannot follow a rule for forward mode, so this is left to its
# back end. It cannot be a public function: the one that is compiled must be open to the front end.
torch.compiler.allow_in_graph(_apply)  # type: ignore[no-untyped-call]
