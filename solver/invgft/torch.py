"""The inverse as a differentiable PyTorch function."""

from typing import Any, NoReturn, Unpack

from invgft._calculus.hosted import FIRST_ORDER_ONLY, Host
from invgft._core.errors import InvalidInput
from invgft._core.options import OptionKeywords

try:
    import torch
except ImportError as error:
    raise ImportError('invgft.torch needs PyTorch. In the clone: pip install ".[torch]"') from error

__all__ = ["inverse"]


def inverse(
    z: torch.Tensor, *, threads: int | None = None, **options: Unpack[OptionKeywords]
) -> torch.Tensor:
    """C, of shape (..., n, n), for `z` of shape (..., d), in the dtype and on the device of `z`.

    The work is done on the CPU in float64, with the options of `invgft.inverse`. First derivatives
    are exact, in both modes and under `torch.func`. An item without an answer is NaN, and warns.
    """
    host, z = Host.parse(options, threads), torch.as_tensor(z)
    z = z if z.ndim else z[None]
    if z.is_complex() or z.dtype == torch.bool:
        raise InvalidInput(f"z has dtype {z.dtype}. Pass real numbers.")
    places = torch.from_numpy(host.places(z.shape[-1]))
    c, _ = _Inverse.apply(z.cpu().double(), host)  # type: ignore[no-untyped-call]
    C = torch.nn.functional.pad(c, (1, 0), value=1.0)[..., places]
    return C.to(z.device, torch.result_type(z, 1.0))


class _Inverse(torch.autograd.Function):
    """z -> (vecl C, x*)."""

    @staticmethod
    def forward(z: torch.Tensor, host: Host) -> tuple[torch.Tensor, torch.Tensor]:
        c, x = host.invert(z.numpy(force=True))
        return torch.from_numpy(c), torch.from_numpy(x)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        (z, ctx.host), (_, x) = inputs, output
        ctx.mark_non_differentiable(x)
        ctx.save_for_backward(z, x)
        ctx.save_for_forward(z, x)

    @staticmethod
    def backward(ctx: Any, *changes: torch.Tensor) -> tuple[torch.Tensor, None]:
        product = _JacobianTimes.apply(*ctx.saved_tensors, changes[0], ctx.host)  # type: ignore[no-untyped-call]
        return product, None

    jvp = backward  # the Jacobian is symmetric

    @staticmethod
    def vmap(_: Any, axes: tuple[Any, ...], *inputs: Any) -> tuple[Any, tuple[int, int]]:
        z, host = inputs
        return _Inverse.apply(z.movedim(axes[0], 0), host), (0, 0)  # type: ignore[no-untyped-call]


class _JacobianTimes(torch.autograd.Function):
    """(z, x*, v) -> J v. As a Function it gets plain tensors, whatever transforms are active."""

    @staticmethod
    def forward(z: torch.Tensor, x: torch.Tensor, v: torch.Tensor, host: Host) -> torch.Tensor:
        return torch.from_numpy(host.jacobian_times(*(t.numpy(force=True) for t in (z, x, v))))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        """There is no derivative to prepare for."""

    @staticmethod
    def backward(ctx: Any, *changes: torch.Tensor) -> NoReturn:
        raise NotImplementedError(FIRST_ORDER_ONLY)

    jvp = backward

    @staticmethod
    def vmap(_: Any, axes: tuple[Any, ...], *inputs: Any) -> tuple[torch.Tensor, int]:
        *tensors, host = inputs
        leading = (
            tensor[None] if axis is None else tensor.movedim(axis, 0)
            for tensor, axis in zip(tensors, axes, strict=False)
        )
        return _JacobianTimes.apply(*leading, host), 0  # type: ignore[no-untyped-call]
