"""Formulas are written as if for one device. This lets them run on a mesh of either kind.

With explicit axes JAX wants each step to state its sharding, so a call hands its steps to the compiler and
states only that of its results. Under `shard_map` a loop's state must vary over the same axes before and
after a step, so its start is widened to those.
"""

import contextlib
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
from jax import lax
from jax.core import ShapedArray
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from jax.typing import ArrayLike

from ordjax._backend.host import Tree


def is_split(leaf: Tree) -> bool:
    """Whether `leaf` is an array on a mesh with explicit axes."""
    return isinstance(leaf, jax.Array) and bool(jax.typeof(leaf).sharding.mesh.explicit_axes)


def _batch_spec(shape: tuple[int, ...], arguments: list[ShapedArray]) -> PartitionSpec:
    """A result is split along the leading axes that it shares with an argument. Any choice is correct."""

    def like(argument: ShapedArray) -> list[str | tuple[str, ...] | None]:
        spec = []
        for size, own, axes in zip(shape, argument.shape, argument.sharding.spec, strict=False):
            if size != own:
                break
            spec.append(axes)
        return spec

    return PartitionSpec(*max(map(like, arguments), key=lambda spec: sum(map(bool, spec))))


def on_auto_axes(function: Callable[..., Any], leaves: list[Any]) -> Any:
    """`function(leaves)`, of which some are split, with the sharding of each step left to the compiler."""
    split = [leaf for leaf in leaves if is_split(leaf)]
    types = [jax.typeof(leaf) for leaf in split]
    is_traced = any(isinstance(leaf, jax.core.Tracer) for leaf in leaves) or _is_staging()
    mesh = types[0].sharding.mesh if is_traced else split[0].sharding.mesh
    auto = mesh.update(
        axis_types=tuple(AxisType.Auto if x == AxisType.Explicit else x for x in mesh.axis_types)
    )

    def release(leaf: Any) -> Any:
        if is_traced:
            return jax.sharding.reshard(leaf, NamedSharding(auto, PartitionSpec()))
        return jax.device_put(leaf, NamedSharding(auto, leaf.sharding.spec))

    def restore(leaf: Any) -> Any:
        if not isinstance(leaf, jax.core.Tracer if is_traced else jax.Array):
            return leaf
        place = jax.sharding.reshard if is_traced else jax.device_put
        return place(leaf, NamedSharding(mesh, _batch_spec(leaf.shape, types)))

    within: Callable[[Any], contextlib.AbstractContextManager[Any]]
    within = jax.sharding.use_abstract_mesh if is_traced else jax.set_mesh
    with within(auto):
        result = function([release(leaf) if is_split(leaf) else leaf for leaf in leaves])
    with within(mesh):
        return jax.tree.map(restore, result)


def top_k(values: jax.Array, count: int) -> tuple[jax.Array, jax.Array]:
    """`lax.top_k`, for which the compiler would gather a split batch. It keeps a sort split."""
    if not jax.sharding.get_abstract_mesh().auto_axes:
        return lax.top_k(values, count)
    negated, places = lax.sort_key_val(-values, lax.broadcasted_iota("int32", values.shape, values.ndim - 1))
    return -negated[..., :count], places[..., :count]


def _is_staging() -> bool:
    return isinstance(lax.stop_gradient(lax.iota("int32", 0)), jax.core.Tracer)


def _varying_axes(aval: ShapedArray) -> frozenset[Hashable]:
    return aval.manual_axis_type.varying


def _vary_like(tree: Tree, types: Sequence[ShapedArray]) -> Tree:
    def widen(leaf: jax.Array, model: ShapedArray) -> jax.Array:
        missing = _varying_axes(model) - _varying_axes(jax.typeof(leaf))
        return lax.pcast(leaf, tuple(missing), to="varying") if missing else leaf

    leaves, structure = jax.tree.flatten(tree)
    return jax.tree.unflatten(structure, map(widen, leaves, types))


def _is_manual() -> bool:
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def _result_types(function: Callable[..., Any], *operands: Any) -> list[Any]:
    return jax.make_jaxpr(function)(*operands).out_avals


def _settled(step: Callable[[Tree], Tree], state: Tree) -> tuple[Callable[[Tree], Tree], Tree]:
    """A function that widens a state to every axis over which the loop's states vary, and the start."""
    if not _is_manual():
        return lambda state: state, state
    everywhere = frozenset(jax.sharding.get_abstract_mesh().manual_axes)
    while True:
        types = [jax.typeof(leaf) for leaf in jax.tree.leaves(state)]
        if all(_varying_axes(own) == everywhere for own in types):
            break
        after = _result_types(step, state)
        if all(_varying_axes(new) <= _varying_axes(own) for new, own in zip(after, types, strict=True)):
            break
        state = _vary_like(state, after)
    return lambda state: _vary_like(state, types), state


def while_loop(should_go_on: Callable[[Tree], Tree], step: Callable[[Tree], Tree], state: Tree) -> Tree:
    widen, state = _settled(step, state)
    return lax.while_loop(should_go_on, lambda state: widen(step(state)), state)


def fori_loop(start: ArrayLike, stop: ArrayLike, step: Callable[[Tree, Tree], Tree], state: Tree) -> Tree:
    widen, state = _settled(lambda state: step(jax.numpy.asarray(start + 0 * stop), state), state)
    return lax.fori_loop(start, stop, lambda index, state: widen(step(index, state)), state)


def scan(
    step: Callable[[Tree, Tree], Tree], state: Tree, xs: Tree = None, *args: Any, **options: Any
) -> Tree:
    def blank(x: jax.Array) -> jax.Array:
        return jax.numpy.zeros_like(x, shape=x.shape[1:])

    widen, state = _settled(lambda state: step(state, jax.tree.map(blank, xs))[0], state)

    def widened(state: Tree, x: Tree) -> tuple[Tree, Tree]:
        state, result = step(state, x)
        return widen(state), result

    return lax.scan(widened, state, xs, *args, **options)


def cond(
    condition: ArrayLike, if_true: Callable[..., Tree], if_false: Callable[..., Tree], *operands: Tree
) -> Tree:
    if not _is_manual():
        return lax.cond(condition, if_true, if_false, *operands)
    types = [_result_types(branch, *operands) for branch in (if_true, if_false)]
    return lax.cond(
        condition,
        lambda *operands: _vary_like(if_true(*operands), types[1]),
        lambda *operands: _vary_like(if_false(*operands), types[0]),
        *operands,
    )
