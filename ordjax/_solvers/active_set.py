"""Least squares with coefficients that may not be negative, for a batch of problems."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ordjax._backend import Array, ops, xp


class Search(NamedTuple):
    """A feasible point and its `free` coefficients `(..., q)`; `previous` is the last face solved."""

    point: Array
    free: Array
    previous: Array
    is_done: Array
    steps: Array


def nonnegative(
    solve: Callable[[Array], tuple[Array, Array]],
    start: Array,
    free: Array,
    is_bounded: Array | bool = True,
) -> Search:
    """The method of Lawson and Hanson (1974), freeing several coefficients at a time.

    It walks towards the minimum over the free coefficients, and fixes those that reach zero on the way. At
    a feasible minimum it frees those that would gain. From a `start` of zeros it fixes all negative ones at
    once.

    Args:
        solve: From the free coefficients to the minimum with the others at zero, and which of those gain.
        start: A feasible point, which is zero where it is not `free`.
        free: The first guess.
        is_bounded: False for a coefficient that may have either sign, and is always free.
    """

    def step(search: Search) -> Search:
        point, free = search.point, search.free
        minimum, gains = solve(free)
        is_blocked = free & is_bounded & (minimum <= 0)
        reach = xp.where(is_blocked, xp.maximum(point, 0) / xp.where(point > minimum, point - minimum, 1), 2)
        length = reach.min(axis=-1, keepdims=True)
        is_short = length < 2
        enters = gains & ~free & ~is_short
        # Back on the same face, the gains were only rounding error.
        is_done = ~is_short & (
            ~enters.any(axis=-1, keepdims=True) | (free == search.previous).all(axis=-1, keepdims=True)
        )
        stays = free & ~(is_blocked & (reach <= length))
        return Search(
            point=xp.where(stays, xp.where(is_short, point + length * (minimum - point), minimum), 0),
            free=stays | (enters & ~is_done),
            previous=xp.where(is_short, search.previous, free.astype(np.int8)),
            is_done=is_done[..., 0],
            steps=search.steps + 1,
        )

    limit = 100 + 5 * start.shape[-1]
    first = Search(start, free, xp.full_like(free, 2, np.int8), xp.zeros_like(free[..., 0]), xp.int32(0))
    return ops.while_loop(lambda search: ~search.is_done.all() & (search.steps < limit), step, first)
