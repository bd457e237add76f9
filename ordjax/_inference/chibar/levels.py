"""The number of levels in the fit of noise: by simulation."""

import functools

import numpy as np

from ordjax._backend import Array, compiled, ops, xp
from ordjax._estimators.means import count_levels
from ordjax._inference.simulation.draws import draw_count, frequencies, over_noise
from ordjax._kernels.batches import Key, where_needed
from ordjax._kernels.segments import segment_sum
from ordjax._projections.dispatch import project_onto
from ordjax.orders._base import Order
from ordjax.orders._kinds import Unimodal

_SHARE_BINS = 128


def simulate_levels(order: Order, draws: int, key: Key, weights: Array) -> tuple[Array, Array]:
    """The level probabilities, and the share of each draw's sum of squares that its fit explains."""

    def of_noise(noise: Array) -> tuple[Array, Array]:
        means = noise / xp.sqrt(xp.where(weights > 0, weights, 1))
        means = means - (weights * means).sum(axis=-1, keepdims=True) / weights.sum()
        fitted = project_onto(order, xp.asarray(means), xp.asarray(weights))
        # From the residual, so that it is exactly 1 for noise that obeys the order.
        share = 1 - (weights * (means - fitted) ** 2).sum(axis=-1) / (weights * means**2).sum(axis=-1)
        return count_levels(order, fitted, weights > 0), share

    levels, shares = over_noise(of_noise, key, draws, weights.shape, weights.dtype)
    return frequencies(levels - 1, len(weights) - 1, weights.dtype), shares


def relative(weights: Array) -> Array:
    """The weights over their largest, without a derivative."""
    return ops.stop_gradient(weights / weights.max(axis=-1, keepdims=True))


def _binned(draws: int, bin_of_rank: np.ndarray, key: Key, weights: Array) -> tuple[Array, Array]:
    probs, shares = simulate_levels(Unimodal(), draws, key, weights)
    # A share of 1 joins the draws, as the data's own would, so that no p-value is smaller than they can show.
    ranked = xp.append(1, xp.sort(shares)[::-1]).astype(weights.dtype)
    sizes = np.bincount(bin_of_rank)
    return probs, segment_sum(ranked, bin_of_rank, len(sizes)) / sizes.astype(weights.dtype)


@compiled
def unimodal_shares(weights: Array, key: Key) -> tuple[Array, Array, tuple[Array, Array]]:
    """The null distribution of the share of the variation between groups that a unimodal fit explains.

    The share depends only on the noise's direction, so it is independent of the variation itself.

    Returns:
        The level probabilities; the number of draws; and the probabilities and the mean shares of bins of
        draws, which are narrowest in the upper tail.
    """
    weights = relative(weights)
    draws = draw_count(10 * weights.shape[-1])
    starts = np.unique(np.ceil(draws * (np.arange(_SHARE_BINS) / _SHARE_BINS) ** 3))
    bin_of_rank = (np.searchsorted(starts, np.arange(draws + 1), side="right") - 1).astype(np.int32)
    needed = (weights > 0).sum(axis=-1) > 1
    probs, shares = where_needed(functools.partial(_binned, draws, bin_of_rank), needed, key, weights)
    probs = xp.where(needed[..., None], probs, np.arange(weights.shape[-1]) == 0)
    bin_probs = (np.bincount(bin_of_rank) / (draws + 1)).astype(weights.dtype)
    bins = xp.broadcast_to(bin_probs, shares.shape), xp.where(needed[..., None], shares, 0)
    return probs, needed * xp.int32(draws), bins
