"""Free coordinates for a vector under any partial order, by bisection of its levels.

Entries are placed from the middle level outwards, as on a chain. Each may lie anywhere between the
largest placed entry below it and the smallest above it, so the map is onto and its Jacobian triangular.
"""

import functools
import graphlib
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ordjax._backend import Array
from ordjax._kernels.arithmetic import with_value
from ordjax.bayes._transforms import bounds
from ordjax.bayes._transforms.bounds import End
from ordjax.orders._base import PartialOrder


class Round(NamedTuple):
    """Entries that are placed at once, and the entries that bound each from below and from above.

    The bounds are padded with `size` and `size + 1`, which stand for the lower and the upper end.
    """

    entries: np.ndarray
    below: np.ndarray
    above: np.ndarray


def _placing_order(below: list[set[int]]) -> list[int]:
    """The level of the median entry first, and then likewise on either side of it."""
    level = np.zeros(len(below), int)
    for entry in graphlib.TopologicalSorter(dict(enumerate(below))).static_order():
        level[entry] = max((level[other] + 1 for other in below[entry]), default=0)
    placed: list[int] = []
    spans = [np.argsort(level, kind="stable")]
    for span in spans:
        middle = level[span[len(span) // 2]]
        placed += span[level[span] == middle].tolist()
        spans += [side for side in (span[level[span] < middle], span[level[span] > middle]) if len(side)]
    return placed


def _padded(sets: list[set[int]], filler: int) -> np.ndarray:
    width = max(1, *map(len, sets))
    return np.array([sorted(members) + [filler] * (width - len(members)) for members in sets], np.int32)


@functools.lru_cache(maxsize=32)
def rounds(order: PartialOrder, size: int) -> tuple[Round, ...]:
    """The schedule for `order`: about log2 of its height rounds, if no edge skips a level."""
    below: list[set[int]] = [set() for _ in range(size)]
    above: list[set[int]] = [set() for _ in range(size)]
    for smaller, larger in order.edges(size).tolist():
        below[larger].add(smaller)
        above[smaller].add(larger)
    placed = _placing_order(below)
    # Take the entries out, the last first, and keep the comparisons that ran through each.
    for entry in reversed(placed):
        for smaller in below[entry]:
            above[smaller].discard(entry)
            above[smaller] |= above[entry]
        for larger in above[entry]:
            below[larger].discard(entry)
            below[larger] |= below[entry]
    turn = np.zeros(size, int)
    for entry in placed:
        turn[entry] = max((turn[other] + 1 for other in below[entry] | above[entry]), default=0)
    groups = (np.flatnonzero(turn == number).astype(np.int32) for number in range(turn.max() + 1))
    return tuple(
        Round(group, _padded([below[i] for i in group], size), _padded([above[i] for i in group], size + 1))
        for group in groups
    )


def _with_ends(x: jax.Array, lower: End, upper: End) -> jax.Array:
    ends = (-jnp.inf if lower is None else lower, jnp.inf if upper is None else upper)
    return jnp.concatenate([x, *(jnp.broadcast_to(end, (*x.shape[:-1], 1)) for end in ends)], -1)


def _room(x: jax.Array, step: Round, lower: End, upper: End) -> tuple[Array, Array, Array, Array]:
    """The floor and ceiling of each entry of a round, zero where there is none, and which exist."""
    size = x.shape[-1] - 2
    has_floor = (step.below[:, 0] < size) | (lower is not None)
    has_ceiling = (step.above[:, 0] < size) | (upper is not None)
    floor = jnp.where(has_floor, x[..., step.below].max(-1), 0)
    ceiling = jnp.where(has_ceiling, x[..., step.above].min(-1), 0)
    return floor, ceiling, has_floor, has_ceiling


@functools.partial(jax.jit, static_argnames="order")
def constrain(free: jax.Array, lower: End, upper: End, order: PartialOrder) -> tuple[jax.Array, jax.Array]:
    """The vector that obeys `order`, and the log Jacobian determinant."""
    free = bounds.broadcast_rows(free, lower, upper)
    lower, upper = bounds.per_row(free.dtype, lower, upper)
    schedule = rounds(order, free.shape[-1])
    # On the line, work relative to one entry, so that widths keep their digits far from zero.
    origin = jax.lax.stop_gradient(free[..., schedule[0].entries[:1]]) if lower is upper is None else 0
    x, log_det = _with_ends(jnp.zeros_like(free), lower, upper), jnp.zeros(free.shape[:-1], free.dtype)
    precision = jnp.finfo(free.dtype)
    for step in schedule:
        floor, ceiling, has_floor, has_ceiling = _room(x, step, lower, upper)
        between, beyond = has_floor & has_ceiling, has_floor ^ has_ceiling
        split = free[..., step.entries]
        width = jnp.where(between, ceiling - floor, 1)
        inner = floor + width * jax.nn.sigmoid(split)
        inner = with_value(inner, jnp.minimum(inner, ceiling))
        log_step = jnp.where(beyond, split, 0)
        outer = jnp.where(has_floor, floor + jnp.exp(log_step), ceiling - jnp.exp(log_step))
        x = x.at[..., step.entries].set(
            jnp.where(between, inner, jnp.where(beyond, outer, split - origin)), unique_indices=True
        )
        # A tie stands for a width just below the spacing of the floats, not for zero.
        resolution = jax.lax.stop_gradient(precision.eps / 4 * jnp.abs(floor))
        log_width = bounds.log_gap(jnp.maximum(width, resolution))
        log_slope = log_width + jax.nn.log_sigmoid(split) + jax.nn.log_sigmoid(-split)
        log_det = log_det + jnp.where(between, log_slope, log_step).sum(-1)
    return bounds.strictly_inside(x[..., :-2] + origin, lower, upper), log_det


@functools.partial(jax.jit, static_argnames="order")
def unconstrain(x: jax.Array, lower: End, upper: End, order: PartialOrder) -> jax.Array:
    """The coordinates of a vector that obeys `order`. They are finite at ties too."""
    free = x = bounds.broadcast_rows(x, lower, upper)
    lower, upper = bounds.per_row(x.dtype, lower, upper)
    padded = _with_ends(x, lower, upper)
    for step in rounds(order, x.shape[-1]):
        floor, ceiling, has_floor, has_ceiling = _room(padded, step, lower, upper)
        value = x[..., step.entries]
        split = bounds.split_between(value, floor, ceiling, has_floor, has_ceiling, x)
        free = free.at[..., step.entries].set(split)
    return free
