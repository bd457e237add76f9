"""Confidence intervals for ordered means, valid in finite samples."""

from dataclasses import replace

import numpy as np
from jax.typing import ArrayLike

from ordjax._backend import Array, compiled, in_working_type, ops, xp
from ordjax._backend.warn import warn
from ordjax._estimators.clusters import RobustCovariance
from ordjax._estimators.means import CONTRADICTED, MeansFit, MeansSummary, contradicts_order, robust_means
from ordjax._estimators.multivariate import MultivariateFit, turn_over
from ordjax._families import NORMAL
from ordjax._families.family import Pools
from ordjax._inference.intervals.pools import (
    MAX_PARTIAL_ORDER,
    error_shares,
    implied_bound,
    pool_sums,
    pooled,
)
from ordjax._inference.intervals.result import Interval, read_level, scope_note
from ordjax._inference.requirements import require_replicates
from ordjax._inputs.checks import Checks, nan_if
from ordjax._kernels.arithmetic import divide, times
from ordjax._kernels.shortcuts import is_known_true
from ordjax._results.base import summary_of
from ordjax._solvers.log_f import t_quantile

# Replicates that agree exactly would otherwise leave no interval at all.
LEAST_DISPERSION = 1e-6
# A smaller error rate would underflow in float32 once it is shared.
LEAST_MISS = 1e-30
# A sandwich covariance of this many groups, and the variances of their pools, take a few seconds.
_MAX_ROBUST = 300


def _pools(fit: MeansSummary, weights: Array, miss: Array, bad: Array) -> tuple[Pools, Array]:
    """The requests `(sides, pools, ..., k)` for limits, and which pools add data to the one before."""
    totals = weights * xp.where(weights > 0, nan_if(fit.means, bad), 0)
    is_additive = bool(fit.order.side) and fit.family.is_additive
    total, units, is_new, which = pooled(fit.order, totals, weights, is_additive=is_additive)

    # Data that contradict the order would shrink the interval to nothing. So it always holds the one that
    # the group would have if all the units were its own, which is worked out as one more pool.
    def with_last(pools: Array, last: Array | int) -> Array:
        return xp.append(pools, xp.broadcast_to(last, pools[:, :1].shape).astype(pools.dtype), axis=1)

    all_units = weights.sum(axis=-1, keepdims=True)
    total = with_last(xp.where(is_new, total, 0.5), fit.estimate * all_units)
    units = with_last(xp.where(is_new, units, 1), all_units)
    is_upper = (xp.arange(len(total)) == 0).reshape((-1,) + (1,) * (total.ndim - 1))
    return Pools(total, units, is_upper, error_shares(miss, is_new.shape[1]), with_last(which, 0)), is_new


def _variables_apart(fit: MultivariateFit) -> MeansSummary:
    """Each variable alone has independent normal means. Those whose order is reversed are negated."""
    summary = summary_of(fit)
    y, covariance, estimate = in_working_type(summary[:3], fit.estimate.dtype)
    covariance, y, estimate = turn_over(summary.signs, covariance, y, estimate)
    ones = xp.ones_like(y[..., 0])
    df = 0 if summary.df is None else xp.asarray(summary.df)[..., None].astype(np.int32)
    return MeansSummary(
        estimate=estimate,
        means=y,
        weights=1 / xp.diagonal(covariance, axis1=-2, axis2=-1).swapaxes(-1, -2),
        scale=ones,
        within_df=xp.zeros_like(ones, np.int32) + df,
        lower=None,
        upper=None,
        converged=xp.asarray(fit.converged)[..., None] & (ones > 0),
        observations=None,  # type: ignore[arg-type]
        is_scale_known=summary.df is None,
        family=NORMAL,
        order=summary.order,
        order_name=summary.order_name,
        response="y",
    )


def _turned_back(signs: np.ndarray, lower: Array, upper: Array, *means: Array) -> tuple[Array, ...]:
    """The ends and the means of each variable in its own direction."""
    is_turned = (signs < 0)[:, None][(None,) * (lower.ndim - 2)]
    pairs = (lower, upper), (upper, lower), *((x, x) for x in means)
    return tuple(xp.where(is_turned, -turned, own) for own, turned in pairs)


def _allow_for_dispersion(miss: Array, df: Array) -> Array:
    """The error rate at which a normal limit is as wide as the t limit on `df` degrees of freedom."""
    return xp.maximum(ops.ndtr(-t_quantile(miss, xp.maximum(df, 1).astype(miss.dtype))), LEAST_MISS)


def _shares(fit: MeansSummary) -> Array:
    """Each group's share in each pool's mean, `(sides, pools, ..., k, k)`."""
    weights, is_additive = fit.weights, bool(fit.order.side) and fit.family.is_additive
    each = xp.moveaxis(weights[..., None] * np.eye(weights.shape[-1], dtype=weights.dtype), -2, 0)
    members = xp.moveaxis(pool_sums(fit.order, each, weights > 0, is_additive=is_additive), 2, -1)
    return divide(members, members.sum(axis=-1, keepdims=True))


def _with_units(pools: Pools, units: Array) -> Pools:
    return pools._replace(total=pools.total / pools.units * units, units=units)


def _precisions(shares: Array, covariance: Array) -> Array:
    """One over the variance of each pool's mean. It is very large, and not infinite, if that is 0."""
    variance = (times(shares, covariance) * shares).sum(axis=-1)
    return 1 / xp.where(variance > 0, variance, xp.finfo(variance.dtype).tiny ** 0.5)


def _allow_for_clusters(
    pools: Pools, is_new: Array, fit: MeansSummary, robust: RobustCovariance
) -> tuple[Pools, Array]:
    """The pools with the effective units of Korn and Graubard (1998), and which of them have a variance.

    Those give a pool its sandwich variance, and a normal limit the width of the t limit. A pool's degrees of
    freedom are the harmonic mean of its groups', which holds however they are correlated.
    """
    is_known, shares, family = (robust.df > 0) & (fit.weights > 0), _shares(fit), fit.family
    is_new = is_new & ((shares * ~is_known[..., None, :]).sum(axis=-1) == 0)
    df = 1 / (shares / xp.where(is_known, robust.df, 1)[..., None, :]).sum(axis=-1)
    own, means = pools.units[:, :-1], (pools.total / pools.units)[:, :-1]
    units = family.variance(means) * _precisions(shares, xp.nan_to_num(robust.covariance))
    if (
        family.is_discrete
    ):  # Few events understate a variance, and a pool with none borrows the worst group's.
        shrink = xp.where(is_new & (units > 0), xp.minimum(units / own, 1), 1)
        units = own * xp.where(units > 0, shrink, shrink[:1, :1].min(axis=-1, keepdims=True))
    misses = pools.at_each(pools.misses)[:, :-1]
    units = xp.where(
        is_new, units * (ops.ndtri(misses) / t_quantile(misses, xp.where(is_new, df, 1))) ** 2, 1
    )
    # The last pool has the effective units of all groups.
    total = xp.where(is_new, units, 0)[:, :1].sum(axis=-1, keepdims=True) + 0 * units[:, :1]
    return _with_units(
        pools, xp.append(units, xp.where(total > 0, total, pools.units[:, -1:]), axis=1)
    ), is_new


@compiled(static_argnames="simultaneous")
def _limits(
    fit: MeansSummary, robust: RobustCovariance | None, miss: Array, bad: Array, *, simultaneous: bool
) -> tuple[Array, Array]:
    """The ends, where `miss` `(...)` is the probability that one of them misses."""
    family, order, weights, scale = fit.family, fit.order, fit.weights, fit.scale[..., None]
    df = None if fit.is_scale_known else fit.within_df[..., None]
    if fit.reference is not None:  # Its mean is bounded by zero, and the noise that all share is no error.
        at, covariance = fit.reference, fit.covariance
        bound = xp.where(np.arange(weights.shape[-1]) == at, xp.zeros_like(weights), np.inf)
        fit = replace(
            fit,
            lower=0 - bound,
            upper=bound,
            covariance=covariance - covariance[..., at, at, None, None],  # type: ignore[index, operator]
        )
    if (
        fit.is_quasi and robust is None
    ):  # The limits are those of as many units as would give this variance without it.
        weights, scale = weights / xp.maximum(scale**2, LEAST_DISPERSION), xp.ones_like(scale)
    pools, is_new = _pools(fit, weights, miss, bad)
    if fit.covariance is not None:
        pools = _with_units(
            pools, xp.append(_precisions(_shares(fit), fit.covariance), pools.units[:, -1:], axis=1)
        )
    elif robust is not None:
        (pools, is_new), scale, df = (
            _allow_for_clusters(pools, is_new, fit, robust),
            xp.ones_like(scale),
            None,
        )
    elif fit.is_quasi:
        pools = pools._replace(misses=_allow_for_dispersion(pools.misses, fit.within_df[..., None]))
    limits = family.limits(pools, scale, df)

    low, high = 0 if order.side else family.support[0], family.support[1]
    upper = xp.where(is_new[0], limits[0, :-1], high).min(axis=0)
    lower = xp.where(is_new[1:], limits[1:, :-1], low).max(axis=1).min(axis=0)
    lower = xp.minimum(lower, xp.minimum(limits[1, -1], fit.estimate))
    upper = xp.maximum(upper, xp.maximum(limits[0, -1], fit.estimate))
    floor = low if fit.lower is None else xp.maximum(implied_bound(order, fit.lower, is_upper=False), low)
    ceiling = high if fit.upper is None else xp.minimum(implied_bound(order, fit.upper, is_upper=True), high)
    lower, upper = (nan_if(xp.clip(end, floor, ceiling), bad) for end in (lower, upper))
    if not simultaneous:
        return lower, upper
    # If all limits hold, each also bounds the groups that the order compares with its own.
    lower = xp.minimum(implied_bound(order, lower, is_upper=False), fit.estimate)
    return lower, xp.maximum(implied_bound(order, upper, is_upper=True), fit.estimate)


def _ends(
    summary: MeansSummary,
    dtype: np.dtype,
    level: ArrayLike,
    simultaneous: bool,
    axes: tuple[int, ...],
    robust: RobustCovariance | None = None,
) -> tuple[tuple[Array, ...], dict[str, object]]:
    """The columns of an `Interval`, and its other fields. The groups of one problem lie along `axes`."""
    checks, order, size = Checks(), summary.order, summary.estimate.shape[-1]
    if order.compares_pairs and not order.direction and size > MAX_PARTIAL_ORDER:
        raise ValueError(
            f"Intervals under a partial order take quadratic time, so their limit is {MAX_PARTIAL_ORDER:,} "
            f"groups; got {size:,}. Merge some groups."
        )
    if not summary.is_scale_known and robust is None:
        require_replicates(checks, summary, "an interval")
    fit = summary.for_computing(dtype)
    miss = shared = read_level(checks, level, fit.means.dtype)
    if simultaneous:
        groups = (fit.weights > 0).sum(axis=axes, keepdims=True)[..., 0] - (fit.reference is not None)
        shared = miss / xp.maximum(groups, 1).astype(miss.dtype)
    is_contradicted = contradicts_order(fit)[..., None].any(axis=axes) & (robust is None)
    if is_known_true(is_contradicted.any()):
        warn(f"confidence_interval: {CONTRADICTED.format('')}", RuntimeWarning)
    ends = _limits(fit, robust, shared, checks.bad | ~fit.converged, simultaneous=simultaneous)
    return (*ends, fit.estimate, fit.means, fit.weights), {
        "_level": xp.zeros_like(is_contradicted, fit.scale.dtype) + (1 - 2 * miss),
        "_is_contradicted": is_contradicted,
        "_order": order,
        "_subject": summary.subject,
        "_is_simultaneous": simultaneous,
        "_quantity": summary.quantity,
        "_notes": (
            scope_note(simultaneous, "the order", is_exact=not (summary.is_quasi or summary.clustering)),
        ),
    }


def means_intervals(fit: MeansFit, level: ArrayLike, simultaneous: bool | None) -> Interval:
    """`confidence_interval` for a result of `mle`."""
    summary, dtype = summary_of(fit), fit.estimate.dtype
    size, robust = len(summary.labels), None
    if summary.clustering and size > _MAX_ROBUST:
        raise ValueError(
            f"Robust intervals take cubic time, so their limit is {_MAX_ROBUST} groups; got {size:,}. Merge "
            "some groups."
        )
    if summary.clustering:
        robust = robust_means(fit, np.eye(size, dtype=np.int8))
    columns, fields = _ends(summary, dtype, level, bool(simultaneous), (-1,), robust)
    return Interval._of(fit, columns, dtype, _axes=(summary.labels,), **fields)


def multivariate_intervals(fit: MultivariateFit, level: ArrayLike, simultaneous: bool | None) -> Interval:
    """`confidence_interval` for a result of `multivariate_mle`."""
    summary, dtype = summary_of(fit), fit.estimate.dtype
    (*columns, weights), fields = _ends(_variables_apart(fit), dtype, level, bool(simultaneous), (-2, -1))
    turned = *_turned_back(summary.signs, *columns), weights
    return Interval._of(fit, turned, dtype, _axes=(summary.variables, summary.labels), **fields)
