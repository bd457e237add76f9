"""Confidence limits of a monotone function, from the data pooled over stretches of neighbouring cells.

The means in a stretch that starts at a cell all lie on one side of the mean there, so a one-sided limit for
the stretch is a limit for the cell. Arrays of limits have a first axis of two sides: the stretches that start
at each cell, and those that end there. They are *signed*: an upper limit as it is and a lower one negated, so
that less is always tighter.
"""

from typing import NamedTuple

import numpy as np

from ordjax._backend import Array, on_host, ops, xp
from ordjax._families.binomial import Binomial
from ordjax._families.family import Pools
from ordjax._families.normal import Normal
from ordjax._inference.intervals.pools import error_shares, pooled
from ordjax.orders._kinds import as_order

# How many stretches of each cell get their exact binomial limit in a round of the search, and the rounds.
_CANDIDATES, _ROUNDS = 4, 2
# For more limits than this, SciPy's beta quantile repays its import, and spares a plain call the compiler.
_MANY = 2000
# r* divides by the root of a deviance, which needs a floor. A count that is no surprise ranks below any
# other.
_LEAST_DEVIANCE, _NO_SURPRISE = 1e-4, -99


class Cells(NamedTuple):
    """Sums `(..., cells)` in the order of `x`. Empty cells come last.

    Attributes:
        total: Of the weighted responses.
        units: Of the weights.
        increasing: The direction, `(...)`.
        scale: For normal responses, the estimated standard deviation `(...)` of one unit. None for binomial.
        df: Its degrees of freedom.
    """

    total: Array
    units: Array
    increasing: Array
    scale: Array | None = None
    df: Array | None = None


def _requests(cells: Cells, total: Array, units: Array, misses: Array, which: Array) -> Pools:
    """For stretches `(2, ..., cells, stretches)`. One without units stands for none."""
    is_upper = xp.stack([cells.increasing, ~cells.increasing])[..., None, None]
    return Pools(total, units, is_upper, misses[..., None, :], which)


def _clopper_pearson(pools: Pools) -> Array:
    if not on_host() or pools.total.size <= _MANY:
        return Binomial().limits(pools, xp.ones(()), None)
    from scipy.special import betaincinv

    # Both ends come from the lower tail: an upper limit is one less a lower limit for failures.
    count = xp.where(pools.is_upper, pools.units - pools.total, pools.total)
    lower = xp.where(count > 0, betaincinv(count, pools.units - count + 1, pools.at_each(pools.misses)), 0)
    return xp.where(pools.is_upper, 1 - lower, lower)


def _tightest(cells: Cells, pools: Pools) -> Array:
    """The least signed limit of each cell's stretches."""
    has_data = pools.units > 0
    pools = pools._replace(total=xp.where(has_data, pools.total, 0), units=xp.where(has_data, pools.units, 1))
    if cells.scale is None or cells.df is None:
        limits = _clopper_pearson(pools)
    else:
        limits = Normal().limits(
            pools, cells.scale[..., None, None], xp.maximum(cells.df, 1)[..., None, None]
        )
        has_data = has_data & (cells.df > 0)[..., None, None]
    return xp.where(has_data, xp.where(pools.is_upper, limits, -limits), np.inf).min(axis=-1)


def _search_binomial(cells: Cells, pools: Pools) -> Array:
    """`_tightest`, with exact limits for only the stretches that can win. Any choice of them is valid.

    The stretch with the least limit is the one whose count is most surprising at that limit. So each round
    ranks the stretches by their surprise at the best limit so far, from Wilson's (1927) on. The measure is
    the normal deviate r* (Barndorff-Nielsen 1986) of the beta distribution that gives the exact limit.
    """
    # A lower limit for successes is an upper one for failures.
    count = xp.where(pools.is_upper, pools.total, pools.units - pools.total)
    is_useful = pools.units - count > 0.5
    a, b = count + 1, xp.maximum(pools.units - count, 1)
    mean, rest, spread = a / (a + b), b / (a + b), xp.sqrt(a * b / (a + b)) / (a + b)
    z = -ops.ndtri(pools.misses)
    wilson = (a + z**2 / 2 + z * xp.sqrt(a * rest + z**2 / 4)) / (a + b + z**2)
    is_upper, nearly_one = pools.is_upper[..., 0], 1 - xp.finfo(a.dtype).eps

    def improve(_: object, state: tuple[Array, Array]) -> tuple[Array, Array]:
        limit, best = state
        excess = xp.minimum(limit, nearly_one)[..., None] - mean
        deviance = -2 * (a * xp.log1p(excess / mean) + b * xp.log1p(xp.maximum(-excess / rest, -nearly_one)))
        root = xp.sqrt(xp.maximum(deviance, _LEAST_DEVIANCE))
        surprise = xp.where(
            excess > 0, root + xp.log(abs(excess) / (spread * root)) / xp.maximum(root, 1), _NO_SURPRISE
        )
        chosen = ops.top_k(xp.where(is_useful, surprise, -np.inf).astype(np.float32), _CANDIDATES)[1]
        total, units = (xp.take_along_axis(part, chosen, axis=-1) for part in pools[:2])
        found = _tightest(cells, pools._replace(total=total, units=units, which=xp.zeros_like(chosen)))
        best = xp.minimum(best, found)
        return xp.where(is_upper, best, 1 + best), best

    start = xp.where(is_useful, wilson, 1).min(axis=-1)
    return ops.fori_loop(0, _ROUNDS, improve, (start, xp.full_like(start, np.inf)))[1]


def _inherited(limits: Array) -> Array:
    """If all limits hold, each also bounds the cells on the side away from its stretch."""
    axis = limits.ndim - 2
    return xp.stack([ops.cummin(limits[0], axis, reverse=True), ops.cummin(limits[1], axis)])


def _count(cells: Cells) -> Array:
    return (cells.units > 0).sum(axis=-1).astype(cells.total.dtype)


def _cross(limits: Array) -> Array:
    return (limits[0] + limits[1] < 0).any(axis=-1)


def simultaneous_limits(cells: Cells, miss: Array) -> tuple[Array, Array]:
    """Signed limits `(2, ..., cells)` of which none on a side misses, but with probability `miss`.

    All `N (N + 1) / 2` stretches of the `N` cells share it equally (Dimitriadis et al. 2022). It also gives
    whether the two sides cross, `(...)`, which contradicts the direction.
    """
    size, count = cells.total.shape[-1], _count(cells)
    is_later = xp.arange(size) >= xp.arange(size)[:, None]

    def sums(terms: Array) -> Array:
        onward = xp.cumsum(xp.where(is_later, terms[..., None, :], 0), axis=-1)
        return xp.stack([onward, onward.swapaxes(-1, -2)])

    has_data = cells.units > 0
    units = xp.where(has_data[..., None] & has_data[..., None, :], sums(cells.units), 0)
    misses = (2 * miss / (count * (count + 1)))[..., None]
    pools = _requests(cells, sums(cells.total), units, misses, xp.zeros_like(units[..., :1], np.int32))
    searches = cells.scale is None and size > _CANDIDATES
    limits = _inherited((_search_binomial if searches else _tightest)(cells, pools))
    return limits, _cross(limits)


def pointwise_limits(cells: Cells, miss: Array) -> tuple[Array, Array]:
    """The same, where each limit by itself misses with probability `miss`.

    As for the means of groups, the stretches have 1, 2, 4, ... cells.
    """
    total, units, is_new, which = pooled(
        as_order("increasing", cells.units.shape[-1]), cells.total, cells.units
    )
    total, units, which = (xp.moveaxis(x, 1, -1) for x in (total, xp.where(is_new, units, 0), which))

    def limits(miss: Array) -> Array:
        return _tightest(cells, _requests(cells, total, units, error_shares(miss, is_new.shape[1]), which))

    count = _count(cells)
    found = ops.map(limits, xp.stack([miss + xp.zeros_like(count), miss / count]))
    return found[0], _cross(_inherited(found[1]))
