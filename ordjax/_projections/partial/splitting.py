"""Grids and DAGs, by splitting blocks until none can be split.

Within a block, the entries whose fit exceeds a level `c` are the upper set with the largest
`Σ w (y - c)`. Each round cuts every block in this way at its own mean. A block is final once no
part of it rises above the mean and no part falls below it, which is the condition for optimality.
"""

import functools
from typing import NamedTuple

import numpy as np

from ordjax._backend import Array, ops, xp
from ordjax._kernels import native
from ordjax._kernels.rowwise import align
from ordjax._projections.partial.columns import block_sum, in_columns, over_block, positions
from ordjax._projections.partial.cuts import cut_dag, cut_grid
from ordjax.orders._base import PartialOrder
from ordjax.orders._kinds import Grid

# Gains are lowered and raised by this many roundings, in turn. Otherwise the rounding of heavy entries
# would hide light ones that belong elsewhere.
_MARGIN = 4


class _State(NamedTuple):
    """For each entry: its block's first index, last level, and run of rounds without a split.

    `floor` and `ceiling` are the levels of the cuts so far. They keep rounding from breaking the order.
    """

    block: Array
    level: Array
    unsplit: Array
    floor: Array
    ceiling: Array
    looks_up: Array


def _split(order: PartialOrder, y: Array, weights: Array, *bounds: Array) -> Array:
    own, size = positions(y), len(y)
    eps = float(xp.finfo(y.dtype).eps)
    # A flow in stages is slower, so it is kept for weights that could cost a third of the digits.
    uneven = ((weights > 0) & (weights < eps ** (1 / 3) * weights.max(axis=0))).any(axis=0)
    cut = cut_grid if isinstance(order, Grid) else functools.partial(cut_dag, in_stages=uneven)

    def one_round(state: _State) -> _State:
        block, looks_up = state.block, state.looks_up
        total = block_sum(weights, block)

        def mean(values: Array) -> Array:
            return block_sum(weights * values, block) / xp.where(total > 0, total, 1)

        rough = mean(y)
        correction = mean(y - rough)
        level = rough + correction
        remainder = (rough - level) + correction
        is_open = state.unsplit < 2
        raised = lowered = xp.zeros_like(is_open)
        if bounds:
            lower, upper = bounds
            # If these two cross, any level between them splits the block.
            ends = over_block("max", lower, block), over_block("min", upper, block)
            bounded = xp.clip(level, xp.minimum(*ends), xp.maximum(*ends))
            level, remainder = bounded, xp.where(bounded == level, remainder, 0)
            raised = xp.where(looks_up, lower > level, lower >= level)
            lowered = xp.where(looks_up, upper <= level, upper < level)

        gain = weights * ((y - level) - remainder)
        gain = gain + _MARGIN * eps * xp.where(looks_up, -xp.abs(gain), xp.abs(gain))
        rises = (cut(order, xp.where(is_open & ~raised & ~lowered, gain, 0), block) | raised) & ~lowered
        first_high = over_block("min", xp.where(rises, own, size), block)
        first_low = over_block("min", xp.where(rises, size, own), block)
        splits = is_open & (xp.maximum(first_high, first_low) < size)
        level = xp.clip(level, state.floor, state.ceiling)
        return _State(
            block=xp.where(splits, xp.where(rises, first_high, first_low), block),
            level=level,
            unsplit=xp.where(splits, 0, state.unsplit + 1),
            floor=xp.where(splits & rises, level, state.floor),
            ceiling=xp.where(splits & ~rises, level, state.ceiling),
            looks_up=~looks_up,
        )

    zeros, infinite = xp.zeros_like(own), xp.full_like(y, np.inf)
    start = _State(zeros, y, zeros, -infinite, infinite, xp.bool_(True))
    return ops.while_loop(lambda state: (state.unsplit < 2).any(), one_round, start).level


def _in_arrays(y: Array, *others: Array, order: PartialOrder) -> Array:
    return in_columns(_split, order, y, *others, dtype=y.dtype)


_on_grid = native.define("ordjax_grid", _in_arrays, lambda order: order.cols)


def fit_by_splitting(order: PartialOrder, y: Array, weights: Array, bounds: tuple[Array, ...]) -> Array:
    """The fit on any partial order. It ends, since a block splits or is final within two rounds."""
    return (_on_grid if isinstance(order, Grid) else _in_arrays)(*align(y, weights, *bounds), order=order)
