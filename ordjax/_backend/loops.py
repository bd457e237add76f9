"""JAX's control flow as Python loops over NumPy arrays. Each step counts against the call's budget."""

import builtins
from collections.abc import Callable, Sequence
from typing import TypeAlias, TypeVar

import jax
import numpy as np
from jax.typing import ArrayLike

from ordjax._backend.calls import on_xla, spend
from ordjax._backend.host import Array, Tree
from ordjax._backend.progress import with_progress

_Result = TypeVar("_Result")
_Count: TypeAlias = Array | np.integer | int


def while_loop(
    should_go_on: Callable[[Tree], ArrayLike], step: Callable[[Tree], _Result], state: Tree
) -> _Result:
    while should_go_on(state):
        spend(1, state)
        state = step(state)
    return state


def fori_loop(start: _Count, stop: _Count, step: Callable[..., _Result], state: Tree) -> _Result:
    spend(max(int(stop - start), 0), state)
    for index in np.arange(int(start), int(stop), dtype=np.int32):
        state = step(index, state)
    return state


def cond(
    condition: ArrayLike,
    if_true: Callable[..., _Result],
    if_false: Callable[..., _Result],
    *operands: Tree,
) -> _Result:
    return (if_true if condition else if_false)(*operands)


def platform_dependent(
    *operands: Tree, cpu: Callable[..., _Result], default: Callable[..., _Result]
) -> _Result:
    return cpu(*operands)


def scan(
    step: Callable[[Tree, Tree], tuple[Tree, Tree]],
    state: Tree,
    xs: Tree = None,
    length: int | None = None,
    reverse: bool = False,
    unroll: int = 1,
) -> tuple[Tree, Tree]:
    leaves, structure = jax.tree.flatten(xs)
    length = len(leaves[0]) if leaves else length
    if not length:  # Only JAX can tell the shapes of no results.
        return on_xla(jax.lax.scan, step, state, xs, length)
    spend(length, (state, [leaf[0] for leaf in leaves]))

    def visit(index: int) -> Tree:
        nonlocal state
        state, result = step(state, jax.tree.unflatten(structure, [leaf[index] for leaf in leaves]))
        return result

    direction = -1 if reverse else 1
    results = with_progress(visit, range(length)[::direction])[::direction]
    return state, jax.tree.map(lambda *parts: np.stack(parts), *results)


def map(function: Callable[[Tree], _Result], xs: Tree, batch_size: int | None = None) -> _Result:
    return scan(lambda _, x: (None, function(x)), None, xs)[1]


def vmap(
    function: Callable[..., _Result], in_axes: int | Sequence[int | None] = 0, out_axes: int = 0
) -> Callable[..., _Result]:
    """`in_axes` is one axis for all arguments, or an axis or None for each."""

    def mapped(*arguments: Tree) -> _Result:
        axes = in_axes if isinstance(in_axes, Sequence) else [in_axes] * len(arguments)

        def to_front(argument: Tree, axis: int | None) -> Tree:
            return None if axis is None else jax.tree.map(lambda x: np.moveaxis(x, axis, 0), argument)

        def of_slice(own: list[Tree]) -> _Result:
            pairs = zip(own, arguments, axes, strict=True)
            return function(*(shared if axis is None else part for part, shared, axis in pairs))

        results = map(of_slice, list(builtins.map(to_front, arguments, axes)))
        return jax.tree.map(lambda x: np.moveaxis(x, 0, out_axes), results)

    return mapped
