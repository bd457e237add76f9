"""The fit behind a regression's intervals, in which each term is a free factor of its strata (`bins.py`).

Strata may be so small that their maximum-likelihood estimate would be biased, or infinite. So it is replaced
by one step of Fisher scoring, from the fit of the bins or from that under the shapes. For normal data that
step is least squares, and exact from any start.

The term with the most strata is profiled out, as in `regression/profile.py`. With `u` its scores, `v` those
of the others, and `S = A - B D⁻¹ B'`,

    others' step = S⁻¹ (v - B D⁻¹ u),    its step = D⁻¹ (u - B' others' step).

The two noises `D⁻¹ u` and `v - B D⁻¹ u` are independent, with covariances `D⁻¹` and `S`.
"""

import math
from typing import NamedTuple

import numpy as np

from ordjax._backend import Array, in_working_type, ops, xp
from ordjax._estimators.regression.free_factors.bins import Binning, at_rows, slope_columns
from ordjax._estimators.regression.information import row_information, spectrum
from ordjax._estimators.regression.profile import profile_out
from ordjax._estimators.regression.rows import DesignRows
from ordjax._estimators.regression.shapes import FreeShape
from ordjax._estimators.regression.solvers.newton import maximise
from ordjax._estimators.regression.summary import RegressionSummary
from ordjax._kernels.arithmetic import apply, divide, times
from ordjax._kernels.segments import segment_sum

# A dense matrix takes cubic time. The matrices may have this many entries, or so many for each row.
_MAX_DENSE, _MAX_ENTRIES, _ENTRIES_PER_ROW = 1500, 50_000_000, 20


class Estimates(NamedTuple):
    """`m` estimates with a joint normal distribution, at dispersion 1.

    Attributes:
        value: `(..., m)`.
        loadings: `(..., m, 2 d)`, on `d` shared standard normal noises, and then on `d` directions that the
            data do not identify.
        own_variance: `(..., m)`, of the noise that an estimate has to itself.
    """

    value: Array
    loadings: Array
    own_variance: Array

    def combined(self, matrix: Array) -> "Estimates":
        """The linear combinations in the rows of `matrix`. They may share what is called their own noise."""
        return Estimates(
            apply(matrix, self.value), times(matrix, self.loadings), apply(matrix**2, self.own_variance)
        )

    def first(self) -> "Estimates":
        return Estimates(self.value[..., :1], self.loadings[..., :1, :], self.own_variance[..., :1])

    def plus(self, other: "Estimates", factor: np.ndarray) -> "Estimates":
        """These plus `factor` `(m,)` times others, whose own noise is not theirs."""
        return Estimates(
            self.value + factor * other.value,
            self.loadings + factor[:, None] * other.loadings,
            self.own_variance + factor**2 * other.own_variance,
        )

    def standard_error(self) -> Array:
        """It is infinite for an estimate that the data do not identify."""
        shared, lost = ((x**2).sum(axis=-1) for x in xp.split(self.loadings, 2, axis=-1))
        variance = shared + self.own_variance
        return xp.where(lost > xp.finfo(lost.dtype).eps ** 0.5 * variance, np.inf, xp.sqrt(variance))


class FreeFit(NamedTuple):
    """The fit of free factors, on the scale of `RegressionSummary.y`.

    Attributes:
        columns: The coefficients of the design's orthonormal columns, with each term at its first bin.
        terms: For each term, its mean in each bin, weighted by the `information` of those.
        column_rank: How many of the columns each problem's rows identify.
        scale: The square root of the dispersion, which has `df` degrees of freedom if it is estimated.
    """

    columns: Estimates
    terms: list[Estimates]
    information: list[Array]
    column_rank: Array
    scale: Array
    df: Array
    converged: Array


def factor_rows(fit: RegressionSummary, groups: list[np.ndarray], *columns: np.ndarray) -> DesignRows:
    """The fit's rows, with each term's levels merged into `groups`, and with more `columns`."""
    rows, sizes = fit.design.rows, [int(own.max()) + 1 for own in groups]
    codes = [at_rows(fit, index, own) for index, own in enumerate(groups)]
    merged = DesignRows.of(np.hstack([rows.columns, *columns]), codes, sizes, rows.subgroup, rows.subgroups)
    return in_working_type(merged, fit.dtype)


def _require_room(fit: RegressionSummary, bins: DesignRows, dense: int, entries: int) -> None:
    """Refuse too many `dense` parameters, too many `entries` for one response, or too many bins to pool."""
    ordered = (size for size, shape in zip(bins.sizes, fit.shapes, strict=True) if shape.order is not None)
    pooled = max(ordered, default=0)
    height, entries = max(dense, pooled), max(entries, fit.unit.size * pooled**2)
    limit = max(_MAX_ENTRIES, _ENTRIES_PER_ROW * len(bins.columns))
    if height > _MAX_DENSE or entries > limit:
        raise ValueError(
            f"These intervals need matrices of {height:,} rows with {entries:,} entries in all, and the "
            f"limits are {_MAX_DENSE:,} and {limit:,}. Merge levels, or split the batch."
        )


def _with_half_events(fit: RegressionSummary, rows: DesignRows, column_rank: Array) -> tuple[Array, Array]:
    """The means and units with half an event more for each parameter, shared out by approximate leverage.

    Like the correction of Firth (1993), it keeps estimates finite and removes most of their bias.
    """
    weights, terms = row_information(fit), range(1, len(rows.sizes) + 1)
    shares = sum(divide(1, rows.expand(term, rows.collect(term, weights))) for term in terms)
    leverage = weights * (shares + rows.spread((column_rank - len(terms)) / rows.total(weights)))
    units = fit.units + leverage * (fit.family.link.name == "logit")
    return xp.where(units > 0, divide(fit.units * fit.y + leverage / 2, units), 0.5), units


def _scoring_step(rows: DesignRows, weights: Array, scores: Array) -> tuple[list[Estimates], Array]:
    """The step of the columns and then of each term, by the formulas above, and the information's rank."""
    largest = int(np.argmax(rows.sizes)) if rows.sizes else None
    others, information, diagonal, means, variance = profile_out(rows, largest, weights)
    totals, own = others.transpose(scores), variance if largest is None else rows.collect(largest + 1, scores)
    totals = totals if largest is None else totals - apply(xp.swapaxes(means, -1, -2), own)
    root, null, dense_rank = spectrum(information, diagonal)
    step = apply(root, apply(xp.swapaxes(root, -1, -2), totals))
    loadings = xp.concatenate([root, null], axis=-1)
    parts = [
        Estimates(value, xp.swapaxes(x, -1, -2), xp.zeros_like(x[..., 0, :]))
        for value, x in zip(others.split(step), others.split(xp.swapaxes(loadings, -1, -2)), strict=True)
    ]
    if largest is not None:
        parts.insert(
            largest + 1, Estimates(own * variance - apply(means, step), -times(means, loadings), variance)
        )
    return parts, dense_rank + (variance > 0).sum(axis=-1, dtype=np.int32)


def _starting_shift(
    fit: RegressionSummary, binnings: list[Binning], y: Array, units: Array, eta: Array
) -> Array:
    """From `eta`, the linear predictor of the bins, to that under the shapes, where that is the better start.

    It follows a jump inside a wide bin. But it also follows the noise of small counts, whose weights would
    then be too low, so for counts it must lower the deviance by more than 1 a row, which noise cannot.
    """
    rows, is_moved = fit.rows, np.any([own.has_wide_bins for own in binnings], axis=0)
    if fit.family.has_free_scale or not is_moved.any():
        return xp.zeros_like(eta)
    solution = maximise(rows, y, units, fit.shapes, fit.likelihood) if fit.family.is_discrete else fit
    shaped = xp.where(units > 0, rows.linear(solution.parameters), 0)
    if fit.family.is_discrete:
        before, after = (
            rows.total(units * fit.family.deviance(y, fit.likelihood.link.inverse(x))) for x in (eta, shaped)
        )
        is_moved = is_moved & (before - after > fit.count())
    return (shaped - eta) * rows.spread(is_moved * xp.ones_like(fit.unit))


def _bin_means(strata: Estimates, weights: Array, binning: Binning) -> tuple[Estimates, Array]:
    """The weighted mean of the strata in each bin, and each bin's weight."""
    bins, size = binning.bin_of_strata(), int(binning.bins.max()) + 1
    total = segment_sum(weights, bins, size)
    inverse, loadings = divide(1, total), xp.swapaxes(strata.loadings, -1, -2) * weights[..., None, :]
    means = Estimates(
        segment_sum(weights * strata.value, bins, size) * inverse,
        xp.swapaxes(segment_sum(loadings, bins[..., None, :], size), -1, -2) * inverse[..., None],
        segment_sum(weights * strata.own_variance * weights, bins, size) * inverse * inverse,
    )
    return means, total


def _fit(fit: RegressionSummary, binnings: list[Binning], bins: DesignRows, strata: DesignRows) -> FreeFit:
    width, is_seen = bins.columns.shape[1], (fit.units > 0).astype(fit.y.dtype)
    column_rank = xp.asarray(
        width if fit.is_regular else spectrum(bins.with_columns(0, is_seen)).rank, fit.y.dtype
    )
    y, units = _with_half_events(fit, bins, column_rank) if fit.family.is_discrete else (fit.y, fit.units)
    start = maximise(bins, y, units, tuple(map(FreeShape, bins.sizes)), fit.likelihood)
    eta = xp.where(units > 0, bins.linear(start.parameters), 0)
    shift = _starting_shift(fit, binnings, y, units, eta)
    means = fit.likelihood.link.inverse(eta + shift)
    # Normal responses of one design share their weights, and so all matrices.
    information = 1 if fit.family.has_free_scale else fit.likelihood.information(means)
    weights, precision = units * information, divide(1, fit.family.variance(means))
    scores = units * (y - means) * xp.sqrt(information * precision)
    steps, rank = _scoring_step(strata, weights, scores + weights * shift)

    change = strata.linear(xp.concatenate([step.value for step in steps], axis=-1)) - shift
    pearson = (fit.y - means) * xp.sqrt(precision) - change * information**0.5
    df = fit.count() - rank.astype(y.dtype)
    scale = xp.sqrt(strata.total(fit.units * pearson**2) / xp.maximum(df, 1))
    if fit.dispersion is not None:
        # A jump inside a stratum is an error that the known dispersion leaves out, and the residuals show.
        is_rough = np.any([own.has_wide_strata for own in binnings], axis=0)
        scale = xp.maximum(xp.where(is_rough, scale, 0), fit.dispersion**0.5 / fit.unit)

    (coefficients, *values), (free, *parts) = bins.split(start.parameters), steps
    columns = Estimates(
        coefficients + free.value[..., :width], free.loadings[..., :width, :], free.own_variance[..., :width]
    )
    terms, totals = [], []
    for index, binning in enumerate(binnings):
        step, total = _bin_means(parts[index], strata.collect(index + 1, weights), binning)
        terms.append(step._replace(value=values[index] + step.value))
        totals.append(total)
        columns = columns.plus(terms[-1].first(), (np.arange(width) == 0).astype(y.dtype))
    return FreeFit(columns, terms, totals, column_rank, scale, df, start.converged)


def free_fit(fit: RegressionSummary, binnings: list[Binning], bins: DesignRows) -> FreeFit:
    """The fit of the strata, given the rows with the terms merged into their `bins`."""
    slopes = (slope_columns(fit, index, own) for index, own in enumerate(binnings))
    strata = factor_rows(fit, [own.strata for own in binnings], *slopes)
    dense = strata.size - max(strata.sizes, default=0)
    entries = max(strata.subgroups, 1) * strata.size * dense
    _require_room(fit, bins, dense, entries)

    def in_turn(part: RegressionSummary) -> FreeFit:
        """Responses go one after another if their matrices together would be too large."""
        batch = (part.units if part.family.has_free_scale else part.y).shape[:-1]
        if batch and math.prod(batch) * entries > _MAX_ENTRIES:
            return ops.map(in_turn, part)
        return _fit(part, binnings, bins, strata)

    return in_turn(fit)
