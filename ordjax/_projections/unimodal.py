"""The best fit that rises and then falls, from the errors of all prefixes and suffixes (Stout 2008)."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ordjax._backend import Array, compiled, on_xla, ops, xp
from ordjax._families import NORMAL, Family
from ordjax._inputs.checks import nan_if
from ordjax._kernels import rowwise
from ordjax._kernels.segments import power_of_two
from ordjax._kernels.sums import sum_after
from ordjax._projections.chain import project_chain
from ordjax._projections.partial.graph import pick
from ordjax._projections.rows import clean_rows, hold_within, varies

# NumPy steps through such rows, with so many entries in both directions, sooner than XLA compiles the loop.
_SHORT_ROW, _FEW_ENTRIES = 256, 2**16


class _State(NamedTuple):
    """`top` is the block that ends at `end`, above `depth` rows of `stack`. Its last entry cost `cost`.

    A block is its value, mean and weight, and then any bounds.
    """

    end: Array
    depth: Array
    cost: Array
    top: Array
    stack: Array
    costs: Array


def _pool(left: Array, right: Array, family: Family) -> tuple[Array, Array]:
    """The two blocks as one, and the error that this adds."""
    weight = left[2] + right[2]
    divisor = xp.where(weight > 0, weight, 1)
    # Moving the heavier mean by the lighter one's share keeps the rounding small.
    step = xp.minimum(left[2], right[2]) / divisor * (right[1] - left[1])
    value = mean = xp.where(left[2] >= right[2], left[1] + step, right[1] - step)
    bounds = []
    if len(left) > 3:
        bounds = [xp.maximum(left[3], right[3]), xp.minimum(left[4], right[4])]
        value = xp.clip(mean, *bounds)

    def added(block: Array) -> Array:
        old, own_mean, own_weight = block[:3]
        # Two deviances would cancel where a bound holds the block far from its mean.
        rise = 2 * family.log_ratio(own_mean, old, value) if bounds else family.deviance(own_mean, value)
        return xp.where(own_weight > 0, own_weight * rise, 0)

    return xp.stack([value, mean, weight, *bounds]), added(left) + added(right)


def _step(
    state: _State, *, entries: Array, family: Family, at: Callable[..., Array], put: Callable[..., Array]
) -> _State:
    """Pool the top block with the one below, or else start a block with the next entry."""
    # Writing the stack once, before reading it, lets XLA update it in place.
    stack = put(state.stack, state.top, state.depth + 1)
    costs = put(state.costs, state.cost, state.end - 1)
    below = at(stack, state.depth)
    pools = below[0] > state.top[0]
    pooled, added = _pool(below, state.top, family)
    return _State(
        end=state.end + ~pools,
        depth=state.depth + xp.where(pools, xp.int32(-1), 1),
        cost=xp.where(pools, state.cost + added, 0),
        top=xp.where(pools, pooled, at(entries, state.end)),
        stack=stack,
        costs=costs,
    )


def _costs_of_row(y: Array, weights: Array, *bounds: Array, family: Family) -> Array:
    """How much each entry adds to the error of the increasing fit of the entries before it."""
    size = len(y)
    entries = xp.stack([xp.clip(y, *bounds) if bounds else y, y, weights, *bounds], axis=-1)
    at = functools.partial(ops.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)
    put = functools.partial(ops.dynamic_update_index_in_dim, axis=0, allow_negative_indices=False)

    step = functools.partial(_step, entries=entries, family=family, at=at, put=put)
    floor = xp.full((size + 1, entries.shape[1]), -np.inf, y.dtype)
    start = _State(xp.int32(1), xp.int32(0), xp.zeros_like(y[0]), entries[0], floor, xp.zeros_like(y))
    return ops.while_loop(lambda state: state.end <= size, step, start).costs


def _costs_of_batch(*arrays: Array, family: Family, in_turn: bool = False) -> Array:
    return rowwise.over_rows(functools.partial(_costs_of_row, family=family), *arrays, in_turn=in_turn)


def _costs_in_step(*arrays: Array, family: Family) -> Array:
    """In NumPy, with the rows on a last axis. One that ends early goes on with copies of its last entry."""
    shape = np.broadcast_shapes(*(x.shape for x in arrays))
    y, weights, *bounds = (np.broadcast_to(x, shape).reshape(-1, shape[-1]).T for x in arrays)
    entries = xp.stack([xp.clip(y, *bounds) if bounds else y, y, weights, *bounds], axis=1)
    size, rows = len(y), np.arange(y.shape[1])

    def at(table: Array, index: Array) -> Array:
        return table[np.minimum(index, len(table) - 1), :, rows].T

    def put(table: np.ndarray, values: np.ndarray, index: np.ndarray) -> np.ndarray:
        table[index, ..., rows] = values.T
        return table

    floor, costs = np.full((2 * size + 1, *entries.shape[1:]), -np.inf), np.zeros((2 * size, len(rows)))
    state = _State(0 * rows + 1, 0 * rows, 0 * costs[0], entries[0], floor, costs)
    while (state.end <= size).any():
        state = _step(state, entries=entries, family=family, at=at, put=put)
    return costs[:size].T.reshape(shape)


def _costs_on_host(*arrays: Array, family: Family) -> Array:
    """Later entries change no cost, so padding lets a few compiled lengths serve all long rows."""
    if arrays[0].shape[-1] <= _SHORT_ROW and arrays[0].size <= _FEW_ENTRIES:
        return _costs_in_step(*arrays, family=family)
    padded = (rowwise.pad_rows(array, None) for array in arrays)
    return on_xla(_costs, *padded, family=family)[..., : arrays[0].shape[-1]]


_costs = rowwise.define(
    "ordjax_prefix_costs",
    _costs_of_batch,
    rowwise.as_lowering(functools.partial(_costs_of_batch, in_turn=True)),
    _costs_on_host,
)


def _running(reduce: Callable[..., Array], values: Array, *, reverse: bool = False) -> Array:
    return reduce(values, axis=values.ndim - 1, reverse=reverse)


@compiled
def least_unimodal(lower: Array) -> Array:
    """The smallest unimodal row that is at least `lower`."""
    return xp.minimum(_running(ops.cummax, lower), _running(ops.cummax, lower, reverse=True))


def _rising_part(y: Array, weights: Array, bounds: tuple[Array, ...], family: Family) -> Array:
    """Which entries come before the best split into a rising and a falling part."""
    weights = weights * power_of_two(weights.max(axis=-1, keepdims=True))
    if family.has_free_scale:
        largest = xp.maximum(xp.abs(y), xp.abs(xp.clip(y, *bounds))) if bounds else xp.abs(y)
        scale = power_of_two(largest.max(axis=-1, keepdims=True), xp.finfo(y.dtype).maxexp // 4)
        y, bounds = y * scale, tuple(bound * scale for bound in bounds)
    both_ways = [xp.stack([array, array[..., ::-1]], axis=-2) for array in (y, weights, *bounds)]
    costs = _costs(*both_ways, family=family)
    # Bounds can make a likelihood zero. Such a cost has to stay comparable, and summable.
    huge = xp.finfo(y.dtype).max / (4 * y.shape[-1])
    costs = xp.where(costs < huge, costs, huge)
    rise, fall = costs[..., 0, :], costs[..., 1, ::-1]

    barred = xp.zeros_like(y, dtype=bool)
    if bounds:
        lower, upper = bounds
        cannot_rise = (_running(ops.cummax, lower) > upper).astype(y.dtype)
        cannot_fall = (_running(ops.cummax, lower, reverse=True) > upper).astype(y.dtype)
        barred = _running(ops.cumsum, cannot_rise) + sum_after(cannot_fall) > 0

    def best(errors: Array) -> Array:
        last = ops.argmin(xp.where(barred, np.inf, errors), y.ndim - 1, np.int32)
        return xp.arange(y.shape[-1], dtype=np.int32) <= last[..., None]

    rising = best(_running(ops.cumsum, rise) + sum_after(fall))
    # Summing again, outwards from that split, leaves out the large errors that its rivals share with it.
    later = _running(ops.cumsum, xp.where(rising, 0, rise - fall))
    return best(later + sum_after(xp.where(rising, fall - rise, 0)))


def _nearest(observed: Array) -> Array:
    """The observed entry at or before each one, or after it at the start."""
    first = ops.argmax(observed, observed.ndim - 1, np.int32)[..., None]
    return _running(ops.cummax, xp.where(observed, xp.arange(observed.shape[-1], dtype=np.int32), first))


@compiled(static_argnames="family")
def project_unimodal(
    y: Array,
    weights: Array | None,
    lower: Array | None,
    upper: Array | None,
    family: Family = NORMAL,
) -> Array:
    """The unimodal fit along the last axis, whose peak minimises the deviance of `family`.

    Bad data or weights make their row NaN. The bounds must have passed `check_bounds`.
    """
    is_weighted, by_entry = weights is not None, varies(lower) or varies(upper)
    y, weights, bounds, bad = clean_rows(y, weights, lower, upper)
    if y.size == 0:
        return y
    fixed = ops.stop_gradient((y, weights, bounds))
    rising = _rising_part(fixed[0], fixed[1], fixed[2], family)
    observed = weights > 0

    def side(part: Array, increasing: bool) -> Array:
        own = xp.where(part, weights, 0)
        own = xp.where((own > 0).any(axis=-1, keepdims=True), own, part | ~part.any(axis=-1, keepdims=True))
        ends = [xp.where(part, bound, none) for bound, none in zip(bounds, (-np.inf, np.inf), strict=False)]
        return project_chain(y, own, *(ends if by_entry else ()), increasing=increasing)

    # A missing entry holds a neighbour's datum, which counts only in a part with no data of its own.
    nearest = _nearest(observed) if is_weighted else None
    y = y if nearest is None else pick(y, nearest)
    fitted = xp.where(rising, side(rising, True), side(~rising, False))
    if not by_entry:
        fitted = hold_within(fitted if nearest is None else pick(fitted, nearest), bounds, ties=True)
    return nan_if(fitted, bad)
