"""Signs that the data plainly contradict the order of a fit."""

from collections.abc import Callable
from typing import Self

import jax
import numpy as np

from ordjax._backend import Array, compiled, ops, xp
from ordjax._core.records import static
from ordjax._core.types import Flags
from ordjax._estimators.means.correlated import squared_distance
from ordjax._estimators.means.dispersion import Dispersion, is_rare
from ordjax._estimators.means.single_rows import rows_of
from ordjax._estimators.means.summary import MeansSummary
from ordjax._kernels.arithmetic import divide
from ordjax._kernels.segments import segment_sum, segment_take
from ordjax._results.doubts import Doubt
from ordjax.orders._base import Order

CONTRADICTED = (
    "The data plainly contradict the order{}, so estimates and intervals may miss the true means, and a "
    "large p-value does not show that there is no effect. Check the direction, the order of the labels and "
    'any bounds; order_test(fit, null="ordered") tests the order.'
)
# Independent rows are dealt into so many clusters, which bounds the memory for many subgroups.
_DEALT = 101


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
        is_normal: Flags,
        name: str,
    ) -> Self:
        """From totals over parts of the term, the fit's `pearson` on `df`, and the `least` dispersion."""
        # Half the score brings a skewed total's square close to its deviance, which has the lighter tail.
        misfit = divide(scores**2, information + xp.where(is_normal, 0, xp.abs(scores) / 2)).sum(axis=-1)
        between = (information > 0).sum(axis=-1).astype(df.dtype) - 1
        within = xp.maximum(df - between, 0)
        variance = xp.maximum(divide(pearson - misfit, within), least)
        residual_df = xp.where(least > 0, np.inf, within)
        return cls(statistic=divide(misfit, variance), df=between, residual_df=residual_df, name=name)

    @classmethod
    def of_clusters(
        cls, scores: Array, information: Array, position: Array, totals: Callable[[Array], Array], name: str
    ) -> Self:
        """The squared t statistic for a trend of `scores` in `position`, from the clusters' `totals`."""
        weights, first, second = (totals(information * position**power) for power in range(3))
        centre = divide(first.sum(axis=-1), weights.sum(axis=-1))[..., None]
        slopes, shares = (
            totals(scores * position) - centre * totals(scores),
            second - centre * (2 * first - centre * weights),
        )
        shares, slope = divide(shares, shares.sum(axis=-1, keepdims=True)), slopes.sum(axis=-1, keepdims=True)
        count = divide(1, (shares**2).sum(axis=-1))  # That of equal clusters with as much information.
        variance = ((slopes - shares * slope) ** 2).sum(axis=-1) * divide(count, count - 1)
        statistic = divide(slope[..., 0] ** 2, variance)
        return cls(
            statistic=statistic, df=xp.ones_like(count), residual_df=xp.maximum(count - 1, 1), name=name
        )

    def is_plain(self) -> Array:
        return is_rare(self.statistic, self.df, self.residual_df)

    def message(self, where: str) -> str:
        return CONTRADICTED.format(f" of {self.name}" * bool(self.name) + where)


def clusters_or_dealt(cluster: Array | None, count: int, rows: int) -> tuple[Array, int]:
    """Each row's cluster and their number, or the like for independent rows."""
    return (np.arange(rows, dtype=np.int32) % _DEALT, _DEALT) if cluster is None else (cluster, count)


def clustered_misfit(fit: MeansSummary, dtype: np.dtype, count: int) -> tuple[Doubt, ...]:
    """The evidence against the order of a fit with `count` clusters, if it has its rows."""
    if getattr(fit.observations, "table", True) is None:
        return ()
    rows, bare = rows_of(fit, dtype, "", takes_sd=True), fit.for_computing(dtype)
    y, units, group, cluster = jax.tree.map(rows.by_problem, (rows.y, rows.units, rows.group, rows.cluster))
    cluster, count = clusters_or_dealt(cluster, count, y.shape[-1])
    scores = xp.where(units > 0, units * (y - segment_take(bare.estimate, group)), 0)
    scores = divide(scores, xp.abs(scores).max(axis=-1, keepdims=True))
    return (
        Residuals.of_clusters(
            *ops.stop_gradient((scores, units)),
            group.astype(y.dtype),
            lambda x: segment_sum(x, cluster, count),
            "",
        ),
    )
