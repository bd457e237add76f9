"""What an order's graph says about a vector: the extremes below and above each entry, and the blocks."""

import numpy as np

from ordjax._backend import Array, compiled, ops, xp
from ordjax._kernels.segments import segment_take
from ordjax._projections.partial.arcs import Arcs
from ordjax._projections.partial.columns import in_columns, positions, scatter, take
from ordjax.orders._base import PartialOrder
from ordjax.orders._kinds import Chain, Grid, Tree, Umbrella

# A value for each entry, and the index of the entry that it came from.
_Sourced = tuple[Array, Array]


def _larger(own: _Sourced, other: _Sourced) -> _Sourced:
    wins = other[0] > own[0]
    return xp.where(wins, other[0], own[0]), xp.where(wins, other[1], own[1])


def _along_paths(start: _Sourced, previous: list[np.ndarray], length: int) -> _Sourced:
    """Maxima along paths of up to `length` entries, by steps that double. A path's start precedes itself."""

    def step(_: Array, state: tuple[_Sourced, list[Array]]) -> tuple[_Sourced, list[Array]]:
        best, jumps = state
        for jump in jumps:
            best = _larger(best, (take(best[0], jump), take(best[1], jump)))
        return best, [take(jump, jump) for jump in jumps]

    jumps = [xp.asarray(index.ravel(), np.int32) for index in previous]
    return ops.fori_loop(0, (length - 1).bit_length(), step, (start, jumps))[0]


def _along_edges(start: _Sourced, arcs: Arcs, slope: int) -> _Sourced:
    def step(state: tuple[_Sourced, Array]) -> tuple[_Sourced, Array | np.bool_]:
        (values, source), _ = state
        offered = xp.where(arcs.sloping(slope, values), arcs.at_heads(values), -np.inf)
        best = arcs.reduce("max", offered)
        offer = best, arcs.reduce("max", xp.where(offered == arcs.at_tails(best), arcs.at_heads(source), 0))
        return _larger((values, source), offer), (best > values).any()

    return ops.while_loop(lambda state: state[1], step, (start, xp.bool_(True)))[0]


def _largest(order: PartialOrder, values: Array, *, above: bool) -> _Sourced:
    """For columns: the largest value at or below each entry in the order, or else at or above it."""
    start, entry = (values, positions(values)), np.arange(len(values))
    if isinstance(order, Grid):
        shape, step = (order.rows, order.cols), 1 if above else -1
        row, col = np.indices(shape)
        previous = [
            np.ravel_multi_index(cell, shape, "clip") for cell in ((row, col + step), (row + step, col))
        ]
        return _along_paths(start, previous, max(shape))
    if isinstance(order, Umbrella):
        inwards = np.sign(order.peak - entry)
        sides = [(entry - (inwards >= 0)).clip(0), (entry + (inwards <= 0)).clip(0, entry[-1])]
        return _along_paths(start, [entry + inwards] if above else sides, len(values))
    if isinstance(order, Tree) and above:
        best = xp.where(start[1] == order.root, values.max(axis=0), -np.inf)
        return _larger(start, (best, ops.argmax(values, 0, np.int32)))
    if isinstance(order, Tree):
        return _larger(start, (values[order.root], start[1][order.root]))
    return _along_edges(start, Arcs(order, len(values)), 1 if above else -1)


def _largest_below(order: PartialOrder, values: Array) -> Array:
    return _largest(order, values, above=False)[1]


def _smallest_above(order: PartialOrder, values: Array) -> Array:
    return _largest(order, -values, above=True)[1]


def pick(values: Array, index: Array) -> Array:
    """The entries that `index` names, along the last axis. Any number of them may name one entry."""
    return segment_take(values, index)


@compiled(static_argnums=0)
def largest_below(order: PartialOrder, values: Array) -> Array:
    """The largest of `values` at or below each entry of the last axis. It is differentiable."""
    return pick(values, in_columns(_largest_below, order, values))


@compiled(static_argnums=0)
def smallest_above(order: PartialOrder, values: Array) -> Array:
    """The smallest of `values` at or above each entry of the last axis. It is differentiable."""
    return pick(values, in_columns(_smallest_above, order, values))


def _donors(order: PartialOrder, fitted: Array, observed: Array) -> Array:
    def search() -> Array:
        values, donor = _largest(order, xp.where(observed, fitted, -np.inf), above=False)
        known = values > -np.inf
        negated, above = _largest(order, xp.where(known, -values, -np.inf), above=True)
        values, donor = xp.where(known, values, -negated), xp.where(known, donor, take(donor, above))
        if isinstance(order, Grid | Umbrella):
            return donor  # Their top entry is above all others, so none is left.
        known = values < np.inf
        largest, below = _largest(order, xp.where(known, values, -np.inf), above=False)
        smallest = ops.argmin(xp.where(observed, fitted, np.inf), 0, np.int32)
        return xp.where(known, donor, xp.where(largest > -np.inf, take(donor, below), smallest))

    own = positions(fitted)
    return ops.cond(observed.all(), lambda: own, lambda: xp.where(observed, own, search()))


def fill_missing(order: PartialOrder, fitted: Array, observed: Array) -> Array:
    """`fitted`, with a value that obeys the order at each entry that is not `observed`.

    Such an entry takes the largest observed value below it. Those with none then take the smallest value
    above them, and any still left the largest value below them, or else the smallest of the row.
    """
    return pick(fitted, in_columns(_donors, order, fitted, observed))


def _blocks(order: PartialOrder, fitted: Array) -> Array:
    own, size = positions(fitted), len(fitted)
    if isinstance(order, Chain | Umbrella):
        return ops.cummax(xp.where(fitted == xp.roll(fitted, 1, axis=0), 0, own), 0)
    if isinstance(order, Tree):
        pooled = fitted == fitted[order.root]
        return xp.where(pooled, ops.argmax(pooled, 0, np.int32), own)
    arcs = Arcs(order, size)
    joined = arcs.at_tails(fitted) == arcs.at_heads(fitted)

    def step(state: tuple[Array, Array]) -> tuple[Array, Array]:
        block, _ = state
        offer = arcs.reduce("min", xp.where(joined, arcs.at_heads(block), size))
        merged = xp.minimum(block, offer)
        if size > 32:
            # Handing the offer to the block's leader, and following leaders, crosses a long block quickly.
            merged = scatter("min", merged, block, merged)
            merged = take(merged, merged)
        return merged, (merged != block).any()

    return ops.while_loop(lambda state: state[1], step, (own, xp.bool_(True)))[0]


@compiled(static_argnums=0)
def blocks_of(order: PartialOrder, fitted: Array) -> Array:
    """For each entry of the last axis, the smallest index in its block, as int32.

    A block is a set of equal values that the order's edges connect. A NaN is a block by itself.
    """
    if fitted.size == 0:
        return xp.zeros_like(fitted, dtype=np.int32)
    return in_columns(_blocks, order, fitted)


def _observed_blocks(order: PartialOrder, fitted: Array, observed: Array) -> Array:
    def pinned() -> Array:
        below, _ = _largest(order, xp.where(observed, fitted, -np.inf), above=False)
        negated, _ = _largest(order, xp.where(observed, -fitted, -np.inf), above=True)
        return xp.where(below == -negated, below, np.nan)

    return _blocks(order, ops.cond(observed.all(), lambda: fitted, pinned))


def observed_blocks(order: PartialOrder, fitted: Array, observed: Array) -> Array:
    """Like `blocks_of`, but a missing entry joins a block only if it lies between two of its members."""
    return in_columns(_observed_blocks, order, fitted, observed)
