"""Where the shortest path between two bounds touches them: the funnel method, in O(n) sequential steps.

The shortest paths to the newest upper and lower points share a start and then part, one bending up and the
other down. A double-ended queue holds the parted stretches, with the lower one reversed on the left.
"""

import functools
from typing import NamedTuple

import numpy as np

from ordjax._backend import Array, ops, xp
from ordjax._kernels import rowwise


def _at(array: Array, index: Array) -> Array:
    return ops.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def _put(array: Array, value: Array, index: Array) -> Array:
    return ops.dynamic_update_index_in_dim(array, value, index, axis=0, allow_negative_indices=False)


class _State(NamedTuple):
    """`vertex` waits to join the queue, which runs from `left` to `right`."""

    vertex: Array
    left: Array
    right: Array
    queue: Array
    parents: Array


def _slope(start: Array, end: Array) -> Array:
    change = end - start
    return change[2] / (change[0] + change[1])


def _touches_of_row(lower: Array, upper: Array, x: Array, x_rest: Array) -> Array:
    size = len(x)
    # Vertex 0 is the origin. Entry j has its lower point at 2j + 1 and its upper point at 2j + 2.
    pairs = xp.stack([xp.stack([x, x_rest, bound], axis=-1) for bound in (lower, upper)], axis=1)
    points = xp.pad(pairs.reshape(2 * size, 3), ((1, 0), (0, 0)))

    def step(state: _State) -> _State:
        is_upper = state.vertex & 1 == 0
        outward = xp.where(is_upper, xp.int32(1), -1)
        end = xp.where(is_upper, state.right, state.left)
        # Writing the queue once, before reading it, lets XLA update it in place.
        queue = _put(state.queue, state.vertex, end + outward)
        outer, inner = _at(queue, end), _at(queue, end - outward)
        new, last, before = (_at(points, vertex) for vertex in (state.vertex, outer, inner))
        ahead, behind = _slope(last, new), _slope(last, before)
        exists = xp.isfinite(new[2])
        pops = exists & (state.left < state.right) & xp.where(is_upper, ahead < behind, ahead > behind)
        end = end + xp.where(pops, -outward, outward * exists)
        left, right = xp.where(is_upper, state.left, end), xp.where(is_upper, end, state.right)
        return _State(state.vertex + ~pops, left, right, queue, _put(state.parents, outer, state.vertex))

    # Everything starts from the data so that, under `shard_map`, it varies over devices as they do.
    zero = xp.zeros_like(x[0], np.int32)
    middle, empty = zero + size + 1, zero + xp.zeros(2 * size + 3, np.int32)
    start = _State(zero + 1, middle, middle, empty, empty)
    parents = ops.while_loop(lambda state: state.vertex <= 2 * size, step, start).parents

    def step_back(state: tuple[Array, Array]) -> tuple[Array, Array]:
        vertex, touches = state
        side = xp.where(vertex & 1 == 0, 1, -1).astype(touches.dtype)
        return _at(parents, vertex), _put(touches, side, (vertex - 1) >> 1)

    last = xp.where(xp.isfinite(upper), 2 * xp.arange(size, dtype=np.int32) + 2, 0).max()
    return ops.while_loop(lambda state: state[0] > 0, step_back, (last, xp.zeros_like(x)))[1]


def _of_batch(*arrays: Array, in_turn: bool = False) -> Array:
    return rowwise.over_rows(_touches_of_row, *arrays, in_turn=in_turn)


# On a CPU, a loop over a batch of rows is far slower than a batch of loops.
_on_cpu = rowwise.as_lowering(functools.partial(_of_batch, in_turn=True))
_touches = rowwise.define("ordjax_taut_string", _of_batch, _on_cpu, _of_batch)


def touches(lower: Array, upper: Array, x: Array, x_rest: Array) -> Array:
    """1 where the path from the origin bends at the upper bound, -1 at the lower bound, and 0 elsewhere.

    The arrays have one shape. An infinite bound is absent, and the positions `x + x_rest` of the others
    increase. The path ends at the last upper bound.
    """
    return _touches(*ops.stop_gradient((lower, upper, x, x_rest)))
