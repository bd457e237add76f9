"""The pools of groups whose data bound each group's mean.

If every group in a pool has a mean of at least `mu[i]`, an upper confidence limit for the pool is one for
`mu[i]`. Each group gets nested pools of 1, 2, 4, ... groups, chosen without looking at the responses.
"""

import numpy as np

from ordjax._backend import Array, ops, xp
from ordjax._kernels.arithmetic import times
from ordjax._kernels.segments import segment_sum
from ordjax.orders._base import Order
from ordjax.orders._distances import steps_between

# The pools of a partial order take quadratic time and memory.
MAX_PARTIAL_ORDER = 2048


def _sums_from(values: Array, is_observed: Array) -> list[Array]:
    """Sums over the first 1, 2, 4, ... observed groups from each group on."""
    size = values.shape[-1]
    rank = xp.cumsum(is_observed, axis=-1, dtype=np.int32) - is_observed
    sums = [segment_sum(values, rank, size)]
    # Doubling adds only neighbours. Differences of one running sum would lose the digits of a small pool.
    for reach in 2 ** np.arange((size - 1).bit_length()):
        shifted = xp.concatenate([sums[-1][..., reach:], xp.zeros_like(values[..., :reach])], axis=-1)
        sums.append(sums[-1] + shifted)
    return list(xp.take_along_axis(xp.stack(sums), rank[None, None], axis=-1))


def _sums_up_to(values: Array, is_observed: Array) -> list[Array]:
    return [sums[..., ::-1] for sums in _sums_from(values[..., ::-1], is_observed[..., ::-1])]


def _within_steps(values: Array, steps: np.ndarray) -> list[Array]:
    """Sums over the groups at most 0, 1, 3, 7, ... steps from each group."""
    reaches = 2 ** np.arange(int(steps.max()).bit_length() + 1)
    table = xp.asarray(steps.T)
    members = (((table >= 0) & (table < int(reach))).astype(values.dtype) for reach in reaches)
    return [times(values, member) for member in members]


def pool_sums(order: Order, values: Array, is_observed: Array, *, is_additive: bool) -> Array:
    """Sums of `values`, of shape `(quantities, ..., groups)`, over each group's pools.

    `is_additive` says that the distribution of a total depends only on the sum of its terms' means.

    Returns:
        An array `(sides, pools, quantities, ..., groups)`. The first side bounds the means from above. At
        least one of the others bounds them from below. A side with few pools repeats its last.
    """
    if order.direction:
        sides = [_sums_from(values, is_observed), _sums_up_to(values, is_observed)]
        sides = sides if order.direction > 0 else sides[::-1]
    elif order.compares_pairs:
        steps = steps_between(order, values.shape[-1])
        sides = [_within_steps(values, steps), _within_steps(values, steps.T)]
    elif not order.is_convex:
        # Any group may be the peak, and each has only smaller means on at least one side.
        sides = [[values], _sums_from(values, is_observed), _sums_up_to(values, is_observed)]
    elif order.side and is_additive:
        # The order bounds only the average of the earlier means, which is all that such a total sees.
        sides = [[values], [values, xp.cumsum(values, axis=-1)]]
        sides = sides if order.side == "upper" else sides[::-1]
    else:
        sides = [[values], [values]]
    count = max(map(len, sides))
    return xp.stack([xp.stack(side + side[-1:] * (count - len(side))) for side in sides])


def error_shares(miss: Array, count: int) -> Array:
    """On a new last axis, the share `1 / max(2 j, 1)` of the error rate, for each `j` below `count`."""
    return miss[..., None] / np.maximum(2 * np.arange(count), 1).astype(miss.dtype)


def pooled(
    order: Order, totals: Array, units: Array, *, is_additive: bool = False
) -> tuple[Array, Array, Array, Array]:
    """The pools' totals and units, whether each adds data to the last, and which of `error_shares` it has.

    Each is `(sides, pools, ..., groups)`. On a side the smallest pool with data takes half of the error rate,
    or all if it is alone, and the others split the rest.
    """
    values = xp.stack([totals, units, (units > 0).astype(units.dtype)])
    totals, units, members = xp.moveaxis(pool_sums(order, values, units > 0, is_additive=is_additive), 2, 0)
    is_new = xp.diff(members, axis=1, prepend=0) > 0.5
    others = is_new.sum(axis=1, keepdims=True, dtype=np.int32) - 1
    is_first = xp.cumsum(is_new, axis=1, dtype=np.int32) == 1
    return totals, units, is_new, xp.maximum(xp.where(is_first, xp.minimum(others, 1), others), 0)


def implied_bound(order: Order, bound: Array, *, is_upper: bool) -> Array:
    """A bound on the means, tightened by the bounds of the groups that the order compares them with."""
    ceiling = bound if is_upper else -bound
    if order.direction:
        ceiling = ops.cummin(ceiling, axis=bound.ndim - 1, reverse=(order.direction > 0) == is_upper)
    elif order.compares_pairs:
        is_above = steps_between(order, bound.shape[-1]) >= 0
        ceiling = xp.where(is_above if is_upper else is_above.T, ceiling[..., None, :], np.inf).min(axis=-1)
    return ceiling if is_upper else -ceiling
