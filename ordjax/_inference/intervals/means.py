"""Confidence intervals for ordered means, valid in finite samples."""

import numpy as np
from jax.typing import ArrayLike

from ordjax._backend import Array, compiled, in_working_type, xp
from ordjax._backend.warn import warn
from ordjax._estimators.means import CONTRADICTED, MeansFit, MeansSummary, contradicts_order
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
from ordjax._kernels.arithmetic import times
from ordjax._kernels.shortcuts import is_known_true
from ordjax._results.base import summary_of
from ordjax._solvers.log_f import log_quantile, log_tail

# Replicates that agree exactly would otherwise leave no interval at all.
_LEAST_DISPERSION = 1e-6
# A smaller error rate would underflow in float32 once it is shared.
_LEAST_MISS = 1e-30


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
    half, half_df = xp.full_like(miss, 0.5), xp.maximum(df, 1).astype(miss.dtype) / 2 + xp.zeros_like(miss)
    log_miss = log_tail(xp.exp(log_quantile(2 * miss, half, half_df)), half, half + np.inf)
    return xp.maximum(xp.exp(log_miss) / 2, _LEAST_MISS)


def _allow_for_covariance(pools: Pools, is_new: Array, fit: MeansSummary, covariance: Array) -> Pools:
    """The same pooled means, each with as many units as give it its true variance."""
    size, weights = fit.weights.shape[-1], fit.weights
    each = xp.moveaxis(weights[..., None] * np.eye(size, dtype=weights.dtype), -2, 0)
    members = xp.moveaxis(pool_sums(fit.order, each, weights > 0, is_additive=False), 2, -1)
    shares = members / members.sum(axis=-1, keepdims=True)
    variance = (times(shares, covariance) * shares).sum(axis=-1)
    units = xp.append(xp.where(is_new, 1 / variance, 1), pools.units[:, -1:], axis=1)
    return pools._replace(total=pools.total / pools.units * units, units=units)


@compiled(static_argnames="simultaneous")
def _limits(fit: MeansSummary, miss: Array, bad: Array, *, simultaneous: bool) -> tuple[Array, Array]:
    """The ends, where `miss` `(...)` is the probability that one of them misses."""
    family, order, weights, scale = fit.family, fit.order, fit.weights, fit.scale[..., None]
    if fit.is_quasi:  # The limits are those of as many units as would give this variance without it.
        weights, scale = weights / xp.maximum(scale**2, _LEAST_DISPERSION), xp.ones_like(scale)
    pools, is_new = _pools(fit, weights, miss, bad)
    if fit.covariance is not None:
        pools = _allow_for_covariance(pools, is_new, fit, fit.covariance)
    if fit.is_quasi:
        pools = pools._replace(misses=_allow_for_dispersion(pools.misses, fit.within_df[..., None]))
    limits = family.limits(pools, scale, None if fit.is_scale_known else fit.within_df[..., None])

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
    summary: MeansSummary, dtype: np.dtype, level: ArrayLike, simultaneous: bool, axes: tuple[int, ...]
) -> tuple[tuple[Array, ...], dict[str, object]]:
    """The columns of an `Interval`, and its other fields. The groups of one problem lie along `axes`."""
    checks, order, size = Checks(), summary.order, summary.estimate.shape[-1]
    if order.compares_pairs and not order.direction and size > MAX_PARTIAL_ORDER:
        raise ValueError(
            f"Intervals under a partial order take quadratic time, so their limit is {MAX_PARTIAL_ORDER:,} "
            f"groups; got {size:,}. Merge some groups."
        )
    if not summary.is_scale_known:
        require_replicates(checks, summary, "an interval")
    fit = summary.for_computing(dtype)
    miss = shared = read_level(checks, level, fit.means.dtype)
    if simultaneous:
        groups = (fit.weights > 0).sum(axis=axes, keepdims=True)[..., 0]
        shared = miss / xp.maximum(groups, 1).astype(miss.dtype)
    is_contradicted = contradicts_order(fit)[..., None].any(axis=axes)
    if is_known_true(is_contradicted.any()):
        warn(f"confidence_interval: {CONTRADICTED.format('')}", RuntimeWarning)
    ends = _limits(fit, shared, checks.bad | ~fit.converged, simultaneous=simultaneous)
    return (*ends, fit.estimate, fit.means, fit.weights), {
        "_level": xp.zeros_like(is_contradicted, fit.scale.dtype) + (1 - 2 * miss),
        "_is_contradicted": is_contradicted,
        "_order": order,
        "_subject": summary.subject,
        "_is_simultaneous": simultaneous,
        "_quantity": summary.quantity,
        "_notes": (scope_note(simultaneous, "the order", is_exact=not summary.is_quasi),),
    }


def means_intervals(fit: MeansFit, level: ArrayLike, simultaneous: bool | None) -> Interval:
    """`confidence_interval` for a result of `mle`."""
    summary, dtype = summary_of(fit), fit.estimate.dtype
    columns, fields = _ends(summary, dtype, level, bool(simultaneous), (-1,))
    return Interval._of(fit, columns, dtype, _axes=(summary.labels,), **fields)


def multivariate_intervals(fit: MultivariateFit, level: ArrayLike, simultaneous: bool | None) -> Interval:
    """`confidence_interval` for a result of `multivariate_mle`."""
    summary, dtype = summary_of(fit), fit.estimate.dtype
    (*columns, weights), fields = _ends(_variables_apart(fit), dtype, level, bool(simultaneous), (-2, -1))
    turned = *_turned_back(summary.signs, *columns), weights
    return Interval._of(fit, turned, dtype, _axes=(summary.variables, summary.labels), **fields)
