"""Confidence intervals for ordered means, valid in finite samples."""

from typing import Any, overload

import numpy as np

from ordjax._backend import Array, compiled, deliver, in_working_type, on_host, public, xp
from ordjax._backend.warn import warn
from ordjax._estimators.binary.mle import BinaryFit
from ordjax._estimators.means import MeansFit
from ordjax._estimators.means.summary import MeansSummary
from ordjax._estimators.multivariate import MultivariateFit
from ordjax._estimators.multivariate.fit import turn_over
from ordjax._estimators.regression import RegressionFit
from ordjax._families import NORMAL
from ordjax._families.family import Pools
from ordjax._inference.intervals.band import ConfidenceBand
from ordjax._inference.intervals.effects import regression_intervals
from ordjax._inference.intervals.effects_result import RegressionInterval
from ordjax._inference.intervals.functions import HAS_BAND, confidence_band
from ordjax._inference.intervals.level import read_level
from ordjax._inference.intervals.pools import MAX_PARTIAL_ORDER, implied_bound, pool_sums, share_index
from ordjax._inference.intervals.result import Interval
from ordjax._inference.misfit import CONTRADICTED, contradicts_order
from ordjax._inference.requirements import require_replicates
from ordjax._inputs.checks import Checks, check_option, spoil
from ordjax._results.base import labelled_like, summary_of
from ordjax._results.uneven import UnevenBatch, map_parts
from ordjax._solvers.log_f import log_quantile, log_tail
from ordjax.orders._base import Order

# Replicates that agree exactly would otherwise leave no interval at all.
_LEAST_DISPERSION = 1e-6


def _pools(
    means: Array,
    weights: Array,
    estimate: Array,
    miss: Array,
    bad: Array,
    *,
    order: Order,
    is_additive: bool,
) -> tuple[Pools, Array]:
    """The requests `(sides, pools, ..., k)` for limits, and which pools add data to the last."""
    is_observed = weights > 0
    totals = weights * xp.where(is_observed, spoil(means, bad), 0)
    values = xp.stack([totals, weights, is_observed.astype(weights.dtype)])
    total, units, members = xp.moveaxis(pool_sums(order, values, is_observed, is_additive=is_additive), 2, 0)
    is_new = xp.diff(members, axis=1, prepend=0) > 0.5

    # Data that contradict the order would shrink the interval to nothing. So it always holds the one that
    # the group would have if all the units were its own, which is worked out as one more pool.
    def with_last(pools: Array, last: Any) -> Array:
        return xp.append(pools, xp.broadcast_to(last, pools[:, :1].shape).astype(pools.dtype), axis=1)

    all_units = weights.sum(axis=-1, keepdims=True)
    total = with_last(xp.where(is_new, total, 0.5), estimate * all_units)
    units = with_last(xp.where(is_new, units, 1), all_units)
    misses = miss[..., None] / np.maximum(2 * np.arange(is_new.shape[1]), 1).astype(miss.dtype)
    is_upper = (xp.arange(len(total)) == 0).reshape((-1,) + (1,) * (total.ndim - 1))
    return Pools(total, units, is_upper, misses, with_last(share_index(is_new), 0)), is_new


def _tightest(
    limits: Array,
    is_new: Array,
    estimate: Array,
    bounds: tuple[Array | None, Array | None],
    bad: Array,
    *,
    order: Order,
    support: tuple[float, float],
) -> tuple[Array, Array]:
    low, high = 0 if order.side else support[0], support[1]
    upper = xp.where(is_new[0], limits[0, :-1], high).min(axis=0)
    lower = xp.where(is_new[1:], limits[1:, :-1], low).max(axis=1).min(axis=0)
    lower = xp.minimum(lower, xp.minimum(limits[1, -1], estimate))
    upper = xp.maximum(upper, xp.maximum(limits[0, -1], estimate))

    floor = low if bounds[0] is None else xp.maximum(implied_bound(order, bounds[0], is_upper=False), low)
    ceiling = high if bounds[1] is None else xp.minimum(implied_bound(order, bounds[1], is_upper=True), high)
    return spoil(xp.clip(lower, floor, ceiling), bad), spoil(xp.clip(upper, floor, ceiling), bad)


def _variables_apart(fit: MultivariateFit) -> MeansSummary:
    """Taken alone, and turned over where its order is reversed, each variable has independent normal
    means.
    """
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


def _turned_back(signs: np.ndarray, lower: Any, upper: Any, *means: Any) -> tuple[Any, ...]:
    """The ends and the means of each variable in its own direction."""
    is_turned = (signs < 0)[:, None][(None,) * (lower.ndim - 2)]
    pairs = (lower, upper), (upper, lower), *((x, x) for x in means)
    return tuple(xp.where(is_turned, -turned, own) for own, turned in pairs)


def _allow_for_dispersion(miss: Array, df: Array) -> Array:
    """The error rate at which a normal limit is as wide as the t limit on `df` degrees of freedom."""
    half, half_df = xp.full_like(miss, 0.5), xp.maximum(df, 1).astype(miss.dtype) / 2 + xp.zeros_like(miss)
    log_miss = log_tail(xp.exp(log_quantile(2 * miss, half, half_df)), half, half + np.inf)
    return xp.maximum(xp.exp(log_miss) / 2, 1e-30)


def _allow_for_covariance(pools: Pools, is_new: Array, fit: MeansSummary) -> Pools:
    """The same pooled means, each with as many units as give it its true variance."""
    size, weights = fit.weights.shape[-1], fit.weights
    each = xp.moveaxis(weights[..., None] * np.eye(size, dtype=weights.dtype), -2, 0)
    members = xp.moveaxis(pool_sums(fit.order, each, weights > 0, is_additive=False), 2, -1)
    shares = members / members.sum(axis=-1, keepdims=True)
    variance = (xp.matmul(shares, fit.covariance, precision="highest") * shares).sum(axis=-1)
    units = xp.append(xp.where(is_new, 1 / variance, 1), pools.units[:, -1:], axis=1)
    return pools._replace(total=pools.total / pools.units * units, units=units)


@compiled(static_argnames="simultaneous")
def _limits(fit: MeansSummary, miss: Array, bad: Array, *, simultaneous: bool) -> tuple[Array, Array]:
    """The ends, where `miss` `(...)` is the probability that one of them misses."""
    family, order, weights, scale = fit.family, fit.order, fit.weights, fit.scale[..., None]
    if fit.is_quasi:  # The limits are those of as many units as would give this variance without it.
        weights, scale = weights / xp.maximum(scale**2, _LEAST_DISPERSION), xp.ones_like(scale)
    is_additive = bool(order.side) and family.is_additive
    pools, is_new = _pools(fit.means, weights, fit.estimate, miss, bad, order=order, is_additive=is_additive)
    if fit.covariance is not None:
        pools = _allow_for_covariance(pools, is_new, fit)
    if fit.is_quasi:
        pools = pools._replace(misses=_allow_for_dispersion(pools.misses, fit.within_df[..., None]))
    limits = family.limits(pools, scale, None if fit.is_scale_known else fit.within_df[..., None])
    lower, upper = _tightest(
        limits, is_new, fit.estimate, (fit.lower, fit.upper), bad, order=order, support=family.support
    )
    if not simultaneous:
        return lower, upper
    # If all limits hold, each also bounds the groups that the order compares with its own.
    lower = xp.minimum(implied_bound(order, lower, is_upper=False), fit.estimate)
    return lower, xp.maximum(implied_bound(order, upper, is_upper=True), fit.estimate)


@overload
def confidence_interval(
    fit: MeansFit | MultivariateFit, level: Any = ..., simultaneous: bool | None = ...
) -> Interval: ...
@overload
def confidence_interval(
    fit: RegressionFit, level: Any = ..., simultaneous: bool | None = ...
) -> RegressionInterval: ...
@overload
def confidence_interval(
    fit: HAS_BAND, level: Any = ..., simultaneous: bool | None = ...
) -> ConfidenceBand: ...
@public
def confidence_interval(fit: Any, level: Any = 0.95, simultaneous: bool | None = None) -> Any:
    """Intervals for ordered means, or a band for a monotone function, which hold at any sample size.

    If the order is true, each interval covers its own mean with probability at least `level`, and each end
    misses with probability at most `(1 - level) / 2`. With `simultaneous`, all cover at once with
    probability at least `level`, by Bonferroni's inequality over the groups that have data.

    The groups above a group have means at least as large, so an exact upper limit for their pooled data
    also bounds its mean. The upper end is the least of those limits for the first 1, 2, 4, ... groups from
    its own on, with half of the error rate spent on the group alone and half shared by the others. The lower
    end mirrors it.

    A function gets the simultaneous band of Dimitriadis et al. (2022), from the limits for all stretches of
    neighbouring positions. Binary outcomes, and proportions with their trials as weights, have binomial
    limits. Other responses have t limits, which assume normal errors of variance `sigma**2 / weights`.

    A regression gets an interval for each coefficient and for each effect at each level, from t or Wald
    limits with its terms left free, pooled in the same way. They are approximate unless the data are normal.

    Args:
        fit: From `mle`, with any family, order and bounds, or from `multivariate_mle`. A normal fit needs
            `scale` or replicates. A partial order other than a chain may have at most 2,048 groups.
            Or from `regression`, `isotonic_curve` (for the mean), `calibration` or `current_status`.
        level: The probability of covering, between 0 and 1.
        simultaneous: Whether `level` is for all groups or positions of a fit together. By default it is
            for a function, and is not for means.

    Returns:
        A result that shows, plots, and unpacks as `(lower, upper)`, each shaped like `fit.estimate`, which
        lies between them. Where no data bound a mean, the end is that of its range, which may be infinite.
        A band has its ends at the sorted observations. `band(x)` gives them anywhere, and
        `band.inverse(target)` an interval for the position at which the function reaches a target.

    Examples:
        >>> fit = oj.mle([2, 1, 3, 2, 12, 11], family="binomial", trials=20)
        >>> lower, upper = oj.confidence_interval(fit)
        >>> print(np.round([lower, upper], 2))
        [[0.01 0.01 0.03 0.03 0.33 0.36]
         [0.22 0.28 0.31 0.35 0.75 0.77]]
    """
    check_option("simultaneous", simultaneous, (True, False, None))
    if isinstance(fit, UnevenBatch):
        return map_parts(lambda part: confidence_interval(part, level, simultaneous), fit)
    if isinstance(fit, HAS_BAND):
        return confidence_band(fit, level, simultaneous is None or bool(simultaneous))
    if isinstance(fit, RegressionFit):
        return regression_intervals(fit, level, bool(simultaneous))
    if isinstance(fit, BinaryFit):
        raise ValueError(
            "fit is of correlated outcomes, whose pooled counts are not binomial, so the order gives no "
            'interval. For an exact one without it, pass each outcome alone to mle with family="binomial".'
        )
    if not isinstance(fit, MeansFit | MultivariateFit):
        raise ValueError(
            "fit must be the result of mle or multivariate_mle, or of regression, isotonic_curve, "
            f"calibration or current_status; got {type(fit).__name__}."
        )
    checks = Checks()
    summary = _variables_apart(fit) if isinstance(fit, MultivariateFit) else summary_of(fit)
    order, size, dtype = summary.order, fit.estimate.shape[-1], fit.estimate.dtype
    if order.compares_pairs and not order.direction and size > MAX_PARTIAL_ORDER:
        raise ValueError(
            f"Intervals under a partial order take quadratic time, so their limit is {MAX_PARTIAL_ORDER:,} "
            f"groups; got {size:,}. Merge some groups."
        )
    if not summary.is_scale_known:
        require_replicates(checks, summary, "an interval")
    is_several, bare = isinstance(fit, MultivariateFit), summary.for_computing(dtype)
    miss = xp.asarray(read_level(checks, level, bare.means.dtype))
    problems = xp.zeros_like(bare.scale[..., 0] if is_several else bare.scale)
    shared = miss
    if simultaneous:
        groups = (bare.weights > 0).sum(axis=(-2, -1) if is_several else -1, keepdims=True)[..., 0]
        shared = miss / xp.maximum(groups, 1).astype(miss.dtype)
    is_contradicted = contradicts_order(bare)
    if on_host() and is_contradicted.any():
        warn(f"confidence_interval: {CONTRADICTED}", RuntimeWarning)
    ends = _limits(bare, shared, checks.bad | ~bare.converged, simultaneous=bool(simultaneous))
    columns = *ends, bare.estimate, bare.means
    columns = _turned_back(summary_of(fit).signs, *columns) if is_several else columns
    lower, upper = deliver(columns[:2], dtype, "An end of the intervals")
    scope = "All intervals of a fit hold together" if simultaneous else "Each interval holds by itself"
    result = Interval(
        lower=lower,
        upper=upper,
        _columns=(*columns, bare.weights),
        _level=problems + (1 - 2 * miss),
        _is_contradicted=is_contradicted.any(axis=-1) if is_several else is_contradicted,
        _dispersion=summary.dispersion,
        _axes=(summary_of(fit).variables, summary_of(fit).labels) if is_several else (summary.labels,),
        _order=order,
        _subject=summary.subject,
        _is_simultaneous=bool(simultaneous),
        _quantity=summary.quantity,
        _notes=(
            f"{scope}, if the order is true, with {'about' if summary.is_quasi else 'at least'} this "
            "probability.",
        ),
    )
    return labelled_like(result, fit)
