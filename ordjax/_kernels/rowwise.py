"""JAX primitives that map the rows of arrays of one shape to rows of that shape.

Being primitives, they see the true batch after every `vmap` and choose their code for the platform
when the program is lowered.
"""

import contextlib
import functools
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from ordjax._backend import Array, lenient, on_host, ops, with_twin

Lowering: TypeAlias = Callable[..., Sequence[mlir.ir.Value]]

# Beyond this length, doubling a row would cost more than compiling for another length.
_LONG_ROW = 1 << 14


def _like(array: Array, model: Array) -> Array:
    """`array` with the shape of `model`, and spread over devices as that is."""
    if jax.typeof(array) == jax.typeof(model):
        return array
    return jnp.zeros_like(model, dtype=array.dtype) + array


def _broadcast(*arrays: Array) -> list[Array]:
    shapes = {array.shape if type(array) is np.ndarray else np.shape(array) for array in arrays}
    if len(shapes) == 1:
        return list(arrays)
    shape = np.broadcast_shapes(*shapes)
    return [x if np.shape(x) == shape else np.broadcast_to(x, shape) for x in arrays]


@with_twin(_broadcast)
def align(*arrays: Array) -> list[Array]:
    """The arrays broadcast to one shape and, under an explicit mesh or `shard_map`, to one sharding."""
    model = functools.reduce(jnp.logical_and, (jnp.zeros_like(array, dtype=bool) for array in arrays))
    model = model.astype(arrays[0].dtype)
    return [_like(array, model) for array in arrays]


def padded_length(length: int) -> int:
    """One of the few lengths that a plain call compiles for. Long rows grow by at most a quarter."""
    step = 1 << max((length - 1).bit_length() - (3 if length > _LONG_ROW else 0), 0)
    return -(-length // step) * step


def pad_rows(array: Array, fill: float | None) -> np.ndarray:
    """A NumPy array at its `padded_length`, continued with `fill`, or with its last entry for None."""
    widths = [(0, 0)] * (array.ndim - 1) + [(0, padded_length(array.shape[-1]) - array.shape[-1])]
    return np.pad(array, widths, "edge") if fill is None else np.pad(array, widths, constant_values=fill)


@dataclass(frozen=True)
class Kernel:
    """Calling it binds `primitive`, or in a plain call runs `in_numpy`."""

    primitive: Primitive
    in_numpy: Callable[..., Array]

    def __call__(self, *operands: Array, **params: Hashable) -> Array:
        return (self.in_numpy if on_host() else self.primitive.bind)(*operands, **params)


def new_primitive(name: str) -> Primitive:
    """A primitive that compiles itself when it is bound outside `jit`."""
    primitive = Primitive(name)

    @functools.cache
    def compiled(**params: Hashable) -> Callable[..., Array]:
        return jax.jit(functools.partial(primitive.bind, **params))

    def run(*operands: Array, **params: Hashable) -> Array:
        with jax.disable_jit(False):
            return compiled(**params)(*operands)

    primitive.def_impl(run)
    return primitive


def define(
    name: str, portable: Callable[..., Array], on_cpu: Lowering, in_numpy: Callable[..., Array]
) -> Kernel:
    """A kernel that lowers by the rule `on_cpu` there, and as the function `portable` elsewhere."""
    primitive = new_primitive(name)

    def batch(operands: Sequence[Array], axes: Sequence[int | None], **params: Hashable) -> tuple[Array, int]:
        fronted = [
            x if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in zip(operands, axes, strict=True)
        ]
        return primitive.bind(*align(*fronted), **params), 0

    primitive.def_abstract_eval(lambda first, *_, **__: first)
    batching.primitive_batchers[primitive] = lenient(batch)
    mlir.register_lowering(primitive, as_lowering(portable))
    mlir.register_lowering(primitive, on_cpu, platform="cpu")
    return Kernel(primitive, in_numpy)


def as_lowering(function: Callable[..., Array], *, is_wide: bool = False) -> Lowering:
    """The lowering rule that runs a JAX function, leaving the sharding of its steps to the compiler.

    One that `is_wide` may use 64-bit types between its operands and its result, whatever JAX's settings.
    """

    def traced(*operands: Array, **params: Hashable) -> Array:
        bound = functools.partial(function, **params)
        sharding = jax.typeof(operands[0]).sharding
        with contextlib.ExitStack() as stack:
            # Only tracing may see this setting. In lowering it would change the type of `export`'s indices.
            if is_wide or any(operand.dtype.itemsize == 8 for operand in operands):
                stack.enter_context(jax.enable_x64(True))
            if sharding.mesh.explicit_axes:
                stack.enter_context(jax.sharding.use_abstract_mesh(sharding.mesh))
                bound = jax.sharding.auto_axes(bound, out_sharding=sharding)
            return bound(*operands)

    return mlir.lower_fun(lenient(traced), multiple_results=False)


def over_rows(function: Callable[..., Array], *arrays: Array, in_turn: bool = False) -> Array:
    """Apply a function of single rows to a batch: all rows at once, or one after another."""
    if arrays[0].ndim == 1:
        return function(*arrays)

    def inner(*rows: Array) -> Array:
        return over_rows(function, *rows, in_turn=in_turn)

    return ops.map(lambda rows: inner(*rows), arrays) if in_turn else ops.vmap(inner)(*arrays)
