"""The primitives in PyTorch, as the operators `torch.ops.invgft.*`.

An operator's own autograd rule knows neither forward mode nor `torch.func`, so each is called
through a Function that does. The rule is registered as well, for exported programs.
"""

# mypy: allow-untyped-calls

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd import forward_ad

from invgft._frameworks import host, torch_arrays
from invgft._frameworks.primitives import PRIMITIVES, CallOptions, Primitive

Tensors = tuple[Tensor, ...]


class Torch(NamedTuple):
    """PyTorch as a `Framework`, for tensors of one type on one device."""

    settings: CallOptions
    xp: Any = torch

    def apply(self, primitive: Primitive, *operands: Tensor) -> Tensors:
        values, zeros = dict(zip(primitive.operands, operands, strict=True)), []
        for missing in (each for each in primitive.partials if each.missing):
            zeros.append(_Refusal.apply(missing.forward, *map(values.get, missing.operands)))
            values |= {name: values[name].detach() for name in missing.operands}
        output = _FUNCTIONS[primitive].apply(*values.values(), self.settings.to_text())
        return tuple(sum(zeros, result) for result in _as_tuple(output))

    def take(self, array: Tensor, indices: Any) -> Tensor:
        places = torch.tensor(indices).to(array.device)
        return array.gather(-1, places.expand(*array.shape[:-1], -1))


class _Refusal(torch.autograd.Function):
    """A zero whose derivative raises. It is added to results that have none in some operands.

    Autograd visits it only if that derivative is really wanted. A primitive's own backward cannot
    tell, and would refuse `torch.autograd.functional.hvp`.
    """

    generate_vmap_rule = True

    @staticmethod
    def forward(refuse: Callable[[], Any], *operands: Tensor) -> Tensor:
        return operands[0].new_zeros(())

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.refuse = inputs[0]

    @staticmethod
    def backward(ctx: Any, *_: Any) -> Any:
        ctx.refuse()

    jvp = backward


def _as_output(results: Sequence[Tensor | None]) -> Any:
    """An operator with one result returns no tuple."""
    return results[0] if len(results) == 1 else tuple(results)


def _as_tuple(output: Any) -> Tensors:
    return (output,) if isinstance(output, Tensor) else tuple(output)


def _compute(primitive: Primitive, *arguments: Any) -> Any:
    *operands, text = arguments
    first, settings = operands[0], CallOptions.from_text(text)
    if settings.stays_on_device(first.is_cpu):
        return _as_output(torch_arrays.compute(primitive, settings.options, operands))
    results = host.compute(primitive, settings, [each.numpy(force=True) for each in operands])
    return _as_output([torch.from_numpy(result).to(first) for result in results])


def _fake(primitive: Primitive, first: Tensor, *_: Any) -> Any:
    return _as_output([first.new_empty(shape) for shape in primitive.result_shapes(first.shape)])


def _batched(
    call: Callable[..., Any], info: Any, axes: Sequence[int | None], *arguments: Any
) -> tuple[Any, int]:
    *operands, settings = arguments
    leading = (
        operand.expand(info.batch_size, *operand.shape)
        if axis is None
        else operand.movedim(axis, 0)
        for operand, axis in zip(operands, axes, strict=False)
    )
    return call(*leading, settings), 0


def _save(primitive: Primitive, ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
    (*operands, settings), output = inputs, _as_tuple(output)
    ctx.framework = Torch(CallOptions.from_text(settings))
    ctx.set_materialize_grads(False)
    partials = (primitive.with_gradient or primitive).partials
    varying = {name for each in partials for name in each.results}
    results = dict(zip(primitive.results, output, strict=True))
    ctx.mark_non_differentiable(*(results[name] for name in results.keys() - varying))
    saved = operands if primitive.with_gradient else (*operands, *output)
    ctx.save_for_backward(*saved)
    ctx.save_for_forward(*saved)


def _recall(primitive: Primitive, ctx: Any, saved: Sequence[Tensor]) -> tuple[Primitive, Any]:
    """The primitive that knows the derivatives, and the values of its operands and results."""
    used = primitive.with_gradient or primitive
    if used is not primitive:
        saved = (*saved, *ctx.framework.apply(used, *saved))
    return used, dict(zip(used.operands + used.results, saved, strict=True))


def _backward(primitive: Primitive, ctx: Any, *cotangents: Tensor | None) -> Any:
    used, at = _recall(primitive, ctx, ctx.saved_tensors)
    wanted = [
        name for name, needed in zip(used.operands, ctx.needs_input_grad, strict=False) if needed
    ]
    found = used.pull_back(ctx.framework, at, _nonzero(primitive.results, cotangents), wanted)
    return (*map(found.get, used.operands), None)


def _jvp(primitive: Primitive, ctx: Any, *tangents: Tensor | None) -> Any:
    # PyTorch turns forward mode off in here, so that an outer one would silently see zeros.
    with forward_ad._set_fwd_grad_enabled(True):
        saved = [forward_ad.unpack_dual(tensor).primal for tensor in ctx.saved_tensors]
        used, at = _recall(primitive, ctx, saved)
        changes = _nonzero(used.operands, tangents)
        found = used.push_forward(ctx.framework, at, changes, primitive.results)
    return _as_output([found.get(name) for name in primitive.results])


def _nonzero(names: Sequence[str], changes: Sequence[Tensor | None]) -> dict[str, Tensor]:
    pairs = zip(names, changes, strict=False)
    return {name: change for name, change in pairs if change is not None}


def _define(primitive: Primitive) -> Any:
    operands = ", ".join(f"Tensor {name}" for name in primitive.operands)
    results = ", ".join("Tensor" for _ in primitive.results)
    operator = torch.library.custom_op(
        f"invgft::{primitive.name}",
        partial(_compute, primitive),
        mutates_args=(),
        schema=f"({operands}, str settings) -> ({results})",
    )
    save, backward = partial(_save, primitive), partial(_backward, primitive)
    operator.register_fake(partial(_fake, primitive))
    operator.register_vmap(partial(_batched, operator))
    operator.register_autograd(backward, setup_context=save)

    methods: dict[str, Callable[..., Any]] = {
        "forward": lambda *arguments: operator(*arguments),
        "setup_context": save,
        "backward": backward,
        "jvp": partial(_jvp, primitive),
        "vmap": partial(_batched, lambda *arguments: _FUNCTIONS[primitive].apply(*arguments)),
    }
    members = {name: staticmethod(method) for name, method in methods.items()}
    return type(primitive.name, (torch.autograd.Function,), members)


_FUNCTIONS = {primitive: _define(primitive) for primitive in PRIMITIVES.values()}
