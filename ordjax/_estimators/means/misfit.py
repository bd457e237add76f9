"""Signs that the data plainly contradict the order of a fit."""

from typing import Self

import numpy as np

from ordjax._backend import Array, compiled, ops, xp
from ordjax._core.records import static
from ordjax._estimators.means.correlated import squared_distance
from ordjax._estimators.means.dispersion import Dispersion, is_rare
from ordjax._estimators.means.summary import MeansSummary
from ordjax._kernels.arithmetic import divide
from ordjax._results.doubts import Doubt
from ordjax.orders._base import Order

CONTRADICTED = (
    "The data plainly contradict the order{}, so estimates and intervals may miss the true means, and a "
    "large p-value does not show that there is no effect. Check the direction, the order of the labels and "
    'any bounds; order_test(fit, null="ordered") tests the order.'
)


def count_levels(order: Order, fitted: Array, is_observed: Array | bool = True) -> Array:
    """The blocks with data in a fit of continuous noise, or 0 where the fit failed."""
    if order.pools_neighbours:
        levels = 1 + (fitted[..., 1:] != fitted[..., :-1]).sum(axis=-1, dtype=np.int32)
    else:
        values = xp.sort(xp.where(is_observed, fitted, np.inf), axis=-1)
        is_step = (values[..., 1:] != values[..., :-1]) & (values[..., 1:] < np.inf)
        levels = 1 + is_step.sum(axis=-1, dtype=np.int32)
    return xp.where(xp.isnan(fitted).any(axis=-1), 0, levels)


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
    variance = fit.scale**2
    if isinstance(fit.dispersion, Dispersion):  # Overdispersion has an alert of its own.
        variance = variance * xp.where(fit.dispersion.df > 0, xp.maximum(fit.dispersion.estimate, 1), 1)
    return is_rare(xp.minimum(deviance, pearson) / variance, df, residual_df)


class Misfit(Doubt):
    """The groups of a fit of means, without their rows."""

    fit: MeansSummary
    is_of_order = True

    def is_plain(self) -> Array:
        return contradicts_order(self.fit)

    def message(self, where: str) -> str:
        return CONTRADICTED.format(where)


class Residuals(Doubt):
    """A chi-square `statistic` `(...)` for the residuals along the term `name`, with its two `df`."""

    statistic: Array
    df: Array
    residual_df: Array
    name: str = static()
    is_of_order = True

    @classmethod
    def of(
        cls,
        scores: Array,
        information: Array,
        pearson: Array,
        df: Array,
        least: Array,
        *,
        is_normal: bool,
        name: str,
    ) -> Self:
        """From totals over parts of the term, the fit's `pearson` on `df`, and the `least` dispersion."""
        # Half the score brings a skewed total's square close to its deviance, which has the lighter tail.
        misfit = divide(scores**2, information + (0 if is_normal else xp.abs(scores) / 2)).sum(axis=-1)
        between = (information > 0).sum(axis=-1).astype(df.dtype) - 1
        within = xp.maximum(df - between, 0)
        variance = xp.maximum(divide(pearson - misfit, within), least)
        residual_df = xp.where(least > 0, np.inf, within)
        return cls(statistic=divide(misfit, variance), df=between, residual_df=residual_df, name=name)

    def is_plain(self) -> Array:
        return is_rare(self.statistic, self.df, self.residual_df)

    def message(self, where: str) -> str:
        return CONTRADICTED.format(f" of {self.name}{where}")
