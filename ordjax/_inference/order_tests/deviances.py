"""The variation between group means, split into what an order explains and what it leaves."""

import numpy as np

from ordjax._backend import Array, xp
from ordjax._estimators.means import MeansSummary
from ordjax._families import NORMAL
from ordjax._kernels.sums import sum_before


def _starshaped_contrasts(side: str, centred: Array, weights: Array) -> tuple[Array, Array]:
    """How far each mean lies on the allowed side of the average before it, and that gap's precision."""
    before, sums = sum_before(weights), sum_before(weights * centred)
    is_used = (before > 0) & (weights > 0)
    before = xp.where(is_used, before, 1)
    gaps = xp.where(is_used, centred - sums / before, 0)
    return gaps if side == "upper" else -gaps, weights * (before / (before + weights))


def split_deviance(fit: MeansSummary, eps: float) -> tuple[Array, Array, Array]:
    """The deviances from equal means to the fit and from the fit to the data, and the common mean `(..., 1)`.

    The null distributions have an atom at zero, where the p-value jumps to 1, so a deviance that is only
    rounding error, at the relative precision `eps` of the fit, is exactly zero.
    """
    family, order, means, weights, estimate = fit.family, fit.order, fit.means, fit.weights, fit.estimate
    is_observed = weights > 0
    anchor = xp.where(is_observed, means, -np.inf).max(axis=-1, keepdims=True)
    offsets = xp.where(is_observed, means - anchor, 0)
    common = (weights * xp.where(is_observed, means, 0)).sum(axis=-1, keepdims=True)
    common = common / weights.sum(axis=-1, keepdims=True)
    means, estimate = xp.where(is_observed, means, common), xp.where(is_observed, estimate, common)
    rounding = 2 * eps * xp.abs(means).max(axis=-1, keepdims=True)

    def total(y: Array, mean: Array) -> Array:
        return (weights * family.deviance(y, mean)).sum(axis=-1)

    residual = total(means, estimate)
    if order.side:
        gaps, precision = _starshaped_contrasts(order.side, offsets, weights)
        is_flat, is_ordered = (gaps <= rounding).all(axis=-1), (gaps >= -rounding).all(axis=-1)
        explained = xp.maximum(total(means, common) - residual, 0)
        if family == NORMAL:
            # With signs left free, the null distribution does not depend on the common mean.
            explained, residual = (
                (precision * part**2).sum(axis=-1) for part in (xp.maximum(gaps, 0), xp.minimum(gaps, 0))
            )
    else:
        lowest = xp.where(is_observed, estimate, np.inf).min(axis=-1, keepdims=True)
        is_flat = (~is_observed | (estimate - lowest <= rounding)).all(axis=-1)
        is_ordered = (xp.abs(means - estimate) <= rounding).all(axis=-1)
        explained = total(estimate, common)
    return xp.where(is_flat, 0, explained), xp.where(is_ordered, 0, residual), common
