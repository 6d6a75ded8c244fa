"""The primitives in JAX: their shapes, derivatives, batching and lowering."""

# mypy: allow-untyped-calls

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from invgft._core.options import Options
from invgft._frameworks import ffi, host, jax_arrays
from invgft._frameworks.primitives import PRIMITIVES, Array, CallOptions, Primitive


class Jax(NamedTuple):
    """JAX as a `Framework`."""

    settings: CallOptions
    xp: Any = jnp

    def apply(self, primitive: Primitive, *operands: Array) -> tuple[Array, ...]:
        return tuple(_IN_JAX[primitive].bind(*operands, settings=self.settings.to_text()))

    def take(self, array: Array, indices: Any) -> Array:
        return jnp.take(array, indices.astype(np.int32), axis=-1, mode="clip")


def _on_host(primitive: Primitive, *operands: Any, settings: str) -> list[Any]:
    results = host.compute(primitive, CallOptions.from_text(settings), operands)
    with np.errstate(over="ignore"):
        return [result.astype(operands[0].dtype, copy=False) for result in results]


def _eagerly(primitive: Primitive, *operands: Array, settings: str) -> Any:
    """Only under `jax.disable_jit`, since the public functions are jitted."""
    with jax.disable_jit(False):
        return _bound(primitive, settings, *operands)


@partial(jax.jit, static_argnums=(0, 1))
def _bound(primitive: Primitive, settings: str, *operands: Array) -> Any:
    return _IN_JAX[primitive].bind(*operands, settings=settings)


def _result_types(primitive: Primitive, first: Any, *_: Any, settings: str) -> list[Any]:
    shapes = primitive.result_shapes(first.shape)
    return [first.update(shape=shape, weak_type=False) for shape in shapes]


def _batched(
    primitive: Primitive,
    mapped: Any,
    operands: Sequence[Array],
    axes: Sequence[Any],
    **settings: str,
) -> tuple[Sequence[Array], list[int | None]]:
    place = None if all(axis is None for axis in axes) else 0
    if place is not None:
        operands = [
            batching.bdim_at_front(operand, axis, mapped.size, mapped.explicit_mesh_axis)
            for operand, axis in zip(operands, axes, strict=True)
        ]
    return _IN_JAX[primitive].bind(*operands, **settings), [place] * len(primitive.results)


def _jvp(
    primitive: Primitive, operands: Sequence[Array], tangents: Sequence[Array], *, settings: str
) -> tuple[list[Array], list[Array]]:
    framework, used = Jax(CallOptions.from_text(settings)), primitive.with_gradient or primitive
    values = (*operands, *framework.apply(used, *operands))
    at = dict(zip(used.operands + used.results, values, strict=True))
    changes = _nonzero(used.operands, tangents)
    found = used.push_forward(framework, at, changes, primitive.results)
    results = [at[name] for name in primitive.results]
    zeros = (ad.Zero(jax.typeof(result).to_tangent_aval()) for result in results)
    return results, list(map(found.get, primitive.results, zeros))


def _transpose(
    primitive: Primitive, cotangents: Sequence[Array], *operands: Array, settings: str
) -> list[Array | None]:
    """JAX calls this only for the operands in which the primitive is linear."""
    named = dict(zip(primitive.operands, operands, strict=True))
    at = {name: value for name, value in named.items() if not ad.is_undefined_primal(value)}
    framework, changes = (
        Jax(CallOptions.from_text(settings)),
        _nonzero(primitive.results, cotangents),
    )
    found = primitive.pull_back(framework, at, changes, named.keys() - at.keys())
    return list(map(found.get, primitive.operands))


def _nonzero(names: Sequence[str], changes: Sequence[Array]) -> dict[str, Array]:
    pairs = zip(names, changes, strict=True)
    return {name: change for name, change in pairs if not isinstance(change, ad.Zero)}


def _lower_to_callback(primitive: Primitive, context: Any, *operands: Any, settings: str) -> Any:
    # `jax.pure_callback` would copy the operands on XLA's own threads, and so hang if it has one.
    results, _, _ = mlir.emit_python_callback(
        context,
        partial(_on_host, primitive, settings=settings),
        None,
        operands,
        context.avals_in,
        context.avals_out,
        has_side_effect=False,
        returns_token=False,
    )
    return results


def _lower_to_arrays(primitive: Primitive, context: Any, *operands: Any, options: Options) -> Any:
    def unplaced(types: Sequence[Any]) -> list[Any]:
        return [jax.core.ShapedArray(each.shape, each.dtype) for each in types]

    lower = mlir.lower_fun(partial(jax_arrays.compute, primitive, options), multiple_results=True)
    # The kernel knows nothing of meshes, and leaves it to XLA to follow the sharding of the batch.
    with jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ())):
        types = {"avals_in": unplaced(context.avals_in), "avals_out": unplaced(context.avals_out)}
        return lower(context.replace(**types), *operands)


def _lower(primitive: Primitive, is_cpu: bool, context: Any, *operands: Any, settings: str) -> Any:
    parsed = CallOptions.from_text(settings)
    if parsed.stays_on_device(is_cpu):
        return _lower_to_arrays(primitive, context, *operands, options=parsed.options)
    if not (is_cpu and ffi.version()):
        return _lower_to_callback(primitive, context, *operands, settings=settings)
    target, attributes = ffi.custom_call(primitive, settings, context.avals_in[0].shape)
    return jax.ffi.ffi_lowering(target)(context, *operands, **attributes)


def _define(primitive: Primitive) -> core.Primitive:
    defined = core.Primitive(f"invgft_{primitive.name}")
    defined.multiple_results = True
    defined.def_impl(partial(_eagerly, primitive))
    defined.def_abstract_eval(partial(_result_types, primitive))
    batching.fancy_primitive_batchers[defined] = partial(_batched, primitive)
    ad.primitive_jvps[defined] = partial(_jvp, primitive)
    ad.primitive_transposes[defined] = partial(_transpose, primitive)
    for platform in None, "cpu":
        lower: Any = partial(_lower, primitive, platform == "cpu")
        # A callback belongs to one module, so its lowering may not be kept for another.
        mlir.register_lowering(defined, lower, platform, cacheable=False)
    return defined


_IN_JAX = {primitive: _define(primitive) for primitive in PRIMITIVES.values()}
