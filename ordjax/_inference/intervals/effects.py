"""Confidence intervals for the coefficients and the effects of a regression.

An estimate under a shape is not normal, so the limits come from the fit in which each term is a free factor,
after levels with too few rows are merged into bins. A coefficient gets that fit's t or z limits. An order
tightens those of an effect. If `f` is increasing, and `f(a:b)` its mean over the bins `a` to `b`, which is
called a *pool*, then for `m` = 1, 2, 4, ...

    f(j-m+1 : j) - f(1 : m)  <=  f(j) - f(1)  <=  f(j : j+m-1) - f(1),

so a limit for either contrast is one for the effect. The tightest counts, and Bonferroni's inequality shares
the error rate among them, as in the bands of Dimitriadis et al. (2022). An ordered term of `b` bins takes
`O(b² log b)` operations for each dense parameter of the free fit, and a term with no order `O(b)`.

With a reference, its bin stands for the first. A spline's limits are those of its penalised fit without the
shape, from the Bayesian covariance, which allows for the penalty's bias on average (Nychka 1988).

A lower limit is minus the upper limit of minus the effect, so the code finds only upper ones.
"""

import functools
from typing import NamedTuple

import numpy as np
from jax.typing import ArrayLike

from ordjax._backend import Array, ops, xp
from ordjax._estimators.regression import (
    Binning,
    FreeFit,
    FreeTerm,
    RegressionFit,
    RegressionSummary,
    SmoothTerm,
    effect_scale,
    free_fit,
)
from ordjax._inference.intervals.pools import error_shares, implied_bound
from ordjax._inference.intervals.result import RegressionInterval, read_level, scope_note
from ordjax._inference.requirements import require_some
from ordjax._inputs.checks import Checks, nan_if
from ordjax._kernels.arithmetic import divide
from ordjax._results.base import summary_of
from ordjax._solvers.log_f import t_quantile
from ordjax.orders._base import Order
from ordjax.orders._distances import steps_between


def _take(values: Array, index: np.ndarray) -> Array:
    """Entries of the last axis. `index` may have an axis of subgroups, and wraps around."""
    index = np.expand_dims(index % values.shape[-1], tuple(range(values.ndim - index.ndim)))
    return xp.take_along_axis(values, index, axis=-1)


def _pooled_limits(
    steps: np.ndarray, exists: np.ndarray, term: FreeTerm, critical: Array, origin: int
) -> tuple[Array, Array]:
    """For each bin's contrast with the `origin`, the least upper limit and margin of error that pools give.

    A pool of bins above it, less a pool of bins below that, is at least as large. `steps[i, j]` counts
    the steps of the order from bin `i` up to bin `j`, or is -1. `exists` marks each subgroup's bins.
    """
    first = steps[:, origin][None]
    reaches = 2 ** np.arange(int(steps.max()).bit_length() + 1)[:, None, None]
    above, below = (steps >= 0) & (steps < reaches), (first >= 0) & (first < reaches)

    def sizes(pools: np.ndarray) -> np.ndarray:
        return np.moveaxis(np.tensordot(exists.astype(float), pools, (-1, -1)), -2, 0)

    # A pair of pools counts if they are apart, and larger than the pair before.
    is_used = (np.diff(sizes(above) + sizes(below), axis=0, prepend=0) > 0) & (sizes(above & below) == 0)
    is_used[0] = True
    others = is_used[1:].sum(axis=0)

    limit = margin = xp.full_like(term.means.value, np.inf)
    for index in np.flatnonzero(is_used.reshape(len(is_used), -1).any(axis=-1)):
        high, low = (pool[index] * term.information[..., None, :] for pool in (above, below))
        high_total, low_total = high.sum(axis=-1, keepdims=True), low.sum(axis=-1, keepdims=True)
        contrast = term.means.combined(divide(high, high_total) - divide(low, low_total))
        own = contrast.margin(_take(critical, others if index else np.minimum(others, 1)))
        is_known = is_used[index] & ((high_total > 0) & (low_total > 0))[..., 0]
        own = xp.where(is_known, own, np.inf)
        limit, margin = xp.minimum(limit, contrast.value + own), xp.minimum(margin, own)
    return limit, margin


def _single_limits(term: FreeTerm, critical: Array, origin: int) -> tuple[Array, Array]:
    """For each bin's contrast with the `origin`, the upper limit and margin of error with no order."""
    at_origin = np.eye(1, term.information.shape[-1], origin, critical.dtype)
    contrast = term.means.plus(term.means.combined(at_origin), -np.ones(1, critical.dtype))
    is_known = (term.information > 0) & (term.information[..., origin, None] > 0)
    margin = xp.where(is_known, contrast.margin(critical[..., :1]), np.inf)
    return contrast.value + margin, margin


def _spline_limit(
    sign: int, spline: SmoothTerm, order: Order | None, term: FreeTerm, critical: Array, estimate: Array
) -> Array:
    """The upper (`sign` 1) or the lower (-1) limit of a smooth effect at each label."""
    weights = spline.at_labels(xp.eye(len(spline.labels), dtype=critical.dtype)).T
    contrast = term.means.combined(weights - spline.origin_weights().astype(critical.dtype))
    at = spline.labels.values
    start = at[0] if spline.reference is None else spline.reference.values[0]
    margin = contrast.margin(critical[..., :1])
    limit = xp.maximum(sign * contrast.value + margin, sign * estimate + margin / 2)
    is_below = at == start if order is None else at <= start if sign * order.direction > 0 else at >= start
    return sign * xp.where(at == start, 0, xp.where(is_below, xp.minimum(limit, 0), limit)) + 0


def _effect_limit(
    sign: int, order: Order | None, binning: Binning, term: FreeTerm, critical: Array, estimate: Array
) -> Array:
    """The upper (`sign` 1) or the lower (-1) limit at each level: the widest from the bins of the origin."""
    limit = xp.full_like(estimate, -np.inf)
    for origin in np.unique(np.nonzero(binning.origin)[-1]).tolist():
        own = sign * _limit_from(origin, sign, order, binning, term, critical, estimate)
        limit = xp.where(binning.origin[..., origin, None] > 0, xp.maximum(limit, own), limit)
    return sign * limit + 0


def _limit_from(
    origin: int,
    sign: int,
    order: Order | None,
    binning: Binning,
    term: FreeTerm,
    critical: Array,
    estimate: Array,
) -> Array:
    """That limit of the effect from one bin."""
    bins = np.arange(term.means.value.shape[-1])
    term = term._replace(means=term.means._replace(value=sign * term.means.value))
    # The side of a level on which the order puts the values that bound it, if that is only one.
    side = 0 if order is None else sign * order.direction
    if order is None:
        (limit, margin), is_below_first = _single_limits(term, critical, origin), bins == origin
    else:
        steps = steps_between(order, len(bins)) if sign > 0 else steps_between(order, len(bins)).T
        limit, margin = _pooled_limits(steps, bins < binning.bin_count, term, critical, origin)
        is_below_first = steps[:, origin] >= 0
    if term.is_open and np.count_nonzero(is_below_first) == 1:
        limit = xp.where(term.is_open[sign > 0][..., origin, None], np.inf, limit)
    limit, margin = xp.where(bins == origin, 0, limit), xp.where(margin < np.inf, margin, 0)
    # A level inside a bin is bounded by the bins beside it.
    sources = [binning.bin_beside(side)] if side else [binning.bins, *map(binning.bin_beside, (-1, 1))]
    limit = functools.reduce(xp.maximum, (_take(limit, source) for source in sources))
    # Data that contradict the order must not shrink the interval to nothing.
    limit = xp.maximum(limit, sign * estimate + _take(margin, binning.bins) / 2)
    limit = xp.where(is_below_first[binning.bins], xp.minimum(limit, 0), limit)
    # A level with no rows has only the limit that the order gives it.
    source = binning.nearest(side) if side else np.where(binning.is_placed, np.arange(limit.shape[-1]), -1)
    return sign * xp.where(source < 0, np.inf, _take(limit, source)) + 0


def _critical_values(fit: RegressionSummary, df: Array, miss: Array, bins: int) -> Array:
    """The t or z quantiles for the `error_shares` of `miss` among the pools of so many bins."""
    misses = error_shares(miss, bins.bit_length() + 2)
    if fit.dispersion is not None or fit.clustering:
        return -ops.ndtri(misses)
    is_shared = fit.is_regular and not fit.rows.is_penalised
    df = df.ravel()[:1].reshape((1,) * df.ndim) if is_shared else df
    return t_quantile(misses, xp.maximum(df, 1)[..., None])


def _notes(fit: RegressionSummary, binnings: list[Binning], simultaneous: bool) -> tuple[str, ...]:
    terms = list(zip(fit.design.terms, fit.shapes, binnings, strict=True))
    is_rough = (
        fit.rows.is_penalised
        or fit.clustering
        or any(
            own.has_wide_strata.any() or (own.has_wide_bins.any() and shape.order is None)
            for _, shape, own in terms
        )
    )
    merged = [
        f"{term.name} into {'at most ' * bool(np.ptp(own.bin_count))}{own.bin_count.max()} bins"
        for term, _, own in terms
        if own.has_wide_bins.any()
    ]
    return (
        scope_note(simultaneous, "the model", is_exact=fit.likelihood.is_quadratic and not is_rough),
        *[f"Those of effects come from merging the values of {', and of '.join(merged)}."] * bool(merged),
    )


class FreeLimits(NamedTuple):
    """What all intervals of a regression rest on. The `critical` values are multiples of standard errors."""

    fit: RegressionSummary
    free: FreeFit
    binnings: list[Binning]
    critical: Array
    miss: Array
    bad: Array


def free_limits(result: RegressionFit, level: ArrayLike, claims: Array | int | None) -> FreeLimits:
    """For so many `claims` that hold together, or with None for all coefficients and effects."""
    fit, checks = ops.stop_gradient(summary_of(result).for_computing()), Checks()
    miss, (free, binnings) = read_level(checks, level, fit.y.dtype), free_fit(fit)
    bad = checks.bad | ~(fit.converged & free.converged)
    if fit.dispersion is None:
        bad = bad | ~require_some(
            (free.df > 0) | bad,
            "fit has as many parameters as rows once its shaped terms are free, so nothing is left from "
            "which an interval could estimate the dispersion. Pass a known dispersion, or drop a term.",
        )
    if claims is None:
        claims = free.column_rank + sum((own.bins[..., -1]).astype(miss.dtype) for own in binnings)
    most = max((int(own.bin_count.max()) for own in binnings), default=1)
    critical = _critical_values(fit, free.df, miss / claims, most) * free.scale[..., None]
    return FreeLimits(fit, free, binnings, critical, miss, bad)


def _ratio_name(fit: RegressionSummary) -> str:
    """What the exponential of an effect is called, if anything."""
    if fit.likelihood.link.name == "log" and fit.likelihood.has_intercept:
        return "rate ratio" if fit.family.is_discrete else "mean ratio"
    # On grades, the complementary log-log effect is minus the log of a hazard ratio.
    hazard = "" if fit.family.name == "ordinal" else "hazard ratio"
    return {"logit": "odds ratio", "log": hazard, "cloglog": hazard}.get(fit.likelihood.link.name, "")


def regression_intervals(
    result: RegressionFit, level: ArrayLike, simultaneous: bool | None
) -> RegressionInterval:
    """`confidence_interval` for a result of `regression`."""
    fit, free, binnings, critical, miss, bad = free_limits(result, level, None if simultaneous else 1)

    (coefficients, effects), unit = fit.estimates(), fit.y_scale[..., None]
    margin = free.errors.margin(critical[..., :1]) * unit
    sides: tuple[list[Array], list[Array]] = (
        [xp.fmin(free.coefficients - margin, coefficients)],
        [xp.fmax(free.coefficients + margin, coefficients)],
    )
    for own, shape, binning, term, effect in zip(
        fit.design.terms, fit.shapes, binnings, free.terms, effects, strict=True
    ):
        for sign, side in zip((-1, 1), sides, strict=True):
            if isinstance(own, SmoothTerm):
                limit = _spline_limit(sign, own, shape.order, term, critical, effect / unit)
            else:
                limit = _effect_limit(sign, shape.order, binning, term, critical, effect / unit)
            if simultaneous and shape.order is not None:
                limit = implied_bound(shape.order, limit, is_upper=sign > 0)
            side.append(limit * unit)
    lower, upper = (nan_if(fit.design.as_reported(side), bad) for side in sides)
    return RegressionInterval._of(
        result,
        (lower, upper, fit.design.as_reported([coefficients, *effects])),
        fit.dtype,
        _level=xp.zeros_like(fit.y_scale) + (1 - 2 * miss),
        _names=fit.design.coefficient_names,
        _terms=fit.design.shaped_terms,
        _quantity=effect_scale(fit),
        _ratio=_ratio_name(fit),
        _subject=fit.subject,
        _is_simultaneous=bool(simultaneous),
        _notes=_notes(fit, binnings, bool(simultaneous)),
    )
