"""Signs that the data plainly contradict what a fit assumes."""

import math

import numpy as np

from ordjax._backend import Array, compiled, ops, xp
from ordjax._estimators.means import MeansSummary, squared_distance
from ordjax._inference.chibar.levels import count_levels
from ordjax._solvers.log_f import log_tail

# The chance of an alarm when nothing is wrong, shared among the problems of a batch.
_FALSE_ALARM = 1e-3

CONTRADICTED = (
    "The data plainly contradict the order or the bounds, which the intervals assume, so they may miss the "
    'true means. Check the direction and the order of the labels; order_test(fit, null="ordered") tests it.'
)


def _is_rare(statistic: Array, df: Array, residual_df: Array) -> Array:
    """Whether a chi-square statistic is too large, where its variance has `residual_df`."""
    log_pvalue = log_tail(statistic / df, df / 2, residual_df / 2)
    return log_pvalue < math.log(_FALSE_ALARM / max(statistic.size, 1))


@compiled
def contradicts_order(fit: MeansSummary) -> Array:
    """For each problem, the conditional test of the order (Wollan and Dykstra 1986), at a strict level.

    Given a fit of `l` levels, the misfit of `k` groups is at most chi-square on `k - l`. In sparse counts
    the deviance and Pearson's statistic each run high at times, so it takes the smaller.
    """
    fit, is_seen = ops.stop_gradient(fit).in_own_units(), fit.weights > 0
    is_apart = is_seen & (fit.means != fit.estimate)
    pearson = (fit.means - fit.estimate) ** 2 / fit.family.variance(fit.estimate)
    deviance, pearson = (
        xp.where(is_apart, fit.weights * terms, 0).sum(axis=-1)
        for terms in (fit.family.deviance(fit.means, fit.estimate), pearson)
    )
    if fit.covariance is not None:
        deviance = pearson = squared_distance(fit.covariance, fit.means - fit.estimate)
    df = is_seen.sum(axis=-1).astype(deviance.dtype)
    if fit.order.compares_pairs and not fit.is_bounded:
        df = xp.maximum(df - count_levels(fit.order, fit.estimate, is_seen), 1)
    is_known = fit.is_scale_known and not fit.is_quasi
    residual_df = xp.full_like(df, np.inf) if is_known else fit.within_df.astype(df.dtype)
    return _is_rare(ops.stop_gradient(xp.minimum(deviance, pearson) / fit.scale**2), df, residual_df)
