"""The fit behind a regression's intervals, in which each term is a free factor of its strata (`bins.py`).

Strata may be so small that their maximum-likelihood estimate would be biased, or infinite. So it is replaced
by one step of Fisher scoring, from the fit of the bins or from that under the shapes. For normal data that
step is least squares, and exact from any start.

The term with the most strata is profiled out, as in `regression/profile.py`, unless the rows are
coupled. With `u` its scores, `v` those of the others, and `S = A - B D⁻¹ B'`,

    others' step = S⁻¹ (v - B D⁻¹ u),    its step = D⁻¹ (u - B' others' step).

The two noises `D⁻¹ u` and `v - B D⁻¹ u` are independent, with covariances `D⁻¹` and `S`.

A penalty adds to the information, whose inverse is then the Bayesian covariance of Wahba (1983).
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from ordjax._backend import Array, in_working_type, ops, xp
from ordjax._estimators.clusters import ClusteredRows
from ordjax._estimators.regression.free_factors.bins import (
    Binning,
    at_rows,
    bin_terms,
    is_factor,
    slope_columns,
)
from ordjax._estimators.regression.information import row_information, spectrum
from ordjax._estimators.regression.linearisation import RegressionLinearisation, rows_in_clusters
from ordjax._estimators.regression.profile import profile_out
from ordjax._estimators.regression.rows import DesignRows, shifted
from ordjax._estimators.regression.shapes import FreeShape
from ordjax._estimators.regression.smooth.reml import lighter
from ordjax._estimators.regression.solvers.newton import maximise
from ordjax._estimators.regression.summary import RegressionSummary
from ordjax._estimators.regression.terms import SmoothTerm
from ordjax._families import Hessian, Likelihood
from ordjax._kernels.arithmetic import apply, divide, times
from ordjax._kernels.segments import segment_sum
from ordjax._solvers.log_f import t_quantile

# A dense matrix takes cubic time. The matrices may have this many entries, or so many for each row.
_MAX_DENSE, _MAX_ENTRIES, _ENTRIES_PER_ROW = 1500, 50_000_000, 20


class Sandwich(NamedTuple):
    """The `rows` whose basis is the shared noises, and the `least` scale `(...)`, which is 1 for counts."""

    rows: ClusteredRows
    least: Array


class Normals(NamedTuple):
    """`m` estimates with a joint normal distribution, at dispersion 1.

    Attributes:
        value: `(..., m)`.
        loadings: `(..., m, 2 d)`, on `d` shared standard normal noises, and then on `d` directions that the
            data do not identify.
        own_variance: `(..., m)`, of the noise that an estimate has to itself.
        sandwich: For a fit with clusters or robust variances, what gives the true errors.
    """

    value: Array
    loadings: Array
    own_variance: Array
    sandwich: Sandwich | None = None

    def combined(self, matrix: Array) -> "Normals":
        """The linear combinations in the rows of `matrix`. They may share what is called their own noise."""
        return Normals(
            apply(matrix, self.value),
            times(matrix, self.loadings),
            apply(matrix**2, self.own_variance),
            self.sandwich,
        )

    def first(self, count: int = 1) -> "Normals":
        return Normals(self.value[..., :count], self.loadings[..., :count, :], self.own_variance[..., :count])

    def plus(self, other: "Normals", factor: np.ndarray) -> "Normals":
        """These plus `factor` `(m,)` times others, whose own noise is not theirs."""
        return Normals(
            self.value + factor * other.value,
            self.loadings + factor[:, None] * other.loadings,
            self.own_variance + factor**2 * other.own_variance,
            self.sandwich,
        )

    def margin(self, critical: Array) -> Array:
        """The margin of error at a `critical` value, which for a sandwich is that of the normal distribution.

        It is infinite for an estimate that the data do not identify.
        """
        loadings, lost = xp.split(self.loadings, 2, axis=-1)
        variance = (loadings**2).sum(axis=-1) + self.own_variance
        is_known = ~((lost**2).sum(axis=-1) > xp.finfo(lost.dtype).eps ** 0.5 * variance)
        margin = xp.sqrt(variance) * critical
        if self.sandwich is not None:
            covariance, df = self.sandwich.rows.covariance(loadings)
            is_known = is_known & (df > 0) & (self.own_variance == 0) & (critical < np.inf)
            quantile = t_quantile(ops.ndtr(-xp.where(is_known, critical, 1)), xp.where(is_known, df, 1))
            robust = quantile * xp.sqrt(xp.diagonal(covariance, axis1=-2, axis2=-1))
            margin = xp.maximum(robust, self.sandwich.least[..., None] * margin)
        return xp.where(is_known & (margin < np.inf), margin, np.inf)


class FreeTerm(NamedTuple):
    """A term's `means` in its bins, on the scale of `RegressionSummary.y`, and the `information` of each.

    Attributes:
        is_open: Whether each bin has only events, and whether it has none. An effect measured from it then
            has no lower limit, or no upper one. The list is empty if that cannot happen.
    """

    means: Normals
    information: Array
    is_open: list[Array]


class FreeFit(NamedTuple):
    """The fit of free factors.

    Attributes:
        coefficients: Those of the formula's columns, in the data's units, with each term at its origin.
        errors: Their distribution, in multiples of `scale` on the scale of `RegressionSummary.y`.
        columns: The parameters of the orthonormal columns, which add to the terms' `means`.
        column_rank: How many of the columns each problem's rows identify.
        scale: The square root of the dispersion, which has `df` degrees of freedom if it is estimated.
    """

    coefficients: Array
    errors: Normals
    terms: list[FreeTerm]
    column_rank: Array
    scale: Array
    df: Array
    converged: Array
    columns: Normals


def _merged_rows(fit: RegressionSummary, groups: list[np.ndarray], *more: np.ndarray) -> DesignRows:
    """The fit's rows, with each term's levels merged into `groups`, and with `more` columns."""
    rows, sizes = fit.design.rows, [int(own.max()) + 1 for own in groups]
    columns, codes = np.hstack([rows.columns, *more]), [at_rows(fit, i, own) for i, own in enumerate(groups)]
    merged = DesignRows.of(
        columns, codes, sizes, rows.subgroup, rows.subgroups, shares=rows.shares, penalties=rows.penalties
    )
    return in_working_type(merged, fit.dtype)


def _level_information(rows: DesignRows, term: int, weights: Array) -> Array:
    """What the rows and the penalty say of each of a term's parameters, if all others were known."""
    total, penalty = rows.collect(term + 1, weights), rows.penalties[term]
    return total if penalty is None else total + xp.diagonal(penalty, axis1=-2, axis2=-1)


def _with_half_events(
    fit: RegressionSummary, rows: DesignRows, column_rank: Array
) -> tuple[Likelihood, Array, Array]:
    """The model with half an event more for each parameter, shared out by approximate leverage.

    Like the correction of Firth (1993), it keeps estimates finite and removes most of their bias.
    """
    weights, terms = row_information(fit), range(len(rows.sizes))
    shares = sum(rows.expand(term + 1, divide(1, _level_information(rows, term, weights))) for term in terms)
    # Each term's shares count the constant again, unless a penalty has shrunk them.
    repeats = sum(penalty is None for penalty in rows.penalties)
    leverage = weights * (shares + rows.spread((column_rank - repeats) / rows.total(weights)))
    return fit.likelihood.with_half_events(fit.y, fit.units, leverage)


def _scoring_step(
    rows: DesignRows, profiled: int | None, hessian: Hessian, scores: Array, start: list[Array]
) -> tuple[list[Normals], Array]:
    """The step of the columns and then of each term, and the effective number of parameters.

    `start` has the parameters of the columns and of each term, of which only those with a penalty matter.
    """
    others, information, diagonal, means, variance = profile_out(rows, profiled, hessian)
    totals, own = (
        others.transpose(scores),
        variance if profiled is None else rows.collect(profiled + 1, scores),
    )
    totals = totals if profiled is None else totals - apply(xp.swapaxes(means, -1, -2), own)
    if rows.is_penalised:
        starts = (x for x, matrix in zip(start[1:], rows.penalties, strict=True) if matrix is not None)
        blocks = zip(others.split(totals), (None, *others.penalties), strict=True)
        totals = xp.concatenate([x if m is None else x - apply(m, next(starts)) for x, m in blocks], axis=-1)
    penalty = xp.asarray(others.penalty_matrix(), totals.dtype)
    root, null, rank = spectrum(
        information + penalty, diagonal + xp.diagonal(penalty, 0, -2, -1) if penalty.ndim else diagonal
    )
    rank = rank - (root * times(penalty, root)).sum(axis=(-2, -1)) if penalty.ndim else rank
    step = apply(root, apply(xp.swapaxes(root, -1, -2), totals))
    loadings = xp.concatenate([root, null], axis=-1)
    parts = [
        Normals(value, xp.swapaxes(x, -1, -2), xp.zeros_like(x[..., 0, :]))
        for value, x in zip(others.split(step), others.split(xp.swapaxes(loadings, -1, -2)), strict=True)
    ]
    if profiled is not None:
        parts.insert(
            profiled + 1, Normals(own * variance - apply(means, step), -times(means, loadings), variance)
        )
    return parts, rank + (variance > 0).sum(axis=-1, dtype=np.int32)


def _starting_shift(
    fit: RegressionSummary, is_wide: Array, likelihood: Likelihood, y: Array, units: Array, eta: Array
) -> Array:
    """From `eta`, the linear predictor of the bins, to that under the shapes, where that is the better start.

    It follows a jump inside a wide bin. But it also follows the noise of small counts, whose weights would
    then be too low, so for counts it must lower the deviance by more than 1 a row, which noise cannot.
    """
    if fit.likelihood.is_quadratic or not is_wide.any():
        return xp.zeros_like(eta)
    rows, is_count = fit.rows, fit.family.is_discrete
    solution = maximise(rows, y, units, fit.shapes, likelihood, fit.link_offset) if is_count else fit
    shaped = xp.where(units > 0, shifted(rows.linear(solution.parameters), fit.link_offset), 0)
    if is_count:
        before, after = (rows.total(likelihood.losses(rows, y, units, x)) for x in (eta, shaped))
        is_wide = is_wide & (before - after > fit.count())
    return (shaped - eta) * rows.spread(is_wide * xp.ones_like(fit.y_scale))


def _bin_means(strata: Normals, weights: Array, binning: Binning) -> tuple[Normals, Array]:
    """The weighted mean of the strata in each bin, and each bin's weight."""
    bins, size = binning.bin_of_strata(), int(binning.bins.max()) + 1
    total = segment_sum(weights, bins, size)
    inverse, loadings = divide(1, total), xp.swapaxes(strata.loadings, -1, -2) * weights[..., None, :]
    means = Normals(
        segment_sum(weights * strata.value, bins, size) * inverse,
        xp.swapaxes(segment_sum(loadings, bins[..., None, :], size), -1, -2) * inverse[..., None],
        segment_sum(weights * strata.own_variance * weights, bins, size) * inverse * inverse,
    )
    return means, total


def _fit(
    fit: RegressionSummary,
    binnings: list[Binning],
    bins: DesignRows,
    strata: DesignRows,
    profiled: int | None,
) -> FreeFit:
    width, dtype, signs = bins.columns.shape[1], fit.y.dtype, fit.likelihood.outward_signs(fit.y)
    is_seen = (fit.units > 0).astype(dtype)
    column_rank = xp.asarray(width if fit.is_regular else spectrum(bins.with_columns(0, is_seen)).rank, dtype)
    likelihood, y, units = (
        (fit.likelihood, fit.y, fit.units) if signs is None else _with_half_events(fit, bins, column_rank)
    )
    solution = maximise(bins, y, units, tuple(map(FreeShape, bins.sizes)), likelihood, fit.link_offset)
    start, eta = (
        bins.split(solution.parameters),
        xp.where(units > 0, shifted(bins.linear(solution.parameters), fit.link_offset), 0),
    )
    is_wide = np.any([own.has_wide_bins for own in binnings], axis=0)
    shift = _starting_shift(fit, is_wide, likelihood, y, units, eta)
    scores, hessian = likelihood.scoring(fit.rows, y, units, eta + shift)
    steps, rank = _scoring_step(strata, profiled, hessian, scores + hessian(shift), start)

    df, scale = fit.count() - rank.astype(dtype), xp.zeros_like(fit.y_scale)
    # A jump inside a stratum is an error that a known dispersion leaves out, and the residuals show.
    is_estimated = np.any([own.has_wide_strata for own in binnings], axis=0) | (fit.dispersion is None)
    # A size by maximum likelihood is too large in small samples, which the residuals show too.
    is_estimated, residuals = is_estimated | bool(fit.clustering) | fit.likelihood.is_profiled, scores
    change = (
        strata.linear(xp.concatenate([step.value for step in steps], axis=-1)) - shift
        if is_estimated.any()
        else 0
    )
    # From Pearson's residuals after the step, without the half events. Coupled rows have none.
    if is_estimated.any() and fit.likelihood.has_intercept:
        scores, own = (
            (scores, hessian)
            if signs is None
            else fit.likelihood.scoring(fit.rows, fit.y, fit.units, eta + shift)
        )
        residuals = scores - own(change)  # type: ignore[arg-type]
        squares = strata.total((residuals / xp.sqrt(xp.where(own.weights == 0, np.inf, own.weights))) ** 2)
        scale = xp.where(is_estimated, xp.sqrt(squares / xp.maximum(df, 1)), 0)
    scale = scale if fit.dispersion is None else xp.maximum(scale, fit.dispersion**0.5 / fit.y_scale)
    sandwich, scale = None, xp.ones_like(scale) if fit.clustering else scale
    if fit.clustering:
        parts = [xp.split(step.loadings, 2, axis=-1)[0] for step in steps]
        rows = rows_in_clusters(
            fit,
            strata,
            xp.concatenate(parts, axis=-2),
            eta + shift + change,
            residuals / strata.spread(fit.y_scale),
            hessian,
        )
        sandwich = Sandwich(rows, scale * fit.family.is_discrete)
    # The units that keep an estimate from rising for ever, and those that keep it from falling.
    holds = [] if signs is None else [fit.units * (signs < 1), fit.units * (signs > -1)]
    for held in holds:  # Where nothing varies, all that the limits would show is the half events.
        scale = xp.where(bins.total(held) == 0, np.inf, scale)

    columns, terms = steps[0].first(width), []
    columns = own_columns = columns._replace(value=start[0] + columns.value, sandwich=sandwich)
    for index, binning in enumerate(binnings):
        step, total = _bin_means(
            steps[index + 1], _level_information(strata, index, hessian.weights), binning
        )
        is_open = [bins.collect(index + 1, own) == 0 for own in holds if bins.penalties[index] is None]
        step = step._replace(
            value=start[index + 1] + step.value, sandwich=None if index == profiled else sandwich
        )
        # Each level of a factor that is profiled out of a sandwich lies in one cluster, and has no limits.
        terms.append(FreeTerm(step, total * (sandwich is None or index != profiled), is_open))
        columns = columns.plus(
            terms[-1].means.combined(binning.origin[..., None, :].astype(dtype)),
            (np.arange(width) == 0).astype(dtype),
        )
    factor = in_working_type(fit.design.whitening, fit.dtype)
    columns = columns.combined(factor)
    if not fit.likelihood.has_intercept:  # Its predictions are measured from the intercept.
        own_columns = own_columns.plus(columns.first(), -np.eye(width, dtype=dtype)[0])
    coefficients = columns.value * fit.y_scale[..., None] + fit.centre[..., None] * factor[:, 0]
    return FreeFit(coefficients, columns, terms, column_rank, scale, df, solution.converged, own_columns)


def free_fit(fit: RegressionSummary) -> tuple[FreeFit, list[Binning]]:
    """The fit of the strata, and how each term's levels were merged for it."""
    can_profile = fit.likelihood.scoring(fit.rows, fit.y, fit.units, xp.zeros_like(fit.y))[1].coupling is None
    binnings = bin_terms(fit, is_count=fit.family.is_discrete, can_profile=can_profile and not fit.clustering)
    slopes = (slope_columns(fit, index, own) for index, own in enumerate(binnings))
    bins = _merged_rows(fit, [own.bins for own in binnings])
    strata = _merged_rows(fit, [own.strata for own in binnings], *slopes)
    factors = (index for index in range(len(binnings)) if can_profile and is_factor(strata, index))
    profiled = max(factors, key=strata.sizes.__getitem__, default=None)
    if fit.clustering:
        profiled = RegressionLinearisation(fit, tuple(x.shape for x in fit.design.terms)).nested_factor()

    dense = strata.size - (0 if profiled is None else strata.sizes[profiled])
    entries, limit = (
        max(strata.subgroups, 1) * strata.size * dense,
        max(_MAX_ENTRIES, _ENTRIES_PER_ROW * len(bins.columns)),
    )
    pooled = max(
        (n for n, shape in zip(bins.sizes, fit.shapes, strict=True) if shape.order is not None), default=0
    )
    height, needed = max(dense, pooled), max(entries, fit.y_scale.size * pooled**2)
    if height > _MAX_DENSE or needed > limit:
        raise ValueError(
            f"These intervals need matrices of {height:,} rows with {needed:,} entries in all, and the "
            f"limits are {_MAX_DENSE:,} and {limit:,}. Merge levels, or split the batch."
        )

    def in_turn(part: RegressionSummary) -> FreeFit:
        """Responses go one after another if their matrices together would be too large."""
        batch = (part.units if part.likelihood.is_quadratic and part.penalties is None else part.y).shape[:-1]
        if batch and math.prod(batch) * entries > _MAX_ENTRIES:
            return ops.map(in_turn, part)
        penalties = tuple(
            lighter(term, own, part.rows.total(row_information(part)))
            if isinstance(term, SmoothTerm) and own is not None
            else own
            for term, own in zip(part.design.terms, part.rows.penalties, strict=True)
        )
        own_bins, own_strata = (dataclasses.replace(x, penalties=penalties) for x in (bins, strata))
        return _fit(part, binnings, own_bins, own_strata, profiled)

    return in_turn(fit), binnings
