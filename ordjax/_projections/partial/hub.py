"""Umbrellas and trees. One entry, the hub, joins parts that are otherwise independent."""

import numpy as np

from ordjax._backend import Array, ops, xp
from ordjax._kernels.chain.isotonic import isotonic
from ordjax._projections.partial.columns import in_columns, positions
from ordjax.orders._kinds import Tree, Umbrella

Bounds = tuple[Array, ...]


def _cap(hub: int, free: Array, y: Array, weights: Array, *bounds: Array) -> Array:
    """For columns: the fit with `hub` on top, given the fit `free` of the other entries without it.

    The hub pools with the entries whose free fit exceeds its level `c`, so `c` is where
    `Σ w (y - c)` over those changes sign. Bisection finds the two free values that enclose it.
    """
    is_hub = positions(y) == hub
    free = xp.where(is_hub, np.inf, xp.where(weights > 0, free, -np.inf))
    # Without a weight the hub has no value of its own to start from.
    low, high = xp.where(weights[hub] > 0, y[hub], -np.inf), xp.full_like(y[hub], np.inf)
    if bounds:
        low, high = xp.clip(low, bounds[0][hub], bounds[1][hub]), bounds[1][hub]

    def undecided(low: Array, high: Array) -> tuple[Array, ...]:
        least = xp.where(free > low, free, np.inf).min(axis=0)
        return low, high, least, xp.where(free < high, free, -np.inf).max(axis=0)

    def halve(state: tuple[Array, ...]) -> tuple[Array, ...]:
        low, high, least, most = state
        level, is_open = (least + most) / 2, least <= most
        rises = xp.where(free > level, weights * (y - level), 0).sum(axis=0) > 0
        return undecided(xp.where(is_open & rises, level, low), xp.where(is_open & ~rises, level, high))

    low, high, _, _ = ops.while_loop(lambda state: (state[2] <= state[3]).any(), halve, undecided(low, high))
    pooled = xp.where(free > low, weights, 0)
    total = pooled.sum(axis=0)
    mean = (pooled * y).sum(axis=0) / total
    mean = mean + (pooled * (y - mean)).sum(axis=0) / total
    return xp.minimum(free, xp.where(total > 0, xp.clip(mean, low, high), low))


def _cap_umbrella(order: Umbrella, *columns: Array) -> Array:
    return _cap(order.peak, *columns)


def fit_umbrella(order: Umbrella, y: Array, weights: Array, bounds: Bounds) -> Array:
    """Fit each side as a chain, then pool the highest blocks of both with the peak."""

    def side(part: slice, increasing: bool) -> Array:
        values, own_weights, *ends = (array[..., part] for array in (y, weights, *bounds))
        if values.size == 0:
            return values
        own_bounds = (ends[0], ends[1]) if ends else None
        return isotonic(values, own_weights, own_bounds, increasing=increasing, method="auto")

    peak = order.peak
    parts = side(slice(peak), True), y[..., peak : peak + 1], side(slice(peak + 1, None), False)
    free = xp.concatenate(parts, axis=-1)
    return in_columns(_cap_umbrella, order, free, y, weights, *bounds, dtype=y.dtype)


def _cap_tree(order: Tree, y: Array, weights: Array, *bounds: Array) -> Array:
    free = xp.clip(y, *bounds) if bounds else y
    return 0 - _cap(order.root, -free, -y, weights, *(-bound for bound in reversed(bounds)))


def fit_tree(order: Tree, y: Array, weights: Array, bounds: Bounds) -> Array:
    """Pool the lowest leaves with the root, which is the top of the negated problem."""
    return in_columns(_cap_tree, order, y, weights, *bounds, dtype=y.dtype)
